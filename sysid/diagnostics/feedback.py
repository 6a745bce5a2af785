"""Whether the inputs answer the samples, and whether anything else moves them.

Inputs that owe nothing to the plant are the baseline: a regression on their own past. Every model
of a controller is scored against that, so its likelihood compares with one without it.
"""

from collections.abc import Sequence
from itertools import pairwise, product

import numpy as np
from scipy.linalg import orth
from scipy.special import chdtrc

from sysid.common.checks import Array, Mask
from sysid.common.policy import POLICY
from sysid.estimate.likelihood import Likelihood
from sysid.estimate.residuals import coloured
from sysid.model.parameters import Parameters
from sysid.posing.problem import Problem

_ORDERS = (0, 1, 2, 4, 8)  # of an input's own past
_SURPRISES = 3  # rows whose surprises an input may answer
_RIDGE = 1e-13


def open_loop(problem: Problem, inputs: Sequence[int]) -> tuple[float, Array]:
    """The BIC of these inputs where a controller may have set them, and what is left of them."""
    return _cheapest(problem, inputs, [_nothing(problem)], jointly=True)


def input_innovations(problem: Problem) -> Array:
    """What each input does that the inputs' past does not foretell."""
    return _cheapest(problem, range(problem.m), [_nothing(problem)], jointly=False)[1]


def input_gain(
    likelihood: Likelihood, at: Parameters, inputs: Sequence[int], *, jointly: bool
) -> float:
    """The fall in their BIC if a controller saw the logged samples alone, which biases nothing."""
    problem, filtered = likelihood.problem, likelihood.filter(at, keep=True)
    states, surprises = filtered.kept.means[:, : likelihood.n], np.nan_to_num(filtered.innovations)
    given = [states, np.hstack([states, surprises])]
    given.append(np.hstack([given[1], _earlier(problem, given[1], 1)]))
    alone = _cheapest(problem, inputs, [_nothing(problem)], jointly=jointly)[0]
    return alone - _cheapest(problem, inputs, given, jointly=jointly)[0]


def answering(problem: Problem, residuals: Array, least: int = 0) -> list[int]:
    """The inputs whose news moves with the samples' surprises, from `least` rows before on. Each
    sum is set against its own spread, since an input's news may be a few large steps."""
    innovations_of_inputs, e = input_innovations(problem), np.nan_to_num(residuals)
    e = np.hstack([_earlier(problem, e, lag) for lag in range(least, least + _SURPRISES)])
    squares = np.nan_to_num(
        (e.T @ innovations_of_inputs) ** 2 / ((e * e).T @ innovations_of_inputs**2)
    )
    p_values = chdtrc(len(squares), squares.sum(axis=0)) * problem.m
    return np.flatnonzero(p_values < POLICY.screening_level).tolist()


def set_by(problem: Problem, states: Array) -> Mask:
    """The inputs that these exact states clearly explain, and leave white."""
    rows, n = problem.informative, states.shape[1]
    u, given = problem.commands[rows], np.column_stack([states, np.ones(len(states))])[rows]
    left = _left(given, u)
    explained = chdtrc(n, len(u) * np.log(u.var(axis=0) / left.var(axis=0))) < POLICY.false_alarm
    return np.asarray(explained & ~coloured(left) & problem.commanded.any(axis=0))


def undithered(likelihood: Likelihood, at: Parameters) -> list[int]:
    """The controlled inputs that the plant's own signal all but fixes, if the plant can also trade
    their effect against its states. The log then shows only the closed loop."""
    loop, problem = likelihood.loop, likelihood.problem
    assert loop
    signal = loop.signal(likelihood.system(at), likelihood.smooth(at).states)
    innovations_of_inputs, found = open_loop(problem, loop.law.inputs)[1], []
    for k, j in enumerate(loop.law.inputs):
        rows, table = problem.commanded[:, j], loop.regressors(signal, at.law[1:, k, -1], k)
        # Another input excites the loop through a memory. At once, it could as well act itself.
        column = np.arange(table.shape[1]) % (loop.shape[2] - 1)
        remembered = np.arange(table.shape[1]) >= loop.shape[2] - 1
        outside = remembered & (column >= loop.signals) & (column < loop.shape[2] - 2)
        own = _left(table[np.ix_(rows, ~outside)], loop.commands[rows, k])
        # In units of the input's news, a dither that is estimated at z errors adds up to 2z².
        if own @ own < 2 * POLICY.significant_sigmas**2 * np.mean(
            innovations_of_inputs[rows, k] ** 2
        ):
            found.append(k)
    inputs = [loop.law.inputs[k] for k in found]
    return inputs if found and _trades(likelihood, at, found, inputs) else []


