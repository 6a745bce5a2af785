"""What a log says of how its samples were taken."""

import numpy as np

import sysid
from experiments.scorecard.lines.fitting import free_scores, stated_fit
from experiments.scorecard.plants import in_continuous_time, noisy, open_loop, thinned
from experiments.scorecard.registry import line
from experiments.scorecard.scores import entry_scores
from experiments.scorecard.timing import Clock

JITTER = 0.7


@line(cases=24)
def exact_times_3(seed, clock):
    """3 states, at steps of 0.3 to 1.7."""
    return free_scores(clock, in_continuous_time(seed, 3, 2, 400, jitter=JITTER))


@line(cases=1)
def exact_times_8(seed, clock):
    """8 states at steps of 0.3 to 1.7, beside the same plant on a grid."""
    on_grid, before = Clock(), clock.seconds
    stated_fit(on_grid, in_continuous_time(seed, 8, 3, 600, jitter=0.0).log())
    scores = free_scores(clock, in_continuous_time(seed, 8, 3, 600, jitter=JITTER))
    return scores | {"time over a grid's": (clock.seconds - before) / on_grid.seconds}


@line(cases=40)
def limits(seed, clock):
    """One sensor reads nothing below a limit, where 30% of its samples lie."""
    plant = open_loop(seed, 2, 1, 600)
    limit = float(np.nanquantile(plant.samples[:, 0], 0.3))
    samples = np.maximum(plant.samples, [limit, -np.inf])
    log = sysid.Log(samples, plant.inputs, state_names=["a", "b"], limits={"a": (limit, None)})
    return entry_scores(stated_fit(clock, log), plant.truth)


@line(cases=40)
def accuracy(seed, clock):
    """Each sample comes with its standard deviation, which is 0.03 or 1."""
    plant, rng = open_loop(seed, 2, 1, 600), np.random.default_rng([seed, 1])
    deviations = rng.choice([0.03, 1.0], plant.states.shape)
    samples = thinned(rng, noisy(rng, plant.states, deviations), 0.5)
    log = sysid.Log(samples, plant.inputs, accuracy=deviations)
    return entry_scores(stated_fit(clock, log), plant.truth)


@line(cases=60)
def relative_noise(seed, clock):
    """A lag whose level spans decades, with sensor noise of 5% of each value."""
    rng = np.random.default_rng(seed)
    truth = sysid.Model([[rng.uniform(0.5, 0.85)]], [[rng.uniform(0.2, 0.5)]])
    inputs = 10 ** rng.uniform(-1, 1, (20, 1)).repeat(20, axis=0)
    states = truth.simulate(inputs, [1.0])
    log = sysid.Log(thinned(rng, noisy(rng, states, 0.05 * states), 0.5), inputs)
    return entry_scores(stated_fit(clock, log, sensor_noise="relative"), truth)


@line(cases=40)
def unlogged_inputs(seed, clock):
    """A fifth of the input is lost in outages of 20 rows, and filled with straight lines."""
    plant = open_loop(seed, 2, 1, 600, hold=5)
    rows = np.arange(len(plant.inputs))
    lost = rows // 20 % 5 == 2
    filled = np.interp(rows, rows[~lost], plant.inputs[~lost, 0])
    log = sysid.Log(plant.samples, filled, unlogged=lost[:, None])
    return entry_scores(stated_fit(clock, log), plant.truth)
