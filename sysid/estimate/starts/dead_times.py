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
_SHIFTS = (-2, -1, 1, 2)  # steps from a fitted dead time
_LENGTHS = 16  # other dead times to try, spaced geometrically


def likely_delays(
    problem: Problem, j: int, span: Span, sensors: list[int] | slice = slice(None)
) -> list[int]:
    """The steps at which input j adds most to a regression of these sensors on the two rows before,
    best first. Before its run an input is taken to have stood at its first value."""
    explained = _explained_by_delay(detrended(problem), j, span, sensors)
    padded = np.pad(explained, 1)
    peaks = np.flatnonzero((explained >= padded[:-2]) & (explained >= padded[2:]))
    peaks = peaks[np.argsort(-explained[peaks], kind="stable")][:_PEAKS]
    return [
        span[0] + int(peak)
        for peak in peaks
        if explained[peak] >= explained[peaks[0]] / POLICY.delay_peak_ratio
    ]


def _explained_by_delay(problem: Problem, j: int, span: Span, sensors: list[int] | slice) -> Array:
    """For each delay in the span, the squared partial correlation of input j with the next row."""
    least, most = span
    y = interpolated(problem)[:, : problem.sensors]
    rows = (problem.linked & ~problem.first)[:, None]
    regressors = np.hstack([y, np.roll(y, 1, axis=0), np.delete(problem.drive, j, axis=1)])
    basis = _orthonormal(regressors * rows)
    targets = np.roll(y[:, sensors], -1, axis=0) * rows
    residuals = _orthonormal(targets - basis @ (basis.T @ targets))

    # Runs are set apart, each after its own past, so that no delay reaches into the next.
    place = np.arange(len(y)) + problem.run * most
    size = next_fast_len(place[-1] + 1)
    u = problem.drive[np.minimum(np.searchsorted(place, np.arange(size)), len(y) - 1), j]

    def correlation(columns: np.ndarray, signal: Array) -> Array:
        placed = np.zeros((size, columns.shape[1]))
        placed[place] = columns
        spectra = rfft(placed, axis=0) * rfft(signal)[:, None].conj()
        return irfft(spectra, size, axis=0)[least : most + 1]

    energy = correlation(rows, u * u)[:, 0]
    new_energy = energy - np.sum(correlation(basis, u) ** 2, axis=1)  # that no regressor has
    new_energy = np.maximum(new_energy, 1e-9 * (u @ u) + 1e-30)
    return np.asarray(np.sum(correlation(residuals, u) ** 2, axis=1) / new_energy)


def first_lags(binding: Binding, problem: Problem) -> Array:
    """For each parameter that is a dead time, the shortest likely value; NaN for the others. It
    lies between two steps, since the likelihood has a kink at each."""
    lags = np.full(len(binding.parameters), np.nan)
    dt = binding.log.dt
    longest = max(int(problem.step_in_run.max()) // LONGEST_SHARE, 1)
    for late, statement in binding.late.items():
        if not (isinstance(late.lag, str) and late.lag in binding.parameters):
            continue
        bounds = binding.equations.bounds.get(late.lag, (0, np.inf))
        least, most = (int(end) for end in np.clip(np.divide(bounds, dt), 0, longest))
        j = binding.inputs.index(late.name)
        steps = least
        if problem.drive[:, j].any():
            sensors = binding.reaching(statement.name) or slice(None)
            steps = min(likely_delays(problem, j, (least, most), sensors), default=least)
        lags[binding.parameters.index(late.lag)] = dt * (steps + 0.3)
    return lags


def rescanned(refiner: Refiner, best: Estimate, strides: Array) -> Estimate | None:
    """The estimate with each dead time at the length that gains most, or None if none clearly
    gains. A row of `strides` is one step of one dead time, in θ."""

    def moved(change: Array) -> Estimate:
        theta = np.clip(leader.theta + change, refiner.plant.lower, refiner.plant.upper)
        return refiner.unrefined(best.start, replace(leader.parameters, theta=theta))

    leader = best
    longest = max(refiner.problem.step_in_run.max() / LONGEST_SHARE, 2)
    lengths = np.geomspace(1, longest, _LENGTHS) - 0.7  # between the steps
    for stride in strides:
        current = leader.theta @ stride / (stride @ stride)
        shifts = np.append(_SHIFTS, lengths - current)
        tried = side_by_side(moved, np.outer(shifts, stride))
        leader = min([leader, *tried], key=lambda estimate: estimate.value)
    return leader if leader.value < best.value - ONE_ERROR else None


def _orthonormal(columns: Array) -> Array:
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(vectors[:, sizes > 1e-9 * sizes.max()])
