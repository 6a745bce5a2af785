"""Random physical plants as text, with their true parameters and a gappy log.

The matrices are built here by hand and sampled with SciPy, so they check the parser too.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

import sysid

ROWS = 800
KEPT = 0.25
NOISE = 0.05  # of each state's spread, from the sensors and from the disturbances alike


@dataclass(frozen=True)
class Plant:
    text: str
    truth: dict[str, float]
    states: list[str]
    measured: list[str]
    inputs: list[str]
    dt: float
    matrices: Callable  # [A B] in continuous time, from a dict of parameters


def _near(rng, size, factor=3.0):
    return size * factor ** rng.uniform(-1, 1)


def _some_hidden(rng, states):
    """The first state, and each other one with odds of two to one."""
    return [name for k, name in enumerate(states) if k == 0 or rng.random() < 2 / 3]


def rc_network(rng, n):
    """A ladder from a heated room to the outside, in K/W and J/K."""
    R, C = _near(rng, 1e-3, 30), _near(rng, 1e7, 30)
    truth = {
        f"{kind}{i}": _near(rng, size) for i in range(n) for kind, size in (("R", R), ("C", C))
    }
    states = [f"T{i}" for i in range(n)]
    outer = [*states[1:], "Tout"]
    inflow = ["P", *(f"(T{i - 1} - T{i})/R{i - 1}" for i in range(1, n))]
    lines = [f"dT{i}/dt = ({inflow[i]} + ({outer[i]} - T{i})/R{i})/C{i}" for i in range(n)]

    def matrices(p):
        M = np.zeros((n + 1, n + 2), type(p["R0"]))
        for i in range(n):
            M[i : i + 2, i : i + 2] += np.array([[-1, 1], [1, -1]]) / p[f"R{i}"]
        M[0, -1] = 1
        return M[:n] / np.array([[p[f"C{i}"]] for i in range(n)])

    measured = _some_hidden(rng, states)
    return Plant("\n".join(lines), truth, states, measured, ["Tout", "P"], R * C / 10, matrices)


def motor(rng, n):
    """A DC motor's current and speed, and from 4 states on a load behind each elastic shaft."""
    loads, dt = (n - 2) // 2, _near(rng, 1e-4, 10)
    R, J = _near(rng, 1, 10), _near(rng, 1e-5, 30)
    truth = {"R": R, "L": _near(rng, 5 * dt * R), "K": _near(rng, np.sqrt(J * R / (20 * dt)), 2)}
    truth |= {"J0": J, "b": _near(rng, J / (50 * dt))}
    lines, states = ["di/dt = (V - R*i - K*w0)/L"], ["i", "w0"]
    for k in range(1, loads + 1):
        truth |= {f"J{k}": _near(rng, J), f"c{k}": _near(rng, J / (6 * dt) ** 2)}
        lines.append(f"da{k}/dt = w{k - 1} - w{k}")
        states += [f"a{k}", f"w{k}"]
    for k in range(loads + 1):
        drive = f"c{k}*a{k}" if k else "K*i"
        drag = f"c{k + 1}*a{k + 1}" if k < loads else f"b*w{k}"
        lines.append(f"J{k}*dw{k}/dt = {drive} - {drag}")

    def matrices(p):
        M = np.zeros((len(states), len(states) + 1), type(p["R"]))
        M[0, [0, 1, -1]] = np.array([-p["R"], -p["K"], 1]) / p["L"]
        for k in range(loads + 1):
            w = 2 * k + 1
            M[w, w - 1] = p[f"c{k}" if k else "K"] / p[f"J{k}"]
            M[w, w + (k < loads)] = -p[f"c{k + 1}" if k < loads else "b"] / p[f"J{k}"]
            if k:
                M[w - 1, [w - 2, w]] = 1, -1
        return M

    measured = [name for name in states if name[0] != "a"]
    return Plant("\n".join(lines), truth, states, measured, ["V"], dt, matrices)


