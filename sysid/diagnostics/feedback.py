"""Whether the inputs respond to the samples, and whether anything else moves them.

Inputs that owe nothing to the plant are the baseline: a regression on their own past. Every model
of a controller is scored against that, so its likelihood compares with one without it.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.special import chdtrc

from sysid.common.checks import Array, Mask
from sysid.common.policy import POLICY
from sysid.data.settings import ControlLaw
from sysid.estimate.likelihood import Likelihood
from sysid.estimate.residuals import coloured
from sysid.model.parameters import Parameters
from sysid.posing.problem import Problem

_ORDERS = (0, 1, 2, 4, 8)  # of an input's own past
_PID_ORDER = 2  # its integral and its derivative
_RESPONSE_ROWS = 3  # whose innovations an input may respond to
_LONG_PAST = 64  # rows of it, for a closer look
_ROWS_PER_LAG = 10  # or that look would fit the noise
_REPEATS = 1e-8  # the share of its energy by which a period may differ from the last, in rounding
_RIDGE = 1e-13
_STEP = 1e-6  # of a finite difference in θ


class InputModel(NamedTuple):
    """Regressions for some of the inputs."""

    bic: float
    innovations: Array  # what the regressions leave of them, a column for each


def open_loop(problem: Problem, inputs: Sequence[int]) -> InputModel:
    """The baseline for a controller of these inputs, on the rows where one may have set them."""
    return _best_regressions(problem, inputs, jointly=True)


def input_innovations(problem: Problem) -> Array:
    """What each input does that the inputs' past does not predict."""
    return _best_regressions(problem, range(problem.m), jointly=False).innovations


def feedback_evidence(
    likelihood: Likelihood, at: Parameters, inputs: Sequence[int], law: ControlLaw | None = None
) -> float:
    """The fall in their BIC if a controller saw the logged samples alone, which biases nothing.
    With a `law`, they are scored jointly and on its rows, so that the two compare."""
    problem, jointly = replace(likelihood.problem, law=law), law is not None
    filtered = likelihood.filter(at, keep=True)
    states = filtered.kept.means[:, : likelihood.n]
    one_row = np.hstack([states, np.nan_to_num(filtered.innovations)])
    two_rows = np.hstack([one_row, _earlier(problem, one_row, 1)])
    without = _best_regressions(problem, inputs, jointly=jointly)
    with_samples = _best_regressions(problem, inputs, [states, one_row, two_rows], jointly=jointly)
    return without.bic - with_samples.bic


def evidence_from_sensors(problem: Problem, inputs: Sequence[int]) -> float:
    """About the most that their BIC can fall if a controller read the sensors of a complete log.

    Its likelihood owes nothing to the plant's, so a regression with the memory of a PID can tell.
    """
    y = problem.samples[:, : problem.sensors]
    recent = np.hstack([_earlier(problem, y, lag) for lag in range(_PID_ORDER + 1)])
    sums = np.cumsum(np.hstack([y, np.delete(problem.commands, inputs, axis=1)]), axis=0)
    ramp = np.arange(len(y))  # the sum of a constant set point
    signals = [y, recent, np.hstack([recent, np.column_stack([sums, ramp]) / len(y)])]
    controlled = _best_regressions(problem, inputs, signals, jointly=True, longest=_PID_ORDER)
    return open_loop(problem, inputs).bic - controlled.bic


def responding_inputs(
    problem: Problem, residuals: Array, least_lag: int = 0, level: float = POLICY.screening_level
) -> list[int]:
    """The inputs whose innovations move with the samples', from `least_lag` rows before on.

    A wrong model leaves the inputs' past in its residuals, and a test signal with a clock or a
    period can be foretold from further back than the baseline looks. So an input that seems to
    respond is tested again, without what that longer past explains.
    """
    residuals = np.nan_to_num(residuals)
    lags = range(least_lag, least_lag + _RESPONSE_ROWS)
    e = np.hstack([_earlier(problem, residuals, lag) for lag in lags])

    def moves_with_samples(w: Array) -> Mask:
        # Each sum is set against its own variance, since w may be a few large steps.
        z_squared = np.nan_to_num((e.T @ w) ** 2 / ((e * e).T @ w**2))
        return np.asarray(chdtrc(len(z_squared), z_squared.sum(axis=0)) * problem.m < level)

    w = input_innovations(problem)
    flagged = np.flatnonzero(moves_with_samples(w))
    inputs = [int(j) for j in flagged if not _is_periodic(problem.commands[:, j])]
    return [j for j in inputs if moves_with_samples(_beyond_long_past(problem, w, j))[0]]


