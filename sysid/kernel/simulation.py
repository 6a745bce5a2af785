"""Free simulation, and the percent fit that scores it."""

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.common.compiled import compiled
from sysid.kernel.kalman import run_filter, run_smoother
from sysid.kernel.system import ALIKE, Observations, System

_RIGID = 1e-10  # a sensor's variance, so small that the prior on the first state has no say
_LOOSE = 1e-4  # and that of samples which must give way to an anchor
_SHOTS, _NUDGE = 20, 1e-6  # the most steps of Gauss and Newton, and their difference


def simulate(system: System, data: Observations, begin: Array | None) -> Array:
    """The states with no noise and no samples. A fresh state takes its value from `begin`, or else
    from its prior."""
    if not system.flow:
        begin = np.zeros(data.fresh.shape) if begin is None else begin
        return run_forward(system.A, data.u @ system.B.T, data.fresh, begin)
    still = system._replace(Q=0 * system.Q, prior=0 * system.prior)
    blind = data._replace(y=np.full(data.y.shape, np.nan))
    return run_filter(still, blind, keep=True, begin=begin).kept.means


def following(system: System, data: Observations, states: Array) -> Array:
    """At each row, what one step makes of the `states` of the row before. NaN as a run begins."""
    if system.flow:
        rows = np.flatnonzero(~data.fresh[:, 0] & np.roll(np.isfinite(states).all(axis=1), 1))
        pairs, moved = np.column_stack([rows - 1, rows]).ravel(), np.full(states.shape, np.nan)
        each, begin = data.rows(pairs), states[pairs]
        each.fresh[::2], begin[1::2] = True, 0
        moved[rows] = simulate(system, each, begin)[1::2]
        return moved
    moved = np.roll(states @ system.A.T + data.u @ system.B.T, 1, axis=0) * ~data.fresh
    moved[data.fresh.all(axis=1)] = np.nan
    return moved


def best_simulation(system: System, data: Observations, *, anchored: bool = False) -> Array:
    """From the first states that fit best, which are the smoothed ones if nothing disturbs them.

    If `anchored`, each run also passes through every sensor's first sample, as it would for a user
    who starts it from a measurement.
    """
    data, anchors = data._replace(noise=ALIKE), np.zeros(data.y.shape, dtype=bool)
    if anchored:
        count = np.cumsum(data.y == data.y, axis=0)
        begins = np.flatnonzero(data.fresh.all(axis=1))
        before = (count - (data.y == data.y))[begins].repeat(np.diff(begins, append=len(count)), 0)
        anchors = count - before == 1
    if system.flow:
        return _shot(system, data, np.where(anchors, _LOOSE**-0.5, 1.0))
    rigid, seen = system._replace(Q=0 * system.Q, R=np.full_like(system.R, _RIGID)), data
    if anchored:
        seen = data._replace(y=np.hstack([np.where(anchors, data.y, np.nan), data.y]))
        C, D = np.vstack([system.C] * 2), np.vstack([system.D] * 2)
        rigid = rigid._replace(C=C, D=D, R=np.append(rigid.R, _LOOSE + rigid.R))
    return simulate(system, data, run_smoother(rigid, seen).states)


def _shot(system: System, data: Observations, weights: Array) -> Array:
    """Each run of a flow on its own, by least squares from its smoothed first states."""
    assert system.flow
    flow, begins, paths = system.flow, np.flatnonzero(data.fresh[:, 0]), []
    known = np.pad(flow.pinned, (0, len(system.A) - len(flow.pinned)))
    for rows in np.split(np.arange(len(data.y)), begins[1:]):
        run = data.rows(rows)
        begin = np.nan_to_num(run_smoother(system, run).states) * (rows == rows[0])[:, None]
        free = (system.prior > 0) & ~(known & (run.row[0] in flow.begins))
        paths.append(_nearest(system, run, begin, np.eye(len(free))[free], weights[rows]))
    return np.vstack(paths)


def _nearest(system: System, run: Observations, begin: Array, ways: Array, weights: Array) -> Array:
    def missed(step: Array) -> tuple[float, Array, Array]:
        path = simulate(system, run, np.vstack([begin[0] + step @ ways, begin[1:]]))
        misses = ((run.y - readings(system, run, path)) * weights)[run.y == run.y]
        return float(np.nan_to_num(misses @ misses, nan=np.inf)), misses, path

    least, misses, path = missed(at := np.zeros(len(ways)))
    for _ in range(_SHOTS * bool(len(ways))):
        slopes = np.transpose([misses - missed(at + way)[1] for way in _NUDGE * np.eye(len(at))])
        if not np.isfinite(slopes).all():
            break
        step, before = _NUDGE * np.linalg.lstsq(slopes, misses, rcond=_LOOSE / 10)[0], least
        for share in 0.25 ** np.arange(5):
            if (trial := missed(at + share * step))[0] < least:
                at, (least, misses, path) = at + share * step, trial
                break
        if not least < (1 - _NUDGE) * before:
            break
    return path


def readings(system: System, data: Observations, states: Array) -> Array:
    return states @ system.C.T + data.u @ system.D.T


def fit_percent(samples: Array, estimates: Array, scored: Mask) -> Array:
    """100·(1 − ‖x − x̂‖/‖x − mean x‖) for each state: −∞ on overflow, NaN with nothing to score."""
    with np.errstate(all="ignore"):
        mean = np.sum(samples, axis=0, where=scored) / scored.sum(axis=0)
        spread = np.sum((samples - mean) ** 2, axis=0, where=scored)
        error = np.sum((samples - estimates) ** 2, axis=0, where=scored)
        fit = 100 * (1 - np.sqrt(np.where(np.isnan(error), np.inf, error) / spread))
    return np.where(spread > 0, fit, np.nan)


@compiled
def run_forward(A: Array, pushes: Array, fresh: Mask, begin: Array) -> Array:
    states = begin.copy()
    for t in range(1, len(states)):
        for i in range(len(A)):
            if not fresh[t, i]:
                total = pushes[t - 1, i]
                for j in range(len(A)):
                    total += A[i, j] * states[t - 1, j]
                states[t, i] = total
    return states
