"""Screens for a sensor that reports late, and for an input that acts on one sensor late.

A model hides much of a delay in its other entries and in its noises, so its residuals can pass the
usual tests. These regressions ask only for what a delay would leave, and refit nothing.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import chdtri

from sysid.common.checks import Array, Index
from sysid.common.policy import POLICY
from sysid.estimate.likelihood import Likelihood
from sysid.estimate.starts.dead_times import LONGEST_SHARE
from sysid.model.parameters import Parameters
from sysid.posing.problem import Problem

_REACH = 24  # steps that a sensor may be late, or twice its samples' spacing if that is more
_SHIFTS = 8  # that are tested a step apart; as many more are spaced geometrically
_MOST_SIGNALS = 4  # states, or inputs. More are mixed as the model has them
_MOST_ROWS, _MOST_SAMPLES = 20_000, 300  # of each sensor


class LateSensor(NamedTuple):
    sensor: int
    steps: int  # beyond the delay that the model has
    score: float  # twice the nats that its samples gain, less what chance allows


def late_sensors(likelihood: Likelihood, at: Parameters) -> list[LateSensor]:
    """The sensors that an earlier part of the plant's path predicts clearly better, best first.

    At each shift a sensor's samples are regressed on the predicted states, and on a lag of those
    and of the inputs. A score test would not do: a delay takes the fit too far from the truth.
    """
    problem = likelihood.problem
    plant = likelihood.plant.linear(at.theta, at.Q, at.r)
    states = np.nan_to_num(likelihood.predict(at)[:_MOST_ROWS, : likelihood.n])
    inputs, filtered = problem.drive[:_MOST_ROWS, : problem.m], likelihood.filter(at)
    innovations = likelihood.sensing.by_sensor(filtered.innovations)[:_MOST_ROWS]
    variances = likelihood.sensing.by_sensor(filtered.variances)[:_MOST_ROWS]
    if not (np.isfinite(filtered.value) and np.isfinite(plant.A).all()):
        return []
    unheeded = np.nan_to_num(np.clip(problem.sensor_noise.tied(at.r) / variances, 0, 1), nan=1.0)
    usable = problem.informed(likelihood.n)[:_MOST_ROWS] & np.isfinite(innovations)

    found = []
    for k, reads in enumerate(plant.C):
        shifts = _shifts(problem, np.flatnonzero(usable[:, k]))
        rows = np.flatnonzero(usable[:, k] & (problem.elapsed[:_MOST_ROWS] > shifts[-1]))
        rows, pole = rows[:_MOST_SAMPLES], reads @ plant.A @ reads / (reads @ reads)
        path, drives = states, inputs
        if states.shape[1] > _MOST_SIGNALS:
            path = states @ np.column_stack([reads, reads @ plant.A - pole * reads])
        if problem.m > _MOST_SIGNALS:
            drives = inputs @ (reads @ plant.B)[: problem.m, None]
        columns = 2 * path.shape[1] + drives.shape[1] + 3
        if len(shifts) < 2 or len(rows) < POLICY.equations_per_unknown * columns:
            continue

        count = rows[-1] + 1
        samples = (np.nan_to_num(innovations[:, k]) + states @ reads)[:count]  # less any drift
        earlier = np.hstack([path, drives])[_earlier_rows(problem, count, shifts)]
        own = np.column_stack([samples * (1 - unheeded[:count, k]), problem.first[:count]])
        signals = np.hstack([own, earlier.reshape(count, -1)])
        lagged = _on_predictions(problem, signals, pole, unheeded[:, k])[rows]
        fixed = np.column_stack([lagged[:, :2], np.ones(len(rows))])
        shifted = np.dstack(
            [lagged[:, 2:].reshape(earlier[rows].shape), earlier[rows, :, : path.shape[1]]]
        )
        weights = 1 / np.sqrt(variances[rows, k])
        prompt, *late = _squared_errors(samples[rows], fixed, shifted, weights)

        as_fitted = np.sum((weights * innovations[rows, k]) ** 2)
        gain, over_prompt = (len(rows) - columns) * np.log(
            np.array([as_fitted, prompt]) / min(late)
        )
        # The shift is chosen, and so is a mix of the states that the model does not have.
        chance = chdtri(2, POLICY.screening_level / (len(late) * problem.sensors))
        if gain > chance and over_prompt > -2 * POLICY.interval_nats:
            found.append(LateSensor(k, int(shifts[1 + np.argmin(late)]), float(gain - chance)))
    return sorted(found, key=lambda sensor: -sensor.score)


def follows_earlier_moves(problem: Problem, residuals: Array, longest: int) -> bool:
    """Whether any sensor's innovations follow the moves of an input, up to so many rows before.
    A dead time shows in those far more sharply than in the input's level."""
    count = min(len(residuals), _MOST_ROWS)
    inputs, size = problem.drive[:count, : problem.m], count + longest
    moves = np.diff(inputs, axis=0, prepend=inputs[:1]) * ~problem.first[:count, None]

    def by_lag(later: Array, earlier: Array) -> Array:
        spectra = np.fft.rfft(later, size, axis=0)[:, :, None]
        spectra = spectra * np.fft.rfft(earlier, size, axis=0)[:, None].conj()
        return np.fft.irfft(spectra, size, axis=0)[1 : longest + 1]

    seen = np.isfinite(residuals[:count])
    sums, energies = by_lag(np.where(seen, residuals[:count], 0), moves), by_lag(seen, moves**2)
    scores = sums**2 / np.maximum(energies, 1e-9 * np.sum(moves**2) + 1e-30)
    return bool(scores.max() > chdtri(1, POLICY.screening_level / scores.size))


