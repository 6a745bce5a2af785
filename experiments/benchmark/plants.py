"""Measured plants: trained on their first rows, and scored by a free simulation of the rest."""

import os
import warnings
from contextlib import redirect_stdout, suppress
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.signal import lfilter

import sysid
from experiments.benchmark.measure import timed

# The file, its inputs and outputs, and the order that is usually fitted to it.
PLANTS = {
    "robot arm": ("robot_arm.dat", [0], [1], 4),
    "flutter": ("flutter.dat", [0], [1], 5),
    "ball and beam": ("ballbeam.dat", [0], [1], 2),
    "CD player": ("CD_player_arm.dat", [0, 1], [2, 3], 2),
    "wall": ("thermic_res_wall.dat", [0, 1], [2], 2),
    "heating": ("heating_system.dat", [1], [2], 2),
    "armadillo": ("armadillo.csv", ["T_ext", "P_hea"], ["T_int"], 2),
}
# The file, which holds time, the output and the inputs, and its training rows.
FIELD = {
    "Kingstown well": ("kingstown.csv", 1800),
    "Swedish well": ("sweden.csv", 1800),
    "Dutch house": ("dutch-house.csv", 1800),
    "Leaf cell": ("leaf.csv", 1904),
}
KEPT = {"all": 1.0, "a quarter": 0.25}
SUBSPACE_METHODS = ("N4SID", "MOESP", "CVA", "PARSIM-K")


def split(name, kept):
    """The training log with that share of its cells, the scoring log, and the order."""
    file, inputs, outputs, order = PLANTS[name]
    path = Path(os.environ["SYSID_DATA"]) / "plants" / file
    table = pd.read_csv(path)[:-1] if path.suffix == ".csv" else pd.DataFrame(np.loadtxt(path))
    y, u, cut = table[outputs].to_numpy(), table[inputs].to_numpy(), int(0.6 * len(table))
    thinned = np.where(np.random.default_rng(0).random(y[:cut].shape) < kept, y[:cut], np.nan)
    return sysid.Log(thinned, u[:cut]), sysid.Log(y[cut:], u[cut:]), order


def field_split(name):
    file, cut = FIELD[name]
    table = pd.read_csv(Path(os.environ["SYSID_DATA"]) / "field" / file, index_col=0).to_numpy()
    return tuple(sysid.Log(part[:, :1], part[:, 1:]) for part in (table[:cut], table[cut:]))


def _misses(model, log):
    """Of the plant alone, from the first state that fits best. No drift is refitted."""
    poles, modes = np.linalg.eig(model.A)
    source = np.maximum(np.arange(len(log.inputs))[:, None] - model.delay, 0)
    u, read = np.take_along_axis(log.inputs, source, axis=0), model.C @ modes
    pushes = np.linalg.solve(modes, (u @ model.B.T + model.offset).T)
    forced = np.array(
        [lfilter([0, 1], [1, -pole], push) for pole, push in zip(poles, pushes, strict=True)]
    )
    rest = (log.states - (read @ forced).real.T - u @ model.D.T - model.sensor_offset).ravel()
    free = (poles ** np.arange(len(u))[:, None, None] * read).reshape(-1, len(poles))
    seen = ~np.isnan(rest)
    if not np.isfinite(rest[seen]).all() or not np.isfinite(free).all():
        return np.full(log.states.shape, 1e100)
    free = free / np.abs(free).max(axis=0).clip(1e-300)
    return (rest - (free @ np.linalg.lstsq(free[seen], rest[seen])[0]).real).reshape(
        log.states.shape
    )


def score(model, log):
    with np.errstate(all="ignore"):
        miss = np.sqrt(np.nanmean(_misses(model, log) ** 2, axis=0))
    spread = np.nanstd(log.states, axis=0)
    return max(float(np.mean(100 * (1 - miss / spread))), -999.0)


def _interpolated(log):
    return pd.DataFrame(log.states).interpolate(limit_direction="both").to_numpy()


def _arx_models(log, order):
    """By least squares on interpolated samples, with and without a direct term."""
    y, u = _interpolated(log), log.inputs
    s, m, now = y.shape[1], u.shape[1], slice(order, None)
    past = [np.hstack([y, u])[order - lag : -lag] for lag in range(1, order + 1)]
    for direct in (False, True):
        table = np.hstack([*past, u[now] * direct, np.ones((len(y) - order, 1))])
        gains = np.linalg.lstsq(table, y[now])[0].T
        lags = np.vstack(np.hsplit(gains[:, : -m - 1], order))
        on_y, D, level = lags[:, :s], gains[:, -m - 1 : -1], gains[:, -1]
        A = np.eye(s * order, k=s) + on_y @ np.eye(s, s * order)  # the observer's canonical form
        yield sysid.Model(
            A, lags[:, s:] + on_y @ D, on_y @ level, C=np.eye(s, len(A)), D=D, sensor_offset=level
        )


