"""Inputs that a controller set from the states, with no dither: the log then shows the controller.

No open-loop input is blamed. However slow it is, the states lag behind it, and it owes nothing to
their past.
"""

import numpy as np
from scipy.linalg import eigh
from scipy.special import chdtrc

from sysid.common.checks import Array, Mask
from sysid.likelihood.parameters import Parameters
from sysid.posing.problem import Problem

DEPENDENT = 1e-8  # a variance, relative to the channels' own, that is no excitation at all

_MOST_ROWS = 50_000
_RESTLESS = 0.5  # the share of the steps at which a controller's output changes, at the least
_NOISE_ALLOWED = 1.5  # times what the states' own noise would leave of the inputs
_EXPLAINED = 20  # times that, which the inputs must vary by
_LEADS = 0.9  # of what the states leave of the inputs of the row before
_MEMORY = 2  # rows; a PID controller's
_LAW = 2e-3  # of an input's news, which is all that rounding leaves of a controller's law
_AS_WELL = 2.0  # times what a fuller law leaves
_SUDDEN = 2.5  # times an input's sharpest turn in the rows that test its law
_CHANCE = 0.01


def undithered_inputs(
    problem: Problem, at: Parameters, smoothed: tuple[Array, Array]
) -> tuple[int, ...]:
    changes = np.diff(problem.drive[:, : problem.m], axis=0) != 0
    restless = changes.mean(axis=0) > _RESTLESS
    # A row of θ is in trouble only if it is free to trade those inputs against those states.
    for free in np.unique(problem.free, axis=0):
        x, u = (
            np.flatnonzero(free[: problem.sensors]),
            np.flatnonzero(free[problem.of_B] & restless),
        )
        if not (len(x) and len(u)):
            continue
        if found := _by_a_gain(problem, at, smoothed, x, u) or _by_a_law(problem, u):
            return found
    return ()


def _by_a_gain(
    problem: Problem, at: Parameters, smoothed: tuple[Array, Array], x: np.ndarray, u: np.ndarray
) -> tuple[int, ...]:
    """A mixture of inputs that the states predict to within their own noise."""
    sensors, usable = problem.sensors, problem.linked & ~problem.first
    rows = np.flatnonzero(usable & ~problem.unknown[:, :sensors].any(axis=1))
    if len(rows) > 2 * problem.free.shape[1] and not problem.direct:
        states, noise = problem.samples, at.r
    elif len(rows := np.flatnonzero(usable)) > 2 * problem.free.shape[1]:
        states, noise = smoothed[0], np.median(smoothed[1][rows], axis=0)
    else:
        return ()
    rows = rows[:: 1 + len(rows) // _MOST_ROWS]
    given = np.hstack([states[np.ix_(rows, x)], np.ones((len(rows), int(problem.offset)))])
    inputs, earlier = problem.drive[np.ix_(rows, u)], problem.drive[np.ix_(rows - 1, u)]
    (rest, gain), lagged = _regressed(inputs, given), _regressed(earlier, given)[0]
    F, total = gain[: len(x)], np.atleast_2d(np.cov(inputs.T, bias=True))
    allowed = _NOISE_ALLOWED * (F.T * noise[x]) @ F + DEPENDENT * (total + 1e-6 * np.eye(len(u)))
    ratios, mixtures = eigh(rest.T @ rest / (len(rows) - given.shape[1]), allowed)
    explained = np.diag(mixtures.T @ total @ mixtures) > _EXPLAINED * np.maximum(ratios, 1e-3)
    leads = _squares(rest @ mixtures) < _LEADS * _squares(lagged @ mixtures)
    mixtures = mixtures[:, (ratios < 1) & explained & leads]
    if not mixtures.size:
        return ()
    return tuple(u[np.abs(mixtures / np.abs(mixtures).max(axis=0)).max(axis=1) > 0.1])


def _by_a_law(problem: Problem, u: np.ndarray) -> tuple[int, ...]:
    """Inputs that the last few samples fix exactly, as a PI or PID controller's are."""
    if problem.direct:
        return ()
    y, inputs = problem.samples[:, : problem.sensors], problem.drive[:, u]
    seen, late = ~np.isnan(y), problem.step_in_run >= _MEMORY
    kinks = np.abs(np.diff(inputs, 2, axis=0, prepend=inputs[:2])) * late[:, None]
    # A controller may read only some sensors, and the gaps of the others must not hide it.
    groups: list[Mask] = [np.ones(problem.sensors, dtype=bool)]
    if not seen.all():
        groups += [np.asarray(seen.all(axis=0)), *np.eye(problem.sensors, dtype=bool)]
    for read in filter(np.any, np.unique(groups, axis=0)):
        complete = seen[:, read].all(axis=1)
        for memory in range(1, _MEMORY + 1):
            remembered = np.all([np.roll(complete, lag) for lag in range(memory + 1)], axis=0)
            rows = np.flatnonzero(remembered & late)[:_MOST_ROWS]
            if len(rows) < 4 * (1 + _MEMORY * len(u) + memory * read.sum()):
                break
            fixed = _lawful(
                [inputs[rows - lag] for lag in range(_MEMORY + 1)],
                [y[np.ix_(rows - lag, read)] for lag in range(memory + 1)],
            )
            # The set point may have moved in a gap, which the input alone then shows.
            if (fixed := fixed & (kinks.max(axis=0) < _SUDDEN * kinks[rows].max(axis=0))).any():
                return tuple(u[fixed])
    return ()


def _lawful(u: list[Array], y: list[Array]) -> Mask:
    """Which inputs follow a law with a fixed set point. Both lists go back a row at a time.

    A precise sensor with a direct term fixes its input too. But that law does not integrate, and
    past samples then add nothing to the input's own past.
    """
    count = len(u[0])

    def left(values: Array, *given: Array) -> Array:
        return _squares(_regressed(values, np.hstack([np.ones((count, 1)), *given]))[0])

    news, unforeseen, rest = (left(u[0], *u[1:], *given) for given in ([], y[1:], y))
    with np.errstate(all="ignore"):
        answers = chdtrc(np.hstack(y[1:]).shape[1], count * np.log(news / unforeseen)) < _CHANCE
    integrating = left(u[0] - u[1], *y) < _LAW * news
    fixed = (integrating | ((rest < _LAW * news) & answers)) & (unforeseen > DEPENDENT * count)
    # A law of the samples' changes alone also holds between moves of the set point.
    blind = left(u[0], *u[1:], *np.diff(y, axis=0)) < _AS_WELL * rest + DEPENDENT * news
    return np.asarray(fixed & (~blind | (left(u[0], y[0]) < _LAW * news)))


def _regressed(values: Array, given: Array) -> tuple[Array, Array]:
    gain = np.linalg.lstsq(given, values)[0]
    return values - given @ gain, np.asarray(gain, dtype=float)


def _squares(values: Array) -> Array:
    return np.sum(values**2, axis=0)
