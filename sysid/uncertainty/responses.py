"""Step and frequency responses, with standard errors by first-order propagation.

A covariance is of [[A B offset], [C D sensor_offset]] row by row, and may lack the sensors' rows.
Results have the shape (points, sensors, inputs).
"""

from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from sysid.common.checks import Array
from sysid.data.model import Model
from sysid.uncertainty.delta import standard_errors

_CHUNK_NUMBERS = 2_000_000  # of slopes at a time


class Channels(NamedTuple):
    """The positions of the sensors and the inputs that are wanted."""

    sensors: Sequence[int]
    inputs: Sequence[int]

    @classmethod
    def all_of(cls, model: Model) -> "Channels":
        return cls(range(len(model.C)), range(model.B.shape[1]))


class Bode(NamedTuple):
    magnitude: Array
    magnitude_stderr: Array
    phase: Array  # in degrees
    phase_stderr: Array


def step_responses(model: Model, steps: np.ndarray) -> Array:
    """At these rising steps after a unit step in each input."""
    held, read = _held(model)
    leap = cache(partial(np.linalg.matrix_power, held))
    responses = np.zeros((len(steps), *model.D.shape))
    for j, delay in enumerate(model.delay):
        state = np.eye(len(held))[len(model.A) + j]
        for at, gap in _gaps(steps, delay):
            state = leap(gap) @ state
            responses[at, :, j] = read @ state
    return responses


def step_errors(model: Model, covariance: Array, steps: np.ndarray, of: Channels) -> Array:
    """A response is cᵀHᵏe with H = [[A, B], [0, I]]. Its gradient in H is the top right block of
    [[Hᵀ, c eᵀ], [0, Hᵀ]]ᵏ (Higham, Functions of Matrices, theorem 3.6)."""
    (held, read), n, sensors = _held(model), len(model.A), list(of.sensors)
    size, errors = len(held), np.zeros((len(steps), len(sensors), len(of.inputs)))
    for column, j in enumerate(of.inputs):
        blocks = np.tile(np.kron(np.eye(2), held.T), (len(sensors), 1, 1))
        blocks[:, :size, size + n + j] = read[sensors]
        leap, top = cache(partial(np.linalg.matrix_power, blocks)), np.eye(size, 2 * size)
        gaps = _gaps(steps, model.delay[j])
        for chunk in _chunks(len(gaps), len(sensors) * len(covariance)):
            slopes = np.zeros((len(gaps[chunk]), len(sensors), n + len(read), size + 1))
            for slope, (_, gap) in zip(slopes, gaps[chunk], strict=True):
                top = top @ leap(gap)
                slope[:, :n, :-1] = top[:, :n, size:]
                slope[range(len(sensors)), np.add(sensors, n), :-1] = top[:, n + j, :size]
            errors[[at for at, _ in gaps[chunk]], :, column] = _errors(slopes, covariance)
    return errors


def bode(model: Model, covariance: Array, frequencies: Array, of: Channels) -> Bode:
    """At these rising frequencies, in radians for each unit of time.

    G = C R B + D with R = (zI − A)⁻¹, so dG = [C R, I] dΘ [R B; I; 0], and d log G is the relative
    change of the magnitude plus i times that of the phase.
    """
    (n, m), sensors, inputs = model.B.shape, list(of.sensors), list(of.inputs)
    angles, parts = frequencies * model.dt, []
    for chunk in _chunks(len(angles), len(sensors) * len(inputs) * len(covariance)):
        R = np.linalg.inv(np.exp(1j * angles[chunk, None, None]) * np.eye(n) - model.A)
        ones = np.ones((len(R), 1, 1))
        left = np.concatenate([model.C @ R, ones * np.eye(len(model.C))], axis=2)[:, sensors]
        right = np.concatenate([R @ model.B, ones * np.eye(m + 1, m)], axis=1)[..., inputs]
        G = left[..., :n] @ model.B[:, inputs] + model.D[np.ix_(sensors, inputs)]
        outward = np.einsum("fia,fbj,fij->fijab", left, right, np.exp(-1j * np.angle(G)))
        parts.append((G, _errors(outward.real, covariance), _errors(outward.imag, covariance)))
    G, along, across = map(np.concatenate, zip(*parts, strict=True))
    phase = np.unwrap(np.angle(G), axis=0) - angles[:, None, None] * model.delay[inputs]
    with np.errstate(all="ignore"):
        turn = np.where(across > 0, across / np.abs(G), 0)
    return Bode(np.abs(G), along, np.degrees(phase), np.degrees(turn))


def natural_frequencies(model: Model, longest: int, count: int) -> Array:
    """From below the slowest pole, or what a run of that length shows, up to Nyquist's, with the
    resonances among them."""
    poles = model.poles[model.poles != 0]
    slowest = np.abs(np.log(poles)).min(initial=1)
    angles = np.geomspace(max(slowest, 1 / longest) / 10, np.pi, count)
    peaks = np.angle(poles[(poles.imag > 0) & (np.abs(np.abs(poles) - 1) > 1e-9)])
    return np.union1d(angles, peaks[peaks > angles[0]]) / model.dt


def _held(model: Model) -> tuple[Array, Array]:
    """The model with its inputs as constant states, and what the sensors read of those."""
    n, m = model.B.shape
    held = np.block([[model.A, model.B], [np.zeros((m, n)), np.eye(m)]])
    return held, np.hstack([model.C, model.D])


def _gaps(steps: np.ndarray, delay: int) -> list[tuple[int, int]]:
    """Where the input has begun to act, and for how many steps since the last such place."""
    places = np.flatnonzero(steps >= delay)
    return list(zip(places.tolist(), np.diff(steps[places], prepend=delay).tolist(), strict=True))


def _chunks(count: int, numbers_each: int) -> list[slice]:
    length = max(_CHUNK_NUMBERS // max(numbers_each, 1), 1)
    return [slice(begin, begin + length) for begin in range(0, count, length)]


def _errors(slopes: Array, covariance: Array) -> Array:
    """The last two axes are those of the matrices."""
    rows = slopes.reshape(-1, slopes.shape[-2] * slopes.shape[-1])[:, : len(covariance)]
    return standard_errors(rows, covariance).reshape(slopes.shape[:-2])
