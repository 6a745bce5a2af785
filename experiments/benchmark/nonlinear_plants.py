"""Simulated nonlinear plants. SciPy integrates them, from functions that sysid never sees."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

import sysid


@dataclass(frozen=True)
class Plant:
    text: str
    rates: Callable  # of (x, u, *parameters)
    truth: dict
    first: dict  # the states; those that are `measured` come first
    measured: int
    dt: float
    rows: int
    inputs: tuple = ()  # (name, low, high, rows between moves)
    positive: tuple = ()  # the parameters whose sign is stated

    def equations(self, **options):
        return sysid.Equations(self.text, bounds=dict.fromkeys(self.positive, (0, None)), **options)

    def path(self, values, first, inputs, rtol=1e-9, method="LSODA"):
        """NaN from wherever the solver gives up."""
        states, x = np.full((len(inputs), len(first)), np.nan), first
        moves = np.flatnonzero(np.diff(inputs, axis=0).any(axis=1)) + 1
        for begin, end in zip([0, *moves], [*moves, len(inputs)], strict=True):
            times = self.dt * np.arange(end - begin + 1)
            found = solve_ivp(
                lambda _, x, u=inputs[begin]: self.rates(x, u, *values),
                times[[0, -1]], x, method, times, rtol=rtol, atol=rtol * 1e-2,
            )  # fmt: skip
            if not found.success:
                break
            states[begin:end], x = found.y.T[:-1], found.y[:, -1]
        return states

    def logged(self, seed, kept=0.25, noise=0.05):
        """The log, and the true states. Noise is that share of each sensor's spread."""
        rng = np.random.default_rng(seed)
        moves = [
            rng.uniform(low, high, self.rows).repeat(hold)[: self.rows]
            for _, low, high, hold in self.inputs
        ]
        inputs = np.reshape(moves, (-1, self.rows)).T
        first = np.array([*self.first.values()]) * rng.uniform(0.97, 1.03, len(self.first))
        states = self.path(list(self.truth.values()), first, inputs)
        read = states[:, : self.measured]
        samples = read + noise * read.std(axis=0) * rng.standard_normal(read.shape)
        samples[rng.random(samples.shape) > kept] = np.nan
        names = list(self.first)[: self.measured], [name for name, *_ in self.inputs]
        return sysid.Log(
            samples, inputs, self.dt, state_names=names[0], input_names=names[1]
        ), states


def _reactor(x, u, k0, E, heat, UA):
    rate = k0 * np.exp(-E / x[1]) * x[0]
    return 1 - x[0] - rate, 350 - x[1] + heat * rate + UA * (u[0] - x[1])


def _fed_batch(x, u, mu, Ks, Y):
    growth, dilution = mu * x[1] / (Ks + x[1]) * x[0], u[0] / x[2]
    return growth - dilution * x[0], dilution * (20 - x[1]) - growth / Y, u[0]


PLANTS = {
    "predator and prey": Plant(
        "H' = a*H - b*H*L; L' = d*H*L - c*L",
        lambda x, u, a, b, d, c: (x[0] * (a - b * x[1]), x[1] * (d * x[0] - c)),
        {"a": 0.6, "b": 0.03, "d": 0.02, "c": 0.8}, {"H": 30, "L": 5}, 2, 0.2, 300,
    ),
    "pendulum, speed hidden": Plant(
        "angle' = w; w' = -g*sin(angle) - c*w + k*torque",
        lambda x, u, g, c, k: (x[1], -g * np.sin(x[0]) - c * x[1] + k * u[0]),
        {"g": 9.8, "c": 0.5, "k": 2.0}, {"angle": 1.5, "w": 0.5}, 1, 0.05, 600,
        (("torque", -1.5, 1.5, 20),),
    ),
    "neuron, recovery hidden": Plant(
        "v' = c*(v - v^3/3 + w); w' = -(v - a + b*w)/c",
        lambda x, u, c, a, b: (c * (x[0] - x[0] ** 3 / 3 + x[1]), -(x[0] - a + b * x[1]) / c),
        {"c": 3.0, "a": 0.2, "b": 0.2}, {"v": -1, "w": 1}, 1, 0.05, 800,
    ),
    "Lorenz": Plant(
        "x' = s*(y - x); y' = x*(r - z) - y; z' = x*y - b*z",
        lambda x, u, s, r, b: (s * (x[1] - x[0]), x[0] * (r - x[2]) - x[1], x[0] * x[1] - b * x[2]),
        {"s": 10.0, "r": 28.0, "b": 8 / 3}, {"x": -8, "y": 7, "z": 27}, 3, 0.02, 600,
    ),
    "stirred reactor": Plant(
        "rate = k0*exp(-E/T)*C\nC' = 1 - C - rate\nT' = 350 - T + heat*rate + UA*(Tc - T)",
        _reactor,
        {"k0": 7.2e10, "E": 8750.0, "heat": 209.0, "UA": 2.09}, {"C": 0.88, "T": 324}, 2, 0.05, 800,
        (("Tc", 288, 303, 40),), ("k0", "E"),
    ),
    "fed batch": Plant(
        "growth = mu*S/(Ks + S)*X\nX' = growth - F/V*X\nS' = F/V*(20 - S) - growth/Y\nV' = F",
        _fed_batch,
        {"mu": 0.3, "Ks": 0.5, "Y": 0.5}, {"X": 0.3, "S": 4, "V": 1}, 3, 0.1, 400,
        (("F", 0, 0.15, 30),),
    ),
    "two tanks, upper hidden": Plant(
        "upper' = k*pump - a*sqrt(upper); lower' = a*sqrt(upper) - b*sqrt(lower)",
        lambda x, u, k, a, b: (a * x[1] ** 0.5 - b * x[0] ** 0.5, k * u[0] - a * x[1] ** 0.5),
        {"k": 0.04, "a": 0.05, "b": 0.07}, {"lower": 3, "upper": 6}, 1, 4.0, 800,
        (("pump", 1, 5, 40),),
    ),
    "van der Pol, stiff": Plant(
        "x' = mu*(x - x^3/3 - y); y' = w*x/mu",
        lambda x, u, mu, w: (mu * (x[0] - x[0] ** 3 / 3 - x[1]), w * x[0] / mu),
        {"mu": 30.0, "w": 2.0}, {"x": 2, "y": -0.6}, 2, 0.2, 500,
    ),
    "enzyme, depot hidden": Plant(
        "gut' = dose - ka*gut; c' = ka*gut - Vmax*c/(Km + c)",
        lambda x, u, ka, Vmax, Km: (ka * x[1] - Vmax * x[0] / (Km + x[0]), u[0] - ka * x[1]),
        {"ka": 0.8, "Vmax": 6.0, "Km": 4.0}, {"c": 2, "gut": 3}, 1, 0.25, 600,
        (("dose", 0, 7, 30),),
    ),
}  # fmt: skip