def _shifts(problem: Problem, rows: Index) -> Index:
    """For a sensor that has samples at these rows. The first is zero."""
    spacing = np.median(np.diff(problem.clock(0)[rows])) if len(rows) > 1 else 0
    most = min(max(_REACH, 2 * spacing), problem.duration // LONGEST_SHARE)
    longer = np.geomspace(_SHIFTS, max(most, _SHIFTS), _SHIFTS).round()
    shifts = np.union1d(np.arange(_SHIFTS), longer).astype(np.intp)
    return shifts[shifts <= most]


def _earlier_rows(problem: Problem, count: int, shifts: Index) -> Index:
    """(rows, shifts): the row so many steps before each of the first rows, or its run's first."""
    clock = problem.clock(0)[:count]
    rows = np.searchsorted(clock, clock - shifts[:, None], side="right").T - 1
    return np.maximum(rows, (np.arange(count) - problem.step_in_run[:count])[:, None])


def _on_predictions(problem: Problem, signals: Array, pole: float, unheeded: Array) -> Array:
    """What each signal would add to a lag's predictions by driving it. At each sample the filter
    corrects all but the `unheeded` share of that."""
    count = len(signals)
    linked, intervals = problem.linked[:count], np.diff(problem.clock(0), append=np.inf)[:count]
    intervals = np.where(linked, intervals, 0)
    kept = linked * np.clip(pole, 0, 1) ** intervals * unheeded[:count]
    pushes = np.roll(signals * intervals[:, None], 1, axis=0)
    pushes[0] = 0
    # effect[t + 1] − kept[t] effect[t] = push[t + 1] is a bidiagonal system.
    effects, _ = lapack.dtbtrs(np.array([np.ones(count), -kept]), pushes, uplo="L", diag="U")
    return np.asarray(effects)


def _squared_errors(target: Array, fixed: Array, groups: Array, weights: Array) -> Array:
    """Of a regression on the fixed columns and each group in turn, (rows, groups, columns)."""
    basis = np.linalg.qr(fixed * weights[:, None])[0]
    columns = np.column_stack([target, groups.reshape(len(groups), -1)]) * weights[:, None]
    columns -= basis @ (basis.T @ columns)
    target, regressors = columns[:, :1], columns[:, 1:].reshape(groups.shape).swapaxes(0, 1)
    gram = regressors.mT @ regressors
    gram += (1e-12 * gram + 1e-30) * np.eye(groups.shape[2])
    errors = target - regressors @ np.linalg.solve(gram, regressors.mT @ target)
    return np.asarray(np.sum(errors**2, axis=(1, 2)))
