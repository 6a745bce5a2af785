"""From any point to a nearby local optimum of a continuous problem, in the problem's own units."""

import math
from collections.abc import Iterator

import numpy as np

from sysid.common.checks import Array
from sysid.qcqp.local.interior import ADAPTIVE, EXACT, LIGHT, NEARBY, InteriorPoint, Local, Options
from sysid.qcqp.local.restoring import NEARLY_FEASIBLE, Restorer
from sysid.qcqp.problem import QCQP
from sysid.qcqp.scaling import Scaled

Box = tuple[Array, Array]

_EASY = 70  # steps; beyond this a light barrier takes two or three times as many as an adaptive one
_FAR = 1e3  # units: beyond this the scaling no longer fits, and the problem may be unbounded
_HORIZONS = (1e2, 1e4, 1e6)  # units
_SHARP = EXACT | NEARBY | {"max_iter": 50}
_NUDGE = 1e-3  # units: beside a saddle, the slope is then far above the solver's tolerance
_ZOOM = 1e-6  # of the units: far more than a sharp point has left to move
_AT_BOUND = 1e-11  # units: what the barrier leaves between an entry and the bound that holds it


class Descender:
    """`problem` has no binaries. `narrowed` is the same with its implied bounds."""

    def __init__(self, problem: QCQP, narrowed: QCQP) -> None:
        self.problem, self.narrowed = problem, narrowed
        self.scaled = Scaled.to_order_one(narrowed)
        self.deadline = math.inf
        self._solver = InteriorPoint(self.scaled.problem)
        self._restorer = Restorer(self.scaled.problem)
        self._barrier = ADAPTIVE
        self._rng = np.random.default_rng(0)

    def overdetermined(self, box: Box) -> bool:
        return self._solver.overdetermined(*box)

    def descend(self, start: Array, box: Box) -> Local:
        if self.overdetermined(box):
            return self.restore(start, box)
        found = self._minimise(self.scaled, self._solver, start, box, self._barrier)
        # The light barrier while descents are easy, and the other one after a failure.
        light = found.steps <= _EASY if found.converged else self._barrier is ADAPTIVE
        self._barrier = LIGHT if light else ADAPTIVE
        return found

    def restore(self, start: Array, box: Box) -> Local:
        """Become feasible first, and only then look at the objective."""
        scaled = self.scaled
        lower, upper = map(scaled.scale, box)
        y = self._restorer.restore(scaled.scale(start), lower, upper, self.deadline)
        restored = Local(np.clip(scaled.unscale(y), *box))
        if scaled.problem.violation(y) > NEARLY_FEASIBLE:
            return restored
        if not self.problem._has_objective:
            return Local(restored.Y, True, np.zeros(len(self.problem._equality)))
        found = self._minimise(scaled, self._solver, restored.Y, box, NEARBY)
        return found if found.converged else restored

    def nudge(self, Y: Array, box: Box) -> Local:
        """Descend from beside Y. That leads back to a minimum, and away from a saddle."""
        step = _NUDGE * self.scaled.units * self._rng.standard_normal(Y.shape)
        return self._minimise(self.scaled, self._solver, Y + step, box, NEARBY)

    def sharpen(self, Y: Array, box: Box, tolerance: float) -> Local:
        """The last digits of a point that is nearly a solution."""
        scaled, solver = self.scaled, self._solver
        units = scaled.units * abs(scaled.scale(Y)).max(axis=1, keepdims=True).clip(min=1)
        if self.is_far(Y):
            scaled = Scaled.of(self.problem, scaled.shift, units)
            solver = InteriorPoint(scaled.problem)
        if self.problem._has_objective:
            found = self._minimise(scaled, solver, Y, box, _SHARP)
        else:
            found = self.restore(Y, box)
        if self.problem.violation(found.Y) > tolerance:
            # In large units, even the last digit of a scaled constraint can be too coarse.
            zoomed = Scaled.of(self.problem, found.Y, _ZOOM * units)
            closer = self._minimise(zoomed, InteriorPoint(zoomed.problem), found.Y, box, _SHARP)
            found = min(found, closer, key=lambda each: self.problem.violation(each.Y))
        return found._replace(Y=self._onto_bounds(found.Y, box, units))

    def is_far(self, Y: Array) -> bool:
        return bool(abs(self.scaled.scale(Y)).max() > _FAR)

    def outwards(self, Y: Array, box: Box) -> Iterator[Array]:
        """The solutions in ever larger boxes, in the direction of a descent that ran off to Y."""
        y = self.scaled.scale(Y)
        for horizon in _HORIZONS:
            limits = (self.scaled.unscale(np.full(Y.shape, end)) for end in (-horizon, horizon))
            low, high = (np.clip(limit, *box) for limit in limits)
            start = self.scaled.unscale(y * horizon / max(abs(y).max(), 1))
            found = self._minimise(self.scaled, self._solver, start, (low, high), EXACT)
            y = self.scaled.scale(found.Y)
            yield found.Y

    def _onto_bounds(self, Y: Array, box: Box, units: Array) -> Array:
        """Close the gaps that the barrier left, unless that makes the point worse."""
        problem, snapped = self.problem, Y
        for limit in box:
            snapped = np.where(abs(snapped - limit) <= _AT_BOUND * units, limit, snapped)
        before, after = (problem._values(each)[0] for each in (Y, snapped))
        feasible = problem.violation(snapped) <= problem.violation(Y) + _AT_BOUND
        return snapped if feasible and after <= before + _AT_BOUND * abs(before) else Y

    def _minimise(
        self, scaled: Scaled, solver: InteriorPoint, start: Array, box: Box, options: Options
    ) -> Local:
        lower, upper = map(scaled.scale, box)
        found = solver.minimise(scaled.scale(start), lower, upper, self.deadline, options)
        tau = None if found.multipliers is None else scaled.unscale_multipliers(found.multipliers)
        return found._replace(Y=np.clip(scaled.unscale(found.Y), *box), multipliers=tau)
