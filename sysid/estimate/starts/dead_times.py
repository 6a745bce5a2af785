"""Likely dead times of an input, by one regression for all of them at once."""

from dataclasses import replace

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from sysid.common.checks import Array
from sysid.common.policy import ONE_ERROR, POLICY
from sysid.common.threads import side_by_side
from sysid.data.equations.binding import Binding
from sysid.data.lags import Span
from sysid.estimate.refiner import Estimate, Refiner
from sysid.estimate.starts.regression import interpolated
from sysid.posing.detrending import detrended
from sysid.posing.problem import Problem

LONGEST_SHARE = 3  # unless its range is given, a delay is sought up to a third of the longest run
_PEAKS = 3
_SHIFTS, _RUNGS = (-2, -1, 1, 2), 16  # steps from a fitted dead time; and other lengths to try


def likely_delays(
    problem: Problem, j: int, span: Span, sensors: list[int] | slice = slice(None)
) -> list[int]:
    """The steps at which input j adds most to a regression of these sensors on the two rows before,
    best first. Before its run an input is taken to have stood at its first value."""
    problem, (least, most) = detrended(problem), span
    y = interpolated(problem)[:, : problem.sensors]
    rows = (problem.linked & ~problem.first)[:, None]
    given = np.hstack([y, np.roll(y, 1, axis=0), np.delete(problem.drive, j, axis=1)])
    basis = _orthonormal(given * rows)
    rest = np.roll(y[:, sensors], -1, axis=0) * rows
    rest = _orthonormal(rest - basis @ (basis.T @ rest))

    # Runs are set apart, each after its own past, so that no delay reaches into the next.
    place = np.arange(len(y)) + problem.run * most
    size = next_fast_len(place[-1] + 1)
    u = problem.drive[np.minimum(np.searchsorted(place, np.arange(size)), len(y) - 1), j]

    def correlation(left: np.ndarray, right: Array) -> Array:
        spread = np.zeros((size, left.shape[1]))
        spread[place] = left
        spectra = rfft(spread, axis=0) * rfft(right)[:, None].conj()
        return irfft(spectra, size, axis=0)[least : most + 1]

    left = correlation(1.0 * rows, u * u)[:, 0] - np.sum(correlation(basis, u) ** 2, axis=1)
    explained = np.sum(correlation(rest, u) ** 2, axis=1) / np.maximum(left, 1e-9 * (u @ u) + 1e-30)
    padded = np.pad(explained, 1)
    peaks = np.flatnonzero((explained >= padded[:-2]) & (explained >= padded[2:]))
    peaks = peaks[np.argsort(-explained[peaks], kind="stable")][:_PEAKS]
    return [
        least + int(k)
        for k in peaks
        if explained[k] >= explained[peaks[0]] / POLICY.delay_peak_ratio
    ]


def first_lags(binding: Binding, problem: Problem) -> Array:
    """For each parameter that is a dead time, the shortest likely value; NaN for the others. It
    lies between two steps, since the likelihood has a kink at each."""
    found, dt = np.full(len(binding.parameters), np.nan), binding.log.dt
    longest = max(int(problem.step_in_run.max()) // LONGEST_SHARE, 1)
    for late, statement in binding.late.items():
        if late.lag in binding.parameters and isinstance(late.lag, str):
            ends = np.clip(
                np.divide(binding.equations.bounds.get(late.lag, (0, np.inf)), dt), 0, longest
            )
            span, j = (int(ends[0]), int(ends[1])), binding.inputs.index(late.name)
            sensors = binding.reaching(statement.name) or slice(None)
            peaks = likely_delays(problem, j, span, sensors) if problem.drive[:, j].any() else []
            found[binding.parameters.index(late.lag)] = dt * (min(peaks, default=span[0]) + 0.3)
    return found


def rescanned(refiner: Refiner, best: Estimate, strides: Array) -> Estimate | None:
    """With each dead time at the length that gains most, if any does. A row of `strides`
    is one step of one of them, in θ."""

    def moved(change: Array) -> Estimate:
        theta = np.clip(start.theta + change, refiner.plant.lower, refiner.plant.upper)
        return refiner.unrefined(best.start, replace(start.parameters, theta=theta))

    start, longest = best, max(refiner.problem.step_in_run.max() / LONGEST_SHARE, 2)
    for stride in strides:
        now = start.theta @ stride / (stride @ stride)
        shifts = np.append(_SHIFTS, np.geomspace(1, longest, _RUNGS) - 0.7 - now)
        tried = side_by_side(moved, np.outer(shifts, stride))
        start = min([start, *tried], key=lambda one: one.value)
    return start if start.value < best.value - ONE_ERROR else None


def _orthonormal(columns: Array) -> Array:
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(vectors[:, sizes > 1e-9 * sizes.max()])