def spring_chain(rng, n):
    """Masses in a row from a wall, with a force on the last. Only positions are measured."""
    count, m, dt = n // 2, _near(rng, 1, 1000), _near(rng, 1e-2, 30)
    truth, lines = {}, []
    for i in range(count):
        truth |= {f"m{i}": _near(rng, m), f"k{i}": _near(rng, m / (5 * dt) ** 2)}
        truth[f"c{i}"] = _near(rng, m / (25 * dt))
        pull = f"k{i}*(x{i - 1} - x{i})" if i else "-k0*x0"
        push = f"k{i + 1}*(x{i + 1} - x{i})" if i + 1 < count else "F"
        lines += [f"dx{i}/dt = v{i}", f"dv{i}/dt = ({pull} + {push} - c{i}*v{i})/m{i}"]

    def matrices(p):
        k, c, m = (np.array([p[f"{kind}{i}"] for i in range(count)]) for kind in "kcm")
        stretch = np.eye(count) - np.eye(count, k=-1)
        forces = np.hstack([-stretch.T * k @ stretch, -np.diag(c), np.eye(count)[:, -1:]])
        return np.vstack([np.eye(count, 2 * count + 1, count), forces / m[:, None]])

    states = [f"{kind}{i}" for kind in "xv" for i in range(count)]
    return Plant("\n".join(lines), truth, states, states[:count], ["F"], dt, matrices)


def compartments(rng, n):
    """A chain with flows both ways, infused at one end and cleared from the other."""
    dt, states = _near(rng, 1, 100), [f"q{i}" for i in range(n)]
    truth = {"V": _near(rng, 1, 1e4), "ke": _near(rng, 0.1 / dt)}
    for i in range(n - 1):
        truth |= {f"f{i}": _near(rng, 0.15 / dt), f"b{i}": _near(rng, 0.07 / dt)}
    flows = ["dose/V", *(f"(f{i}*q{i} - b{i}*q{i + 1})" for i in range(n - 1)), f"ke*q{n - 1}"]
    lines = [f"dq{i}/dt = {flows[i]} - {flows[i + 1]}" for i in range(n)]

    def matrices(p):
        M = np.zeros((n, n + 1), type(p["V"]))
        for i in range(n - 1):
            M[i : i + 2, i : i + 2] += np.outer([-1, 1], [p[f"f{i}"], -p[f"b{i}"]])
        M[-1, -2] -= p["ke"]
        M[0, -1] = 1 / p["V"]
        return M

    return Plant("\n".join(lines), truth, states, _some_hidden(rng, states), ["dose"], dt, matrices)


FAMILIES = {
    "RC networks": (rc_network, (2, 3, 4, 5, 6)),
    "motors": (motor, (2, 4, 6)),
    "spring chains": (spring_chain, (2, 4, 6)),
    "compartments": (compartments, (2, 3, 4, 5, 6)),
}


def sampled(M, dt, intensities):
    """A, B and Q over one step, by Van Loan's block exponentials."""
    n = len(M)
    held = expm(np.vstack([M, np.zeros((M.shape[1] - n, M.shape[1]))]) * dt)[:n]
    blocks = expm(np.block([[-M[:, :n], np.diag(intensities)], [0 * M[:, :n], M[:, :n].T]]) * dt)
    return held[:, :n], held[:, n:], blocks[n:, n:].T @ blocks[:n, n:]


def physical_case(family, seed, n=None, *, rows=ROWS, noise=NOISE, kept=KEPT):
    """A plant and its log. The inputs are held for random times, and are of like effect."""
    rng, (build, orders) = np.random.default_rng(seed), FAMILIES[family]
    plant = build(rng, n or orders[seed % len(orders)])
    M, n, m = plant.matrices(plant.truth), len(plant.states), len(plant.inputs)
    A, B, _ = sampled(M, plant.dt, np.zeros(n))
    changes = np.cumsum(rng.random((rows, m)) < 0.1, axis=0)
    u = np.take_along_axis(rng.standard_normal((rows + 1, m)), changes, axis=0)
    effects = np.linalg.norm(B, axis=0)
    u *= effects[0] / effects
    pushed = sysid.Model(A, np.eye(n))
    spread = pushed.simulate(u @ B.T, np.zeros(n)).std(axis=0)
    in_spreads = M[:, :n] * spread / spread[:, None]
    Q = sampled(in_spreads, plant.dt, np.full(n, 0.1 / plant.dt))[2]
    shocks = noise * spread * rng.multivariate_normal(np.zeros(n), Q, rows)
    states = pushed.simulate(u @ B.T + shocks, spread * rng.standard_normal(n))
    read = [plant.states.index(name) for name in plant.measured]
    samples = (states + noise * spread * rng.standard_normal(states.shape))[:, read]
    samples[rng.random(samples.shape) > kept] = np.nan
    log = sysid.Log(samples, u, plant.dt, state_names=plant.measured, input_names=plant.inputs)
    return plant, log
