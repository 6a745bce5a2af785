"""The structured solver: Mehrotra's predictor-corrector method for one round of (57)."""

from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from sysid.common.checks import Array
from sysid.posing.problem import Problem
from sysid.qcqp.penalisation.loop import Round
from sysid.relaxation.arrow.iterative import LARGE_BORDER
from sysid.relaxation.arrow.system import Chain
from sysid.relaxation.newton import Conditions, Newton
from sysid.relaxation.penalty import Penalty
from sysid.relaxation.program import Point, Program
from sysid.relaxation.variable import split, stack

_CORRECTORS = 2
_TO_BOUNDARY = 0.99
_PATIENCE = 20  # iterations without a better iterate
_MOST_ITERATIONS = 150
_LOOSE = 1e-2  # a round's tolerance, from which its Newton steps may be inexact
_INEXACT = 1e-3  # their relative residual
_ACCEPTABLE = 1e-5  # still counts as solved when rounding stops the method short of its tolerance


@dataclass(frozen=True, eq=False)
class InteriorRound(Round):
    """A round with the evidence for it: the KKT residuals and the duality gap, all relative."""

    iterations: int = 0
    primal_residual: float = np.inf
    dual_residual: float = np.inf
    duality_gap: float = np.inf

    @property
    def inaccuracy(self) -> float:
        return float(np.max([self.primal_residual, self.dual_residual, self.duality_gap]))


class StructuredSolver:
    """A `RoundSolver` for any pattern of samples, in time and memory linear in the log's length."""

    def __init__(self, problem: Problem, penalty: Penalty, *, tolerance: float = 1e-7) -> None:
        self._program = Program(problem, penalty)
        self._chain = Chain(self._program.unknown)
        self._tolerance = tolerance
        self._size = float(np.sqrt(np.nanmean(problem.samples**2))) or 1.0

    def solve(self, centre: Array) -> InteriorRound:
        """Conjugate gradients serve a large round that is wanted only loosely, unless exact rows
        make its weights too uneven for them."""
        if self._tolerance >= _LOOSE and self._program.free.sum() > LARGE_BORDER:
            found = self._solve(centre, _INEXACT)
            if not found.failure:
                return found
        return self._solve(centre, 0.0)

    def _solve(self, centre: Array, inexact: float) -> InteriorRound:
        program = self._program
        theta, states = split(program.problem, centre)
        point = program.interior_point(theta, states)
        best = InteriorRound(centre, np.nan, np.nan)
        with np.errstate(all="ignore"):  # an overflow shows as a residual that is not finite
            for iteration in count():
                conditions = Conditions(program, point, theta[:, : len(theta)], states)
                latest = self._measure(conditions, iteration)
                best = latest if latest.inaccuracy < best.inaccuracy else best
                if best.inaccuracy <= self._tolerance:
                    return best
                if iteration >= min(best.iterations + _PATIENCE, _MOST_ITERATIONS):
                    break
                try:
                    point = _advance(point, Newton(conditions, self._chain, inexact))
                except np.linalg.LinAlgError:
                    break
        return best if best.inaccuracy <= _ACCEPTABLE else replace(best, failure=self._why(best))

    def _measure(self, at: Conditions, iteration: int) -> InteriorRound:
        point, problem = at.point, self._program.problem
        primal = max(np.abs(at.inequality).max(), np.abs(at.equality).max(initial=0))
        dual = max(np.abs(at.chain).max(), np.abs(at.border).max() / self._program.penalty.weight)
        # The optimum is zero at a solution, so the gap needs a floor to be relative to.
        floor = 1e-3 * self._tolerance * len(point.chain)
        return InteriorRound(
            Y=stack(problem, point.border[:, :-1], point.chain[:, :-1]),
            objective=at.objective,
            gap=at.excess,
            iterations=iteration,
            primal_residual=primal / self._size,
            dual_residual=dual / max(1.0, self._size),
            duality_gap=float(point.s @ point.lam) / (abs(at.objective) + floor),
        )

    def _why(self, best: InteriorRound) -> str:
        reason = (
            f"the structured solver stopped at primal residual {best.primal_residual:.1e}, "
            f"dual residual {best.dual_residual:.1e} and duality gap {best.duality_gap:.1e}"
        )
        if not self._program.penalty.slack:
            reason += (
                "; without slack, noise in consecutive samples makes (57b) infeasible, so try "
                "the balanced penalty"
            )
        return reason


def _advance(point: Point, newton: Newton) -> Point:
    products = point.s * point.lam
    predictor = newton.step(-products)
    length = min(1.0, _reach(point, predictor))
    predicted = (point.s + length * predictor.s) @ (point.lam + length * predictor.lam)
    target = (predicted / products.sum()) ** 3 * products.mean()
    aim = target - products - predictor.s * predictor.lam
    step = newton.step(aim)
    reach = _reach(point, step)
    # Gondzio's correctors: a solve costs little next to the factorisation, so spend a few on
    # pulling the products that would block a longer step back towards the target.
    for _ in range(_CORRECTORS):
        if reach > 0.95:
            break
        length = min(1.0, reach + 0.15)
        ahead = (point.s + length * step.s) * (point.lam + length * step.lam)
        aim += np.maximum(np.clip(ahead, target / 10, target * 10) - ahead, -10 * target)
        longer = newton.step(aim)
        if not (further := _reach(point, longer)) > 1.02 * reach:
            break
        step, reach = longer, further
    return point.moved(step, min(1.0, _TO_BOUNDARY * reach))


def _reach(point: Point, step: Point) -> float:
    """The longest multiple of `step` that keeps the slacks and their multipliers positive."""
    return 1 / max(1e-9, (-step.s / point.s).max(), (-step.lam / point.lam).max())