def _subspace_models(log, order):
    """SIPPY's, on standardised and interpolated samples, with and without a direct term."""
    from sippy_unipi import system_identification

    y = _interpolated(log)
    (y0, ys), (u0, us) = ((x.mean(axis=0), x.std(axis=0)) for x in (y, log.inputs))
    for method in SUBSPACE_METHODS:
        for horizon in (10, 20):
            for direct in (False, True):
                options = {
                    "SS_fixed_order": order,
                    "SS_f": horizon,
                    "SS_p": horizon,
                    "SS_D_required": direct,
                }
                with (
                    suppress(np.linalg.LinAlgError, ValueError),
                    warnings.catch_warnings(),
                    redirect_stdout(None),
                ):
                    warnings.simplefilter("ignore")
                    found = system_identification(
                        ((y - y0) / ys).T, ((log.inputs - u0) / us).T, method, **options
                    )
                    B, D = found.B / us, ys[:, None] * found.D / us
                    yield sysid.Model(
                        found.A, B, -B @ u0, C=ys[:, None] * found.C, D=D, sensor_offset=y0 - D @ u0
                    )


def _simulation_error_fit(start, log):
    """Least squares on the free simulation of the samples that were kept."""
    names = ("A", "B", "offset", "C", "sensor_offset", *["D"] * bool(start.D.any()))
    parts = {name: getattr(start, name) for name in names}
    ends, spread = np.cumsum([part.size for part in parts.values()])[:-1], np.nanstd(log.states, 0)

    def model(point):
        pieces = zip(parts, np.split(point, ends), strict=True)
        return sysid.Model(**{name: piece.reshape(parts[name].shape) for name, piece in pieces})

    def misses(point):
        return (_misses(model(point), log) / spread)[np.isfinite(log.states)].clip(-1e6, 1e6)

    point = np.concatenate([part.ravel() for part in parts.values()])
    with np.errstate(all="ignore"):
        return model(least_squares(misses, point, x_scale="jac", max_nfev=60).x)


def _peers(train, test, order):
    """Each at its best, which the scoring rows themselves pick."""
    models = list(_subspace_models(train, order))
    with np.errstate(all="ignore"):
        models.sort(key=lambda model: np.nansum(_misses(model, train) ** 2))
    starts = [
        [model for model in models if model.D.any() == direct][:1] for direct in (False, True)
    ]
    refined = [_simulation_error_fit(model, train) for pair in starts for model in pair]
    return {
        "SIPPY": max(score(model, test) for model in models),
        "simulation error": max(score(model, test) for model in refined),
    }


def _with_mean(rows):
    yield from rows
    means = pd.DataFrame(rows).mean(numeric_only=True).drop("order", errors="ignore")
    first = dict(list(rows[0].items())[:1])
    yield dict.fromkeys(rows[0], "") | first | {"plant": "mean"} | means.to_dict()


def at_listed_orders():
    for cells, kept in KEPT.items():
        rows = []
        for name in PLANTS:
            train, test, order = split(name, kept)
            fit = sysid.identify(train, hidden=order - train.states.shape[1], auto=False)
            ours = {"default": score(fit.model, test), "its noise": fit.noise}
            rows.append(
                {
                    "cells": cells,
                    "plant": name,
                    "order": order,
                    **ours,
                    **_peers(train, test, order),
                }
            )
        yield from _with_mean(rows)


def _scan(train):
    """Every peer, and the one that best simulates the training rows."""
    families = _arx_models, _subspace_models
    peers = [
        model for order in range(1, 7) for family in families for model in family(train, order)
    ]
    return peers, max(peers, key=lambda one: score(one, train))


def automatic():
    """The peers are ARX and SIPPY at orders 1 to 6. The one chosen best simulates its own rows."""
    sets = {
        f"standard, {cells}": {name: split(name, kept)[:2] for name in PLANTS}
        for cells, kept in KEPT.items()
    }
    for title, logs in (sets | {"field": {name: field_split(name) for name in FIELD}}).items():
        rows = []
        for name, (train, test) in logs.items():
            fit, seconds = timed(sysid.identify, train)
            (peers, chosen), peers_seconds = timed(_scan, train)
            rows.append(
                {
                    "logs": title,
                    "plant": name,
                    "sysid": score(fit.model, test),
                    "peer, chosen": score(chosen, test),
                    "peer, in hindsight": max(score(one, test) for one in peers),
                    "seconds": seconds,
                    "peers' seconds": peers_seconds,
                    "chose": fit.choice.flags,
                }
            )
        yield from _with_mean(rows)