def evidence_from_long_past(problem: Problem, inputs: Sequence[int]) -> float:
    """The fall in their AIC if the baseline looked much further back."""
    w, total = input_innovations(problem), 0.0
    for j in inputs:
        ratio = w[:, j].var() / _beyond_long_past(problem, w, j).var()
        total += np.fmax(len(w) * np.log(ratio) - 2 * _long_past(problem), 0)
    return float(total)


def _long_past(problem: Problem) -> int:
    return min(_LONG_PAST, len(problem.commands) // _ROWS_PER_LAG)


def _beyond_long_past(problem: Problem, innovations: Array, j: int) -> Array:
    """As a column, what the j-th input's long past leaves of its innovations."""
    u, w = problem.commands[:, j], innovations[:, [j]]
    past = [_earlier(problem, u, lag) for lag in range(1, _long_past(problem) + 1)]
    table = np.column_stack([*past, np.ones(len(u))])
    return np.asarray(w - table @ np.linalg.lstsq(table.T @ table, table.T @ w)[0])


def _is_periodic(u: Array) -> bool:
    """Whether it repeats itself at least twice over, and so carries nothing of the noise."""
    u = u - u.mean()
    periods = np.arange(1, len(u) // 2 + 1)
    products = np.fft.irfft(np.abs(np.fft.rfft(u, 2 * len(u))) ** 2)[periods]
    energy = np.cumsum(u**2)
    both_parts = energy[-1 - periods] + energy[-1] - energy[periods - 1]
    return bool((both_parts - 2 * products < _REPEATS * energy[-1]).any())


def set_by_states(problem: Problem, states: Array) -> Mask:
    """The inputs that these exact states clearly explain, and leave white."""
    rows = problem.informative
    u = problem.commands[rows]
    dither = _regression_residuals(np.column_stack([states, np.ones(len(states))])[rows], u)
    likelihood_ratio = len(u) * np.log(u.var(axis=0) / dither.var(axis=0))
    explained = chdtrc(states.shape[1], likelihood_ratio) < POLICY.false_alarm
    return np.asarray(explained & ~coloured(dither) & problem.commanded.any(axis=0))


def undithered_inputs(likelihood: Likelihood, at: Parameters) -> list[int]:
    """The controlled inputs that the plant's own signal all but fixes, if the plant can also trade
    their effect against its states. The log then shows only the closed loop."""
    loop, problem = likelihood.loop, likelihood.problem
    assert loop
    signal = loop.signal(likelihood.system(at), likelihood.smooth(at).states)
    innovations = open_loop(problem, loop.law.inputs).innovations
    width = loop.shape[2] - 1  # the regressors of the static part, and of each controller state

    undithered = []  # as rows of the control law
    for k, j in enumerate(loop.law.inputs):
        rows = problem.commanded[:, j]
        regressors = loop.regressors(signal, at.law[1:, k, -1], k)
        # Another input excites the loop through a controller state. Through the static part, it
        # could as well act on the plant itself.
        part, column = np.divmod(np.arange(regressors.shape[1]), width)
        others = problem.m - len(loop.law.inputs)
        excites = (part > 0) & (column >= loop.signals) & (column < loop.signals + others)
        dither = _regression_residuals(regressors[np.ix_(rows, ~excites)], loop.commands[rows, k])
        # In units of the input's innovation, a dither that is estimated at z errors adds up to 2z².
        if dither @ dither < 2 * POLICY.significant_sigmas**2 * np.mean(innovations[rows, k] ** 2):
            undithered.append(k)

    if undithered and _can_trade(likelihood, at, undithered):
        return [loop.law.inputs[k] for k in undithered]
    return []


def _can_trade(likelihood: Likelihood, at: Parameters, rows: list[int]) -> bool:
    """Whether θ can change B and A together so that A + B K stays as it is, for these rows of K."""
    plant, problem, loop = likelihood.plant, likelihood.problem, likelihood.loop
    if plant.copies and plant.free.all():
        return True
    free = np.flatnonzero(plant.free)
    if not len(free):
        return False
    assert loop
    inputs = [loop.law.inputs[k] for k in rows]
    K, F = np.split(at.law[0, rows, :-2], [loop.signals], axis=1)
    if loop.law.reads:
        K = K @ plant.linear(at.theta, at.Q, at.r).C
    remaining = np.setdiff1d(range(problem.m), inputs)
    fed_forward = np.searchsorted(remaining, np.setdiff1d(range(problem.m), loop.law.inputs))

    def matrices(change: Array) -> tuple[Array, Array]:
        """The entries of the closed loop, and those of these inputs' B."""
        theta = at.theta.copy()
        theta.flat[free] += change
        A, B, C, *_ = plant.linear(theta, at.Q, at.r)
        closed_A = A + B[:, inputs] @ K
        closed_B = B[:, remaining]
        closed_B[:, fed_forward] += B[:, inputs] @ F[:, : len(fed_forward)]
        return np.concatenate([closed_A.ravel(), closed_B.ravel(), C.ravel()]), B[:, inputs].ravel()

    closed_loop, effect = matrices(np.zeros(len(free)))
    moved = [matrices(step) for step in _STEP * np.eye(len(free))]
    closed_loop_changes = np.array([entries - closed_loop for entries, _ in moved])
    effect_changes = np.array([entries - effect for _, entries in moved])
    visible = orth(closed_loop_changes, 1e-4)  # the directions of θ that the closed loop shows
    invisible_changes = effect_changes - visible @ (visible.T @ effect_changes)
    return bool(np.abs(invisible_changes).max() > 1e-9)


def _best_regressions(
    problem: Problem,
    inputs: Sequence[int],
    signals: Sequence[Array] = (),
    *,
    jointly: bool,
    longest: int = _ORDERS[-1],
) -> InputModel:
    """Each input by the regression with the least BIC: on some of its own past, perhaps on the
    other inputs' past, and on one of the tables of `signals` if there are any.

    If `jointly`, they are scored as a controller is: on the commanded rows, and given the other
    inputs of their row. That would make a load seem to respond to the samples, beside the input
    that offsets it.
    """
    u = problem.commands
    lagged = [_earlier(problem, u, lag) for lag in range(1, longest + 1)]
    table = np.hstack([u, *lagged, np.ones((len(u), 1)), *signals])
    gram = table.T @ table

    # The table has the inputs at each lag, then a constant, and then the signals.
    constant = u.shape[1] * (1 + len(lagged))
    lag_of, input_of = np.divmod(np.arange(constant), max(u.shape[1], 1))
    widths = [signal.shape[1] for signal in signals] or [0]
    signal_spans = list(pairwise(constant + 1 + np.cumsum([0, *widths])))

    total = 0.0
    innovations = np.zeros((len(u), len(inputs)))
    for k, j in enumerate(inputs):
        rows = problem.commanded[:, j] if jointly else np.ones(len(u), dtype=bool)
        count = max(int(rows.sum()), 1)
        gram_of_rows = gram - table[~rows].T @ table[~rows]
        same_row = jointly & (lag_of == 0) & ~np.isin(input_of, inputs[k:])

        regressions = []
        subsets = _regressor_sets(lag_of, input_of == j, same_row)
        for subset, (begin, end) in product(subsets, signal_spans):
            columns = np.r_[np.flatnonzero(subset), constant, begin:end]
            if count > POLICY.equations_per_unknown * len(columns) or not subset.any():
                regressions.append(_regression(gram_of_rows, count, j, columns))
        best = min(regressions, key=lambda regression: regression.bic)
        total += best.bic
        innovations[:, k] = (u[:, j] - table[:, best.columns] @ best.coefficients) * rows
    return InputModel(float(total), innovations)


def _regressor_sets(lag_of: np.ndarray, own: Mask, same_row: Mask) -> list[Mask]:
    """At each order: an input's `own` past; every input's past with the others in its row; and
    its own past with those."""
    pasts = [(lag_of > 0) & (lag_of <= order) for order in _ORDERS]
    sets = []
    for past in pasts:
        sets += [past & own, past | same_row]
    if same_row.any():
        sets += [(past & own) | same_row for past in pasts]
    return sets


class _Regression(NamedTuple):
    bic: float
    columns: np.ndarray
    coefficients: Array


def _regression(gram: Array, count: int, target: int, columns: np.ndarray) -> _Regression:
    """One column of a table on some others, from the Gram matrix of its `count` rows."""
    normal_matrix = gram[np.ix_(columns, columns)] + _RIDGE * count * np.eye(len(columns))
    coefficients = np.linalg.solve(normal_matrix, gram[columns, target])
    variance = (gram[target, target] - coefficients @ gram[columns, target]) / count
    deviance = count * (1 + np.log(2 * np.pi * max(variance, 100 * _RIDGE)))
    return _Regression(deviance + (len(columns) + 1) * np.log(count), columns, coefficients)


def _earlier(problem: Problem, series: Array, lag: int) -> Array:
    """The series `lag` rows before, held at the first row of each run."""
    return series[np.arange(len(series)) - np.minimum(lag, problem.step_in_run)]


def _regression_residuals(regressors: Array, values: Array) -> Array:
    return np.asarray(values - regressors @ np.linalg.lstsq(regressors, values)[0])
