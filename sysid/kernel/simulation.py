"""Free simulation, and the percent fit that scores it."""

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.common.compiled import compiled
from sysid.kernel.kalman import run_filter, run_smoother
from sysid.kernel.system import ALIKE, Observations, OdeModel, System

_RIGID = 1e-10  # a sensor's variance, so small that the prior on the initial state has no say
_LOOSE = 1e-4  # and that of samples which must give way to an anchor
_SHOOTING_STEPS, _SHOOTING_DIFFERENCE = 20, 1e-6  # of Gauss and Newton


def simulate(system: System, data: Observations, begin: Array | None) -> Array:
    """The states with no noise and no samples. A fresh state takes its value from `begin`, or else
    from its prior."""
    if not system.varying:
        begin = np.zeros(data.fresh.shape) if begin is None else begin
        return run_forward(system.A, data.u @ system.B.T, data.fresh, begin)
    noiseless = system._replace(Q=0 * system.Q, prior=0 * system.prior)
    blind = data._replace(y=np.full(data.y.shape, np.nan))
    begin = np.empty((0, 0)) if begin is None else np.array(begin, order="C")
    return run_filter(noiseless, blind, keep=True, begin=begin).kept.means


def following(system: System, data: Observations, states: Array) -> Array:
    """At each row, what one step makes of the `states` of the row before. NaN as a run begins."""
    if not system.varying:
        moved = np.roll(states @ system.A.T + data.u @ system.B.T, 1, axis=0) * ~data.fresh
        moved[data.fresh.all(axis=1)] = np.nan
        return moved
    # Each step is simulated as a run of two rows.
    rows = np.flatnonzero(~data.fresh[:, 0] & np.roll(np.isfinite(states).all(axis=1), 1))
    pairs = np.column_stack([rows - 1, rows]).ravel()
    short_runs, begin = data.rows(pairs), states[pairs]
    short_runs.fresh[::2] = True
    begin[1::2] = 0
    moved = np.full(states.shape, np.nan)
    if len(rows):
        moved[rows] = simulate(system, short_runs, begin)[1::2]
    return moved


def best_simulation(system: System, data: Observations, *, anchored: bool = False) -> Array:
    """From the initial states that fit best, which are the smoothed ones if nothing disturbs them.

    If `anchored`, each run also passes through every sensor's first sample, as it would for a user
    who starts it from a measurement.
    """
    data = data._replace(noise=ALIKE)
    anchors = _first_samples(data) if anchored else np.zeros(data.y.shape, dtype=bool)
    if isinstance(system.varying, OdeModel):
        return _by_shooting(system, data, np.where(anchors, _LOOSE**-0.5, 1.0))
    rigid, seen = system._replace(Q=0 * system.Q, R=np.full_like(system.R, _RIGID)), data
    if anchored:
        seen = data._replace(y=np.hstack([np.where(anchors, data.y, np.nan), data.y]))
        C, D = np.vstack([system.C] * 2), np.vstack([system.D] * 2)
        rigid = rigid._replace(C=C, D=D, R=np.append(rigid.R, _LOOSE + rigid.R))
    return simulate(system, data, run_smoother(rigid, seen).states)


def _first_samples(data: Observations) -> Mask:
    """Each sensor's first in each run, and the empty cells that follow it."""
    sampled = ~np.isnan(data.y)
    count = np.cumsum(sampled, axis=0)
    begins = np.flatnonzero(data.fresh.all(axis=1))
    in_earlier_runs = (count - sampled)[begins].repeat(np.diff(begins, append=len(count)), axis=0)
    return np.asarray(count - in_earlier_runs == 1)


def _by_shooting(system: System, data: Observations, weights: Array) -> Array:
    """Each run of a nonlinear plant alone, by least squares from its smoothed initial states."""
    assert system.varying
    known_initial, begins = system.varying.known_initial, system.varying.timeline.begins
    known = np.pad(known_initial, (0, len(system.A) - len(known_initial)))
    paths = []
    for rows in np.split(np.arange(len(data.y)), np.flatnonzero(data.fresh[:, 0])[1:]):
        run = data.rows(rows)
        begin = np.nan_to_num(run_smoother(system, run).states) * run.fresh
        free = system.prior > 0
        if run.row[0] in begins:
            free &= ~known
        paths.append(_shoot(system, run, begin, np.eye(len(free))[free], weights[rows]))
    return np.vstack(paths)


def _shoot(
    system: System, run: Observations, begin: Array, directions: Array, weights: Array
) -> Array:
    """The simulation that fits best, of those whose first row moves from `begin` in the
    `directions`."""
    sampled = ~np.isnan(run.y)

    def tried(shift: Array) -> tuple[float, Array, Array]:
        path = simulate(system, run, np.vstack([begin[0] + shift @ directions, begin[1:]]))
        residuals = ((run.y - readings(system, run, path)) * weights)[sampled]
        return float(np.nan_to_num(residuals @ residuals, nan=np.inf)), residuals, path

    shift = np.zeros(len(directions))
    cost, residuals, path = tried(shift)
    if not len(directions):
        return path
    for _ in range(_SHOOTING_STEPS):
        nudges = _SHOOTING_DIFFERENCE * np.eye(len(shift))
        changes = np.transpose([residuals - tried(shift + nudge)[1] for nudge in nudges])
        if not np.isfinite(changes).all():
            break
        step = _SHOOTING_DIFFERENCE * np.linalg.lstsq(changes, residuals, rcond=_LOOSE / 10)[0]
        cost_before = cost
        for share in 0.25 ** np.arange(5):
            trial = tried(shift + share * step)
            if trial[0] < cost:
                shift = shift + share * step
                cost, residuals, path = trial
                break
        if not cost < (1 - _SHOOTING_DIFFERENCE) * cost_before:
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


def run_forward(A: Array, forcing: Array, fresh: Mask, begin: Array) -> Array:
    """x[t+1] = A x[t] + forcing[t], with the fresh states taken from `begin`."""
    states = begin.copy()
    _recur(A, forcing, fresh, states)
    return states


@compiled
def _recur(A: Array, forcing: Array, fresh: Mask, states: Array) -> None:
    for t in range(1, len(states)):
        for i in range(len(A)):
            if not fresh[t, i]:
                total = forcing[t - 1, i]
                for j in range(len(A)):
                    total += A[i, j] * states[t - 1, j]
                states[t, i] = total
