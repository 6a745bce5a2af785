"""The identification problem (54) as a general QCQP, and its rounds through CVXPY."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import sparse

from sysid.common.checks import Array
from sysid.data.log import Log, as_runs
from sysid.data.settings import Settings
from sysid.data.structure import Structure
from sysid.posing.posing import pose
from sysid.posing.problem import Problem
from sysid.posing.scaling import Scaling
from sysid.qcqp.penalisation.loop import Round
from sysid.qcqp.problem import QCQP
from sysid.relaxation.penalty import Penalty
from sysid.relaxation.variable import stack


def lift(
    log: Log | Iterable[Log], *, offset: bool = False, structure: Structure | None = None
) -> QCQP:
    """Problem (54) in the variable Y = [A; unknown states; Bᵀ], in the log's own units.

    The unknown states are the rows with a missing cell, in time order; rows before a run's first
    sample or after its last are left out. An offset adds a last row. B is in no quadratic term, so
    the parabolic relaxation of this problem is (57). `structure.stable` is not a quadratic
    constraint and has no effect here.

    It carries what the rounds need to converge: the start A = I with each unknown state at its
    channel's level, and the balanced weights, for channels that are scaled to one size.
    """
    settings = Settings(offset=offset, structure=Structure() if structure is None else structure)
    problem = pose(as_runs(log), settings).trimmed()
    scaling, n = Scaling.of(problem), problem.n
    theta = problem.clip(scaling.unscale_theta(np.eye(*problem.lower.shape)))
    start = stack(problem, theta, problem.filled(scaling.centre[:n]))
    state_units = np.broadcast_to(scaling.scale[:n], problem.samples.shape)
    units = stack(problem, scaling.scale[:n, None] / scaling.scale, state_units)
    weights = _weights(problem, Penalty.balanced(problem), len(start))
    return _as_qcqp(problem, slack=0.0)._guided(start, weights)._with(_units=units)


class GeneralSolver:
    """A `RoundSolver` for the same round as `StructuredSolver`, by CVXPY with SCS or Clarabel."""

    def __init__(
        self, problem: Problem, penalty: Penalty, *, backend: str, tolerance: float | None = None
    ) -> None:
        from sysid.qcqp.penalisation.penalised import PenalisedRelaxation

        qcqp = _as_qcqp(problem, penalty.slack)
        weights = _weights(problem, penalty, qcqp.shape[0])
        self._relaxation = PenalisedRelaxation(
            qcqp, weights=weights, backend=backend, tolerance=tolerance
        )
        self._rows = len(weights)

    def solve(self, centre: Array) -> Round:
        result = self._relaxation.solve(np.pad(centre, ((0, self._rows - len(centre)), (0, 0))))
        return replace(result, Y=result.Y[: len(centre)])


def _weights(problem: Problem, penalty: Penalty, rows: int) -> Array:
    """On A's rows, the unknown states, and the rows below them, which are not lifted."""
    n, lifted = problem.n, int(np.count_nonzero(~problem.complete))
    return np.repeat([penalty.weight, 1.0, 0.0], [n, lifted, rows - n - lifted])


def _as_qcqp(problem: Problem, slack: float) -> QCQP:
    """One equality x_k[t+1] − a_k·x[t] − b_k·u[t] − √δ·v_tk = 0 for each transition and state.

    With slack, the rows v[t] follow B's, and the objective is ‖v‖²/2.
    """
    n, width = problem.n, problem.drive.shape[1]
    steps = np.flatnonzero(problem.linked)
    row_of_state = n + np.cumsum(~problem.complete) - 1
    first_b = n + int(np.count_nonzero(~problem.complete))
    first_v = first_b + width
    rows = first_v + (len(steps) if slack else 0)

    t, k = (index.ravel() for index in np.meshgrid(steps, np.arange(n), indexing="ij"))
    equation = 1 + np.arange(len(t))
    known, next_known = problem.complete[t], problem.complete[t + 1]

    def matrix(
        columns: int, *terms: tuple[np.ndarray, np.ndarray, Array | float]
    ) -> sparse.coo_array:
        flat = ([part.ravel() for part in np.broadcast_arrays(*term)] for term in terms)
        function, column, value = map(np.concatenate, zip(*flat, strict=True))
        return sparse.coo_array((value, (function, column)), shape=(1 + len(t), columns))

    v = np.arange(first_v, rows)
    quadratic = matrix(
        rows * rows,
        (equation[~known], k[~known] * rows + row_of_state[t[~known]], -1.0),
        (0 * v, v * rows + v, 0.5),
    )
    linear = matrix(
        rows * n,
        (equation[~next_known], row_of_state[t[~next_known] + 1] * n + k[~next_known], 1.0),
        (equation[known, None], k[known, None] * n + np.arange(n), -problem.samples[t[known]]),
        (equation[:, None], (first_b + np.arange(width)) * n + k[:, None], -problem.drive[t]),
        (equation[: len(v) * n], np.arange(first_v * n, rows * n), -np.sqrt(slack)),
    )
    constant = np.append(0.0, np.where(next_known, problem.samples[t + 1, k], 0.0))

    # The measured cells of an incomplete row are pinned by their bounds.
    lower, upper = (
        np.vstack([stack(problem, limit, problem.filled(none)), np.full((len(v), n), none)])
        for limit, none in ((problem.lower, -np.inf), (problem.upper, np.inf))
    )
    return QCQP._from_stacked(
        (rows, n), quadratic, linear / 2, constant, True, lower=lower, upper=upper, name="(54)"
    )
