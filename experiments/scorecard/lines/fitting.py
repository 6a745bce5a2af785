"""Free models of a stated structure."""

import numpy as np

import sysid
from experiments.benchmark.field import field_case, glitched
from experiments.benchmark.loops import CONTROLLERS, loop_case
from experiments.scorecard.plants import open_loop, sparse_plant
from experiments.scorecard.registry import line
from experiments.scorecard.scores import entry_scores, response_scores


def stated_fit(clock, log, **options):
    with clock:
        return sysid.identify(log, auto=False, **options)


@line(cases=20)
def paper_case(seed, clock):
    """Clean, 16 states and 14 inputs under an LQR, with one row in four."""
    case = sysid.lqr_case(n=16, m=14, steps=801, every=4, seed=seed)
    fit = stated_fit(clock, case.log)
    return {"error": sysid.model_error(fit.model, case.truth), "success, %": fit.status.success}


def free_scores(clock, plant):
    return entry_scores(stated_fit(clock, plant.log()), plant.truth)


@line(cases=60)
def free_3(seed, clock):
    """3 states with both noises, and a quarter of the cells."""
    return free_scores(clock, open_loop(seed, 3, 2, 600, kept=0.25))


@line(cases=16)
def free_8(seed, clock):
    """8 states with both noises, and a quarter of the cells."""
    return free_scores(clock, open_loop(seed, 8, 3, 1000, kept=0.25))


@line(cases=8)
def free_16(seed, clock):
    """16 states with both noises, and half of the cells."""
    return free_scores(clock, open_loop(seed, 16, 6, 1500))


@line(cases=24)
def hidden(seed, clock):
    """An input acts through a lag that no sensor reads."""
    case = field_case(None, seed, hidden=1)
    return response_scores(stated_fit(clock, case.logs, hidden=1), case.truth)


@line(cases=40)
def structure(seed, clock):
    """Known zeros in A, a bound on B, and stability, on a short log."""
    plant = sparse_plant(seed, 4, 2, 200)
    zeros = np.where(plant.truth.A == 0, 0.0, np.nan)
    known = sysid.Structure(A=zeros, B_bounds=(0.0, None), stable=True)
    return entry_scores(stated_fit(clock, plant.log(), structure=known), plant.truth)


@line(cases=24)
def sparse(seed, clock):
    """The links of 6 states are to be found."""
    plant = sparse_plant(seed, 6, 3, 600)
    fit = stated_fit(clock, plant.log(), sparse=True)
    real = np.hstack([plant.truth.A, plant.truth.B]) != 0
    kept = np.hstack([fit.model.A, fit.model.B]) != 0
    return {
        "error": sysid.model_error(fit.model, plant.truth),
        "found, %": kept[real],
        "false, %": kept[~real],
    }


def effect_scores(effect, seed, clock):
    case = field_case(effect, seed)
    return entry_scores(stated_fit(clock, case.logs, **case.options), case.truth)


@line(cases=24)
def feedthrough(seed, clock):
    """The sensors read C x + D u."""
    case = field_case("direct", seed)
    return response_scores(stated_fit(clock, case.logs, **case.options), case.truth)


@line(cases=24)
def delays_found(seed, clock):
    """Each input is 1 to 29 rows late, by an amount that is not given."""
    case = field_case("delay", seed)
    fit = stated_fit(clock, case.logs, delay="auto")
    return entry_scores(fit, case.truth) | {"found, %": fit.model.delay == case.truth.delay}


@line(cases=24)
def averages(seed, clock):
    """One sensor reports the mean of 2 to 5 rows."""
    return effect_scores("average", seed, clock)


@line(cases=24)
def late_sensors(seed, clock):
    """One sensor reports 1 to 9 rows late."""
    return effect_scores("late sensor", seed, clock)


@line(cases=24)
def baselines(seed, clock):
    """8 runs, each at its own level."""
    return effect_scores("baselines", seed, clock)


@line(cases=24)
def drift(seed, clock):
    """A trend or a slow wave adds to each sensor."""
    return effect_scores("drift", seed, clock)


@line(cases=24)
def outliers(seed, clock):
    """2% of the samples are off by 3 times their sensor's spread."""
    case = field_case(None, seed)
    log, spoilt = glitched(case.logs[0], 0.02, 3.0, seed)
    fit = stated_fit(clock, log)
    sound = np.isfinite(log.states) & ~spoilt
    flagged = {"found, %": fit.outliers[spoilt], "false in 1,000": fit.outliers[sound]}
    return entry_scores(fit, case.truth) | flagged


def loop_scores(clock, case):
    fit = stated_fit(clock, case.log)
    return entry_scores(fit, case.truth) | {"found, %": fit.controller is not None}


@line(cases=12)
def feedback_lqr(seed, clock):
    """4 states under an LQR, with both noises and one row in four."""
    noises = {"process_noise": 0.1, "sensor_noise": 0.05}
    return loop_scores(clock, sysid.lqr_case(n=4, m=3, steps=801, every=4, seed=seed, **noises))


@line(cases=30)
def feedback_pi(seed, clock):
    """A lag under PI control, with 30% of the samples."""
    return loop_scores(clock, loop_case(seed, **CONTROLLERS["PI"]))


@line(cases=24)
def feedback_relay(seed, clock):
    """A lag under a relay, with 30% of the samples."""
    case = loop_case(seed, **CONTROLLERS["relay"])
    return entry_scores(stated_fit(clock, case.log), case.truth)
