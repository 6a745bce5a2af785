"""Exact times, unlogged inputs, sparse networks, draws and the observer."""

import time
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.linalg import expm, solve_discrete_are

import sysid
from experiments.benchmark import real_logs
from experiments.scorecard.plants import in_continuous_time

RATES = np.array([[-0.3, 1, 0], [-1, -0.4, 1], [0, 0, 0]])  # [[A B], [0 0]]


def _timed(function, *arguments, **options):
    begin = time.process_time()
    return function(*arguments, **options), time.process_time() - begin


def at_random_times(seed, rows=400):
    """A disturbed oscillator at the events of a Poisson process, with half of the cells."""
    rng = np.random.default_rng(seed)
    times, u = np.cumsum(rng.exponential(0.5, rows)), rng.normal(size=rows).repeat(8)[:rows]
    x, A = np.zeros((rows, 2)), RATES[:2, :2]
    for t, h in enumerate(np.diff(times)):
        loan = expm(h * np.block([[-A, 0.05**2 * np.eye(2)], [0 * A, A.T]]))
        push = np.linalg.cholesky(loan[2:, 2:].T @ loan[:2, 2:]) @ rng.normal(size=2)
        x[t + 1] = expm(h * RATES)[:2] @ np.append(x[t], u[t]) + push
    y = np.where(rng.random(x.shape) < 0.5, x + 0.05 * rng.normal(size=x.shape), np.nan)
    return sysid.Log(y, u, times=times)


def on_a_grid(log, dt, *, interpolated):
    grid = np.arange(log.times[0], log.times[-1] + dt, dt)
    y, fine = np.full((len(grid), 2), np.nan), (grid[:, None] + dt * np.arange(0.025, 1, 0.05))
    for k, column in enumerate(log.states.T):
        times, values = log.times[column == column], column[column == column]
        if interpolated:
            y[:, k] = np.interp(grid, times, values)
        else:
            y[np.rint((times - grid[0]) / dt).astype(int), k] = values
    return sysid.Log(y, log.inputs[np.searchsorted(log.times, fine) - 1].mean(axis=1), dt)


def random_times(seeds=40):
    ways = {"exact times": lambda log: log}
    for dt in (0.5, 0.1, 0.02):
        ways[f"snapped to {dt}"] = lambda log, dt=dt: on_a_grid(log, dt, interpolated=False)
    for dt in (0.5, 0.1):
        ways[f"interpolated to {dt}"] = lambda log, dt=dt: on_a_grid(log, dt, interpolated=True)
    for name, way in ways.items():
        errors, covered, seconds = [], [], []
        for seed in range(seeds):
            fit, spent = _timed(
                sysid.identify, way(at_random_times(seed)), auto=False, time_limit=20
            )
            rates = fit.continuous()
            error = np.hstack([rates.A, rates.B]) - RATES[:2]
            errors, seconds = [*errors, np.sum(error**2)], [*seconds, spent]
            covered.append(np.abs(error) < 1.96 * np.hstack([rates.stderr.A, rates.stderr.B]))
        yield {
            "samples": name,
            "RMS error": np.sqrt(np.mean(errors)),
            "coverage": np.mean(covered),
            "seconds": np.median(seconds),
        }


def uneven_beside_a_grid(seeds=5):
    """The same plants, inputs and gaps, with and without jitter."""
    for kept in (1.0, 0.5):
        seconds = np.zeros((seeds, 2))
        for seed, (k, jitter) in product(range(seeds), enumerate((0.0, 0.7))):
            log = in_continuous_time(seed, 8, 3, 600, jitter=jitter, kept=kept).log()
            if not seed:  # which may compile
                sysid.identify(log)
            seconds[seed, k] = _timed(sysid.identify, log)[1]
        on_grid, uneven = np.median(seconds, axis=0)
        ratios = seconds[:, 1] / seconds[:, 0]
        yield {
            "cells kept": kept,
            "grid, s": on_grid,
            "uneven, s": uneven,
            "median ratio": np.median(ratios),
            "largest ratio": ratios.max(),
        }


def cycler():
    path = real_logs.folder().parent / "field" / "leaf-raw.csv"
    channels = {"states": ["V"], "inputs": ["I"]}
    for name, options in {"exact times": {"exact_times": True}, "grid": {"dt": 0.1}}.items():
        log = sysid.read_log(path, fill_inputs="backward", **channels, **options)
        for hidden in (0, 1):
            fit, seconds = _timed(sysid.identify, log, hidden=hidden, direct=True, auto=False)
            yield {
                "read at": name,
                "rows": len(log.states),
                "hidden": hidden,
                "status": str(fit.status),
                "seconds": seconds,
            }


def house_with_outages(seed, rows=480):
    """Hourly, with the weather lost for 15 and 25 hours. The true R is 5 and C is 4."""
    rng, hours = np.random.default_rng(seed), np.arange(rows)
    outside = 5 * np.sin(2 * np.pi * hours / 24) + np.cumsum(0.4 * rng.normal(size=rows))
    u = np.column_stack([outside, rng.uniform(0, 4, rows).repeat(6)[:rows]])
    pole = np.exp(-1 / 20)
    x = sysid.Model([[pole]], (1 - pole) * np.array([[1, 5]])).simulate(u, [10])
    lost = np.zeros(u.shape, dtype=bool)
    for length in (15, 25):
        lost[rng.integers(20, rows - 45) + np.arange(length), 0] = True
    u[lost] = np.interp(hours[lost[:, 0]], hours[~lost[:, 0]], outside[~lost[:, 0]])
    names = {"state_names": ["T"], "input_names": ["To", "P"]}
    return sysid.Log(x + 0.03 * rng.normal(size=x.shape), u, unlogged=lost, **names)