def _trades(likelihood: Likelihood, at: Parameters, rows: list[int], inputs: list[int]) -> bool:
    """Whether θ can change B and A together so that A + B K stays as it is."""
    plant, problem, loop = likelihood.plant, likelihood.problem, likelihood.loop
    if plant.copies and plant.free.all():
        return True
    assert loop
    K, F = np.split(at.law[0, rows, :-2], [loop.signals], axis=1)
    K = K @ plant.linear(at.theta, at.Q, at.r).C if loop.law.reads else K
    others, free = np.setdiff1d(range(problem.m), loop.law.inputs), np.flatnonzero(plant.free)

    def parts(change: Array) -> tuple[Array, Array]:
        theta = at.theta.copy()
        theta.flat[free] += change
        A, B, C, *_ = plant.linear(theta, at.Q, at.r)
        kept = np.delete(B[:, : problem.m], inputs, axis=1)
        kept[:, np.searchsorted(np.setdiff1d(range(problem.m), inputs), others)] += B[:, inputs] @ F
        closed = np.concatenate([(A + B[:, inputs] @ K).ravel(), kept.ravel(), C.ravel()])
        return closed, B[:, inputs].ravel()

    origin = parts(np.zeros(len(free)))
    moves = [parts(step) for step in 1e-6 * np.eye(len(free))]
    closed, effect = (np.array([move[k] - origin[k] for move in moves]) for k in (0, 1))
    basis = orth(closed, 1e-4) if len(free) else closed
    return bool(len(free) and np.abs(effect - basis @ (basis.T @ effect)).max() > 1e-9)


def _cheapest(
    problem: Problem, inputs: Sequence[int], given: list[Array], *, jointly: bool
) -> tuple[float, Array]:
    """Each input by the best of several regressions: on one of the `given` tables, on some of its
    own past, and perhaps on the other inputs' past.

    If `jointly`, they are scored as a law is: on the commanded rows, and given the other inputs of
    their row. That would make a load seem to answer the samples, beside the input that offsets it.
    """
    u, total, innovations_of_inputs = (
        problem.commands,
        0.0,
        np.zeros((len(problem.row), len(inputs))),
    )
    pasts = [_earlier(problem, u, lag) for lag in range(1, _ORDERS[-1] + 1)]
    table = np.hstack([u, *pasts, np.ones((len(u), 1)), *given])
    lag, whose = np.divmod(np.arange(u.shape[1] * (1 + len(pasts))), max(u.shape[1], 1))
    ends = len(lag) + 1 + np.cumsum([0] + [part.shape[1] for part in given])
    gram = table.T @ table
    for k, j in enumerate(inputs):
        rows = problem.commanded[:, j] if jointly else np.ones(len(u), dtype=bool)
        own, count = gram - table[~rows].T @ table[~rows], max(int(rows.sum()), 1)
        beside, options = jointly & (lag == 0) & ~np.isin(whose, inputs[k:]), []
        depths = [(lag > 0) & (lag <= order) for order in _ORDERS]
        sets = [one for past in depths for one in (past & (whose == j), past | beside)]
        sets += [(past & (whose == j)) | beside for past in depths] * int(beside.any())
        for among, (begin, end) in product(sets, pairwise(ends)):
            columns = np.r_[np.flatnonzero(among), len(lag), begin:end]
            if count > POLICY.equations_per_unknown * len(columns) or not among.any():
                square = own[np.ix_(columns, columns)] + _RIDGE * count * np.eye(len(columns))
                gains = np.linalg.solve(square, own[columns, j])
                variance = max((own[j, j] - gains @ own[columns, j]) / count, 100 * _RIDGE)
                bic = count * (1 + np.log(2 * np.pi * variance))
                options.append((bic + (len(columns) + 1) * np.log(count), columns, gains))
        bic, columns, gains = min(options, key=lambda option: option[0])
        total, innovations_of_inputs[:, k] = (
            total + bic,
            (u[:, j] - table[:, columns] @ gains) * rows,
        )
    return float(total), innovations_of_inputs


def _nothing(problem: Problem) -> Array:
    return np.empty((len(problem.row), 0))


def _earlier(problem: Problem, series: Array, lag: int) -> Array:
    """Held at the first row of each run."""
    return series[np.arange(len(series)) - np.minimum(lag, problem.step_in_run)]


def _left(regressors: Array, values: Array) -> Array:
    return np.asarray(values - regressors @ np.linalg.lstsq(regressors, values)[0])
