"""The rounds on one problem: their record, and the rule that stops them."""

from dataclasses import dataclass

import numpy as np

from sysid.common.checks import Array
from sysid.common.pace import go_on
from sysid.data.settings import Parabolic
from sysid.data.status import Status
from sysid.posing.problem import Problem
from sysid.posing.scaling import Scaling
from sysid.qcqp.penalisation.loop import Round, RoundSolver, rounds
from sysid.relaxation.interior import StructuredSolver
from sysid.relaxation.lift import GeneralSolver
from sysid.relaxation.penalty import Penalty
from sysid.relaxation.variable import split, stack

_EXACT = 1e-10  # RMS residual of the dynamics, relative to the samples
_UNEXPLAINED = 1e-3  # and one that no solver's inaccuracy accounts for
_SETTLED = {"structured": 1e-7, "clarabel": 1e-6, "scs": 1e-5}  # RMS step, as each can resolve it


@dataclass(frozen=True, eq=False)
class Record:
    theta: Array  # in scaled units, whichever units the round was solved in
    violation: float  # the RMS residual of (54), relative to the samples
    round: Round


class Rounds:
    """The rounds on a scaled `problem`, from a scaled (θ, states) or else from A = I and x = 0.

    Nothing is solved until `advance` asks for it, so a search can look at an early round first.
    """

    def __init__(
        self,
        problem: Problem,
        scaling: Scaling,
        options: Parabolic,
        *,
        centre: tuple[Array, Array] | None,
        tolerance: float,
    ) -> None:
        self.records: list[Record] = []
        self.status: Status | None = None
        self._options, self._scaling = options, scaling
        penalty = Penalty.balanced(problem) if options.balanced else Penalty()
        if not options.balanced:
            problem = scaling.undo(problem)
            centre = centre and (
                scaling.unscale_theta(centre[0]),
                scaling.unscale_states(centre[1]),
            )
        theta, states = centre or (np.eye(*problem.lower.shape), np.zeros(problem.n))
        solver: RoundSolver = (
            StructuredSolver(problem, penalty, tolerance=tolerance)
            if options.backend == "structured"
            else GeneralSolver(problem, penalty, backend=options.backend)
        )
        self._problem = problem
        self._Y = stack(problem, theta, problem.filled(states))
        self._size = float(np.sqrt(np.nanmean(problem.samples**2))) or 1.0
        self._rounds = rounds(solver, self._Y, momentum=options.momentum)
        self._theta = self._scaled(theta)
        self._still = False
        self.failure = ""

    def advance(self, until: int) -> Array:
        """Run on to round `until`, unless the rounds stop sooner, and give the last θ."""
        while self.status is None and len(self.records) < until and go_on():
            result = next(self._rounds)
            if result.failure:
                self.status = Status.FAILED
                self.failure = f"Round {len(self.records) + 1} failed: {result.failure}."
                break
            theta, states = split(self._problem, result.Y)
            violation = _rms(self._problem.residuals(theta, states)) / self._size
            self._theta = self._scaled(theta)
            self.records.append(Record(self._theta, violation, result))
            self.status = self._verdict(result, violation)
            self._Y = result.Y
        return self._theta

    def _verdict(self, result: Round, violation: float) -> Status | None:
        if violation < _EXACT:
            return Status.EXACT
        resolution = _SETTLED[self._options.backend]
        still = _rms(result.Y - self._Y) < resolution * _rms(result.Y)
        # A round pays for a row's misfit only linearly. So θ can settle on the rows that agree,
        # while the states around a glitch creep on for ever.
        if len(self.records) > 1:
            last, before = self.records[-1], self.records[-2]
            stuck = violation > max(_UNEXPLAINED, before.violation / 2)
            still |= stuck and _rms(last.theta - before.theta) < resolution * _rms(last.theta)
        # It takes two small steps, because the first may come from a centre thrown far ahead.
        settled, self._still = still and self._still, still
        if settled:
            # A small step is not feasibility: the round must be tight too, as in (50).
            tight = result.gap < 10 * resolution * len(self._problem.samples) * self._size**2
            return Status.CONVERGED if tight else Status.STALLED
        return Status.NOT_CONVERGED if len(self.records) >= self._options.max_rounds else None

    def _scaled(self, theta: Array) -> Array:
        return theta if self._options.balanced else self._scaling.scale_theta(theta)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
