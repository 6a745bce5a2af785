"""One round: the penalised relaxation (2) of a general QCQP."""

import math

import numpy as np
from numpy.typing import ArrayLike

from sysid.common.checks import Array, positive_number
from sysid.qcqp.penalisation.loop import Round
from sysid.qcqp.problem import QCQP
from sysid.qcqp.relaxations.conic import ConicProgram

INFEASIBLE = "the relaxation is infeasible"
UNBOUNDED = "the penalised relaxation is unbounded"


class PenalisedRelaxation:
    """A `RoundSolver` for (2), with the penalty η Σ_i weights_i (X_ii − 2 Y̌_i·Y_i + ‖Y̌_i‖²).

    The default weights are the problem's, or else 1 on a row in a quadratic term and 0 on any
    other, which is then not lifted. Only the cost depends on the centre and on η, so `eta` may
    change between rounds. `multipliers` are those of the last round that was solved.
    `unit` is the rough size of Y's entries, for the sake of accuracy.
    A round still running at `deadline`, a reading of `time.perf_counter`, fails.
    """

    def __init__(
        self,
        problem: QCQP,
        *,
        eta: float = 1.0,
        weights: ArrayLike | None = None,
        relaxation: str = "parabolic",
        backend: str = "clarabel",
        tolerance: float | None = None,
        unit: float = 1.0,
        deadline: float = math.inf,
    ) -> None:
        self.eta = positive_number("eta", eta)
        self.deadline = deadline
        given = problem._guided(None, weights).weights
        self.weights = problem._quadratic_rows.astype(float) if given is None else given
        self.multipliers = np.zeros(len(problem._equality))
        self._problem, self._backend = problem, backend
        lifted = problem._quadratic_rows | (self.weights > 0)
        self._program = ConicProgram(problem, lifted, relaxation, backend, tolerance, unit)

    def solve(self, centre: Array) -> Round:
        at, weights = self._program.lifting, self.eta * self.weights
        centre = np.reshape(centre, (at.n, at.m))
        cost = self._program.objective.copy()
        cost[: centre.size] -= 2 * (weights[:, None] * centre).ravel()
        cost[at.where_X(at.rows, at.rows)] += weights[at.rows]

        outcome = self._program.minimise(cost, self.deadline)
        if outcome.z is None or outcome.status != "optimal":
            known = {"infeasible": INFEASIBLE, "unbounded": UNBOUNDED}
            failure = known.get(outcome.status, f"{self._backend} did not reach its tolerance")
            return Round(centre, math.nan, math.nan, failure)
        if outcome.multipliers is not None:
            self.multipliers = outcome.multipliers[: len(self._problem._equality)]
        Y, gaps = at.read(outcome.z)
        value = cost @ outcome.z + self._problem._constant[0] + weights @ (centre**2).sum(axis=1)
        return Round(Y, float(value), float(gaps.sum()))