HOUSE = sysid.Equations("C*dT/dt = (To - T)/R + P")


def outages(seeds=40):
    for name in ("estimate", "interpolate"):
        found = []
        for seed in range(seeds):
            log = house_with_outages(seed)
            log = log if name == "estimate" else replace(log, unlogged=None)
            table = sysid.identify(log, structure=HOUSE).parameters.loc[["R", "C"]]
            found.append(
                [(table.value / [5, 4] - 1) ** 2, (table.low < [5, 4]) & (table.high > [5, 4])]
            )
        squares, covered = np.mean(found, axis=(0, 2))
        yield {"fill_inputs": name, "RMS error, %": 100 * np.sqrt(squares), "coverage": covered}


def network(seed, n=24, links=46, m=4, rows=1000):
    """Links of 0.1 to 0.35 and either sign, disturbances on every state, and half of the cells."""
    rng = np.random.default_rng(seed)
    A, B = np.diag(rng.uniform(0.3, 0.6, n)), np.zeros((n, m))
    places = rng.choice(np.flatnonzero(A == 0), links, replace=False)
    A.flat[places] = rng.uniform(0.1, 0.35, links) * rng.choice([-1, 1], links)
    A *= min(1, 0.95 / np.abs(np.linalg.eigvals(A)).max())
    B[rng.choice(n, m, replace=False), range(m)] = 1
    u = rng.normal(size=(rows, m))
    x = sysid.Model(A, np.eye(n)).simulate(u @ B.T + 0.3 * rng.normal(size=(rows, n)), np.zeros(n))
    y = np.where(rng.random(x.shape) < 0.5, x + 0.05 * rng.normal(size=x.shape), np.nan)
    return sysid.Log(y, u), sysid.Model(A, B)


def sparse(seeds=5):
    rows = {"dense": [], "pruned at 3 standard errors": [], "sparse=True": []}
    for seed in range(seeds):
        log, truth = network(seed)
        dense, first = _timed(sysid.identify, log, auto=False)
        A, B = (
            np.where(np.abs(getattr(dense.model, M)) < 3 * getattr(dense.stderr, M), 0, np.nan)
            for M in "AB"
        )
        pruned, second = _timed(sysid.identify, log, structure=sysid.Structure(A=A, B=B))
        fits = (dense, first), (pruned, first + second), _timed(sysid.identify, log, sparse=True)
        for found, (fit, seconds) in zip(rows.values(), fits, strict=True):
            kept, real = (M[np.eye(24) == 0] != 0 for M in (fit.model.A, truth.A))
            found.append(
                [
                    np.sum(kept & real),
                    np.sum(kept & ~real),
                    np.linalg.norm(fit.model.A - truth.A),
                    seconds / first,
                ]
            )
    for name, found in rows.items():
        columns = "links, of 46", "false links", "error of A", "time, over dense"
        yield {"fit": name, **dict(zip(columns, np.mean(found, axis=0), strict=True))}


def stabilised(seed, count=100):
    """For a bold design on a short log: the share of draws that it holds, and whether the plant."""
    rng = np.random.default_rng(seed)
    truth = sysid.Model([[0.9, 0.3], [-0.1, 0.8]], [[0.1], [0.3]])
    u = rng.normal(size=(60, 1))
    x = sysid.Model(truth.A, np.eye(2)).simulate(
        u @ truth.B.T + 0.3 * rng.normal(size=(60, 2)), [0, 0]
    )
    fit = sysid.identify(sysid.Log(x, u), noise="process", feedback=False)
    A, B = fit.model.A, fit.model.B
    P = solve_discrete_are(A, B, np.eye(2), 1e-3 * np.eye(1))
    K = rng.uniform(1.2, 2.2) * np.linalg.solve(1e-3 + B.T @ P @ B, B.T @ P @ A)
    held = [
        np.abs(np.linalg.eigvals(M.A - M.B @ K)).max() < 1 for M in [truth, *fit.draws(count, seed)]
    ]
    return np.mean(held[1:]), held[0]


def draws(seeds=400):
    shares, held = np.transpose([stabilised(seed) for seed in range(seeds)])
    for low, high in ((0, 0.25), (0.25, 0.5), (0.5, 0.75), (0.75, 0.95), (0.95, 1.01)):
        own = (low <= shares) & (shares < high)
        yield {
            "draws held, from": float(low),
            "designs": int(own.sum()),
            "mean share": shares[own].mean(),
            "true plant held": held[own].mean(),
        }


def observer(rows=5000):
    log = network(0, n=10, links=15, m=2, rows=rows)[0]
    fit = sysid.identify(replace(log, states=log.states[:1000], inputs=log.inputs[:1000]))
    for name in ("update", "update, states and stderr"):
        watching, best = fit.observer(), np.inf
        for part in np.split(np.arange(rows), 5):
            begin = time.process_time()
            for t in part:
                watching.update(log.states[t], log.inputs[t])
                if name != "update":
                    _ = watching.states, watching.stderr
            best = min(best, (time.process_time() - begin) / len(part))
        yield {"a row of 10 states": name, "µs": 1e6 * best}
