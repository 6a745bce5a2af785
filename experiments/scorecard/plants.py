"""The simulated plants that the benchmark does not have."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import logm

import sysid
from experiments.benchmark.field import random_plant
from experiments.benchmark.physical_plants import sampled

NOISE = 0.1  # of the disturbances and of the sensors


@dataclass(frozen=True)
class Simulation:
    truth: sysid.Model
    inputs: np.ndarray
    states: np.ndarray
    samples: np.ndarray  # noisy, with NaN where none was taken
    times: np.ndarray | None = None

    def log(self, rows=slice(None)):
        if self.times is None:
            return sysid.Log(self.samples[rows], self.inputs[rows])
        return sysid.Log(self.samples[rows], self.inputs[rows], 1.0, times=self.times[rows])


def thinned(rng, values, kept):
    return np.where(rng.random(values.shape) < kept, values, np.nan)


def noisy(rng, values, deviation=NOISE):
    return values + deviation * rng.standard_normal(values.shape)


def held_inputs(rng, rows, m, hold):
    return rng.standard_normal((rows, m)).repeat(hold, axis=0)[:rows]


def on_a_grid(rng, A, B, rows, *, kept=0.5, hold=1):
    inputs = held_inputs(rng, rows, B.shape[1], hold)
    pushes = noisy(rng, inputs @ B.T)
    states = sysid.Model(A, np.eye(len(A))).simulate(pushes, np.zeros(len(A)))
    return Simulation(sysid.Model(A, B), inputs, states, thinned(rng, noisy(rng, states), kept))


def open_loop(seed, n, m, rows, **options):
    rng = np.random.default_rng(seed)
    return on_a_grid(rng, *random_plant(rng, n, m), rows, **options)


def sparse_plant(seed, n, m, rows):
    """Lags of which about one pair in five is linked, each with one input."""
    rng = np.random.default_rng(seed)
    links = rng.choice([-1, 1], (n, n)) * rng.uniform(0.1, 0.3, (n, n))
    A = np.where(rng.random((n, n)) < 0.2, links, 0.0)
    np.fill_diagonal(A, rng.uniform(0.4, 0.8, n))
    A *= min(1.0, 0.93 / np.abs(np.linalg.eigvals(A)).max())
    B = np.eye(m)[np.arange(n) % m] * rng.uniform(0.5, 1.0, (n, 1))
    return on_a_grid(rng, A, B, rows)


def in_continuous_time(seed, n, m, rows, *, jitter, kept=0.5):
    """Steps are 1 ± jitter. A seed gives the same plant, inputs and gaps at any jitter."""
    rng = np.random.default_rng(seed)
    A, B = random_plant(rng, n, m)
    rates, intensities = np.hstack([logm(A).real, B]), np.full(n, NOISE**2)
    steps = 1 + jitter * rng.uniform(-1, 1, rows - 1)
    inputs, states = rng.standard_normal((rows, m)), np.zeros((rows, n))
    for t, step in enumerate(steps):
        A, B, Q = sampled(rates, step, intensities)
        disturbance = np.linalg.cholesky(Q) @ rng.standard_normal(n)
        states[t + 1] = A @ states[t] + B @ inputs[t] + disturbance
    truth = sysid.Model(*sampled(rates, 1.0, intensities)[:2])
    times = np.r_[0.0, np.cumsum(steps)] if jitter else None
    return Simulation(truth, inputs, states, thinned(rng, noisy(rng, states), kept), times)


def lag_with_dead_time(seed, rows=400):
    """The true parameters and the log. The response is the sum of those to each move."""
    rng = np.random.default_rng(seed)
    truth = {"K": rng.uniform(0.5, 3), "tau": rng.uniform(3, 15), "L": rng.uniform(1, 10)}
    inputs = held_inputs(rng, rows, 1, 20)
    inputs[:20] = 0.0
    moves = np.diff(inputs[:, 0], prepend=0.0)
    since = np.maximum(np.arange(rows) - truth["L"], 0.0)
    response = truth["K"] * (1 - np.exp(-since / truth["tau"]))
    output = np.convolve(moves, response)[:rows]
    samples = thinned(rng, noisy(rng, output, 0.05 * output.std()), 0.5)
    return truth, sysid.Log(samples, inputs, state_names=["y"], input_names=["u"])


def dosed_subjects(seed, subjects=6):
    """The true parameters, and a run for each subject: one oral dose, then samples ever rarer."""
    rng = np.random.default_rng(seed)
    ka, ke = rng.uniform(1.0, 2.0), rng.uniform(0.08, 0.2)
    truth, runs = {"ka": ka, "ke": ke}, []
    for subject in range(subjects):
        volume = truth[f"V[{subject}]"] = 30 * rng.lognormal(0.0, 0.3)
        planned = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
        times = planned * rng.uniform(0.92, 1.08, len(planned))
        dose = np.where(times == 0, 300.0, 0.0)
        level = 300 / volume * ka / (ka - ke) * (np.exp(-ke * times) - np.exp(-ka * times))
        samples = noisy(rng, level, 0.2)
        samples[0] = np.nan
        runs.append(sysid.Log(samples, dose, times=times, state_names=["c"], input_names=["dose"]))
    return truth, runs
