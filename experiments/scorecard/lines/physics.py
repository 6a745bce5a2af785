"""Physical parameters from equations, with no guess."""

import sysid
from experiments.benchmark.nonlinear_plants import PLANTS
from experiments.benchmark.physical_plants import FAMILIES, physical_case
from experiments.scorecard.lines.fitting import stated_fit
from experiments.scorecard.plants import dosed_subjects, lag_with_dead_time
from experiments.scorecard.registry import line
from experiments.scorecard.scores import parameter_scores


@line(cases=40)
def linear_equations(seed, clock):
    """RC networks, motors, spring chains and compartments, of 2 to 6 states."""
    plant, log = physical_case(list(FAMILIES)[seed % len(FAMILIES)], seed)
    fit = stated_fit(clock, log, structure=sysid.Equations(plant.text))
    return parameter_scores(fit, plant.truth)


@line(cases=40)
def dead_time_equations(seed, clock):
    """A lag whose dead time is no whole number of rows."""
    truth, log = lag_with_dead_time(seed)
    fit = stated_fit(clock, log, structure=sysid.Equations("dy/dt = (K*u(t - L) - y)/tau"))
    return parameter_scores(fit, truth)


@line(cases=30)
def dosing(seed, clock):
    """6 subjects at their own times, with an impulse, known initial states and `per_run`."""
    truth, runs = dosed_subjects(seed)
    body = sysid.Equations(
        "dgut/dt = dose - ka*gut; dc/dt = ka*gut/V - ke*c; gut(0) = 0; c(0) = 0",
        hold={"dose": "impulse"},
        per_run=["V"],
        bounds={"ka": (0.5, None)},  # or absorption and elimination could swap
    )
    return parameter_scores(stated_fit(clock, runs, structure=body), truth)


@line(cases=2 * len(PLANTS))
def nonlinear_equations(seed, clock):
    """The benchmark's nine plants, with a quarter of the samples."""
    plant = list(PLANTS.values())[seed % len(PLANTS)]
    log, _ = plant.logged(seed)
    return parameter_scores(stated_fit(clock, log, structure=plant.equations()), plant.truth)
