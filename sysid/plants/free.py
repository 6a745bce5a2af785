"""The free model: θ = [A B D offset], entry by entry, and the first states are the sensors."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
from scipy.linalg import null_space, orth, pinvh

from sysid.common.checks import Array, Mask
from sysid.common.errors import InputError
from sysid.common.policy import POLICY
from sysid.data.log import Log
from sysid.data.model import Model
from sysid.data.settings import Settings
from sysid.data.status import Status
from sysid.evidence.covariance import Spread
from sysid.evidence.entries import verdict_on_entries
from sysid.evidence.identifiability import Verdict
from sysid.kernel.kalman import Smoothed
from sysid.kernel.system import System
from sysid.likelihood.modes import integrates
from sysid.likelihood.parameters import CLEAN, EXACT, NEARLY_CLEAN, Parameters
from sysid.likelihood.plant import initial_variance
from sysid.optimise.multistart import Field
from sysid.optimise.refiner import PRECISE_SENSORS, Estimate, Refiner
from sysid.optimise.stability import stable_start
from sysid.plants.kind import Brief, Kind
from sysid.posing import units
from sysid.posing.direct import unfold
from sysid.posing.posing import delays, pose, scaled_problem, state_names
from sysid.posing.problem import Problem
from sysid.posing.scaling import Scaling
from sysid.starts.hidden import with_hidden_units
from sysid.starts.neighbours import reshaped
from sysid.starts.origins import Origins, Start, regressions
from sysid.starts.slow_twin import slow_twin
from sysid.starts.survey import least_squares, survey


class Free(Kind):
    copies = black_box = True
    unfinished = (
        "Use fewer hidden states (--hidden), give known entries (--known), or let auto=True "
        "(--auto) choose. To go on from here, pass start=fit.model (--start fit.nc)."
    )

    def __init__(
        self, runs: Sequence[Log], settings: Settings, problem: Problem, scaling: Scaling
    ) -> None:
        super().__init__(runs, settings, problem, scaling)
        self.lower, self.upper, self.prior = problem.lower, problem.upper, initial_variance(problem)
        self.units, self._C = scaling.scale[: problem.n], np.eye(problem.sensors, problem.n)

    @classmethod
    def of(cls, runs: Sequence[Log], settings: Settings, lead_in: int | None = None) -> Self:
        problem, scaling = scaled_problem(runs, settings, lead_in=lead_in)
        if problem.hidden and problem.structured:
            scaling = with_hidden_units(scaling, problem)
            problem = scaling.apply(pose(runs, settings, lead_in=lead_in))
        plant = cls(runs, settings, problem, scaling)
        if (
            problem.stable
            and stable_start(plant, problem.clip(np.zeros(problem.free.shape))) is None
        ):
            raise InputError(
                "The constraints contradict each other: stable=True, but no stable A was found "
                "with these known entries and bounds. Drop stable, or loosen A."
            )
        return plant

    # How it becomes matrices.

    def system(self, theta: Array, Q: Array, R: Array) -> System:
        n, m, sensors = self.problem.n, self.problem.m, self.problem.sensors
        B, D = theta[:, n:].copy(), np.zeros((sensors, theta.shape[1] - n))
        if self.problem.direct:
            D[:, :m], B[:, m : 2 * m] = B[:sensors, m : 2 * m], 0
        return System(theta[:, :n], B, self._C, D, Q, R, self.prior)

    def on(self, problem: Problem) -> Self:
        other = copy(self)
        other.prior = initial_variance(problem)
        return other

    @property
    def fenced(self) -> Mask:
        return self.free

    @property
    def levels(self) -> Mask:
        return self.free & (np.arange(self.free.shape[1]) >= self.problem.of_D.stop)

    def gauge(self, theta: Array) -> Array:
        """Adding ε times a state, or the constant, to a hidden state turns θ into θ + ε(Eθ − θE).
        Only mixtures that keep the known entries count."""
        (n, d), problem, changes = theta.shape, self.problem, []
        for hidden in range(problem.sensors, n):
            for source in [*range(n), *[d - 1] * problem.offset]:
                change = np.zeros((n, d))
                change[hidden] = theta[source] if source < n else np.eye(d)[-1]
                change[:, source] -= theta[:, hidden]
                change[:, problem.of_D] = 0
                changes.append(change.ravel())
        tangents = np.nan_to_num(np.reshape(changes, (-1, n * d)).T)
        if changes and not self.free.all():
            tangents = tangents @ null_space(tangents[~self.free.ravel()], rcond=1e-9)
        return orth(tangents) if tangents.size else tangents

    def metric(self, problem: Problem, smoothed: Smoothed) -> Callable[[Array], Array]:
        """If the states were known, the information would be mean(N) ⊗ ẐᵀẐ, with N and the
        regressors Ẑ from the smoother."""
        n, free = problem.n, self.free
        v, z = smoothed.state_scores[~problem.first, :n], problem.regressors(smoothed.states[:, :n])
        left, right = pinvh((2 * smoothed.gradient.Q[:n, :n] + v.T @ v) / len(v)), pinvh(z.T @ z)
        return lambda vector: (left @ vector.reshape(free.shape) @ right * free).ravel()

    # Where it starts.

    def starts(self, field: Field, brief: Brief) -> Iterator[list[Estimate]]:
        if brief.afresh and self.settings.drift:
            # A slow pole that already follows the drift would never hand it over.
            slow = {
                end: integrates(self.problem, end.theta, POLICY.slow_turns) for _, end in brief.near
            }
            near = [(old, end) for old, end in brief.near if old.settings.drift or not slow[end]]
            brief = replace(brief, near=near)
        if not field.effort.thorough:
            if brief.near:
                field.expect(brief.near[0][1].theta)
            fresh = regressions(field.refiner.problem) if brief.afresh or not brief.near else []
            yield self.heat(field.refiner, fresh, brief)
            return

        entrants = self._entrants(field, brief)
        if field.ends:
            return
        field.expect(entrants[0][1] if entrants else brief.near[0][1].theta)
        refiner, both = field.refiner, self.settings.noise == "both" and brief.afresh

        def precise() -> list[Estimate]:
            return [refiner.started(*start, PRECISE_SENSORS) for start in entrants]

        wide = both and brief.account.scattered
        yield self.heat(refiner, entrants, brief) + (precise() if wide else [])
        if not np.isfinite(field.ends[0].value):
            return
        if both and not (wide or refiner.large) and field.rejected:
            yield precise()
        best = field.ends[0]
        if (twin := self.twin(refiner.problem, best.theta)) is not None:
            yield [refiner.unrefined(best.start, replace(best.parameters, theta=twin))]

    def _entrants(self, field: Field, brief: Brief) -> list[Start]:
        """The rounds and least squares go first, and settle the field if they fit exactly."""
        whole, account, refine = field.whole, brief.account, self.settings.refine
        for other, end in brief.near if refine else ():
            if self._settled_near(field, end, self.adapted(other, end.theta)[0]):  # type: ignore[arg-type]
                return []
        if refine and not brief.afresh:
            return []
        given = None if brief.start is None else self._scaled(brief.start)
        origins = Origins(whole.problem, self.scaling, self.settings, given)
        if not refine:
            field.settle(least_squares(whole, ("relaxation", origins.last_round()), 0))
            account.status = origins.rounds.status or Status.NOT_CONVERGED
            if account.status is Status.EXACT and field.ends[0].rms >= CLEAN:
                account.status = Status.STALLED  # by limits on B that the rounds did not see
        elif self.problem.hidden:  # least squares could shrink them to hide its residual there
            account.tried, account.scattered = list(origins.starts(brief.origins)), True
        else:
            found = survey(whole.on(origins.steadied), origins.starts(brief.origins))
            account.tried, account.scattered = found.entrants, found.scattered
            account.unconfirmed = len(found.tried) > 1 and found.unconfirmed
            self._settled_near(field, found.minima[0], found.minima[0].theta)
        account.warnings = [origins.rounds.failure] * bool(origins.rounds.failure)
        account.rounds = [
            replace(one, theta=unfold(self.problem, self.scaling.unscale_theta(one.theta)))
            for one in origins.rounds.records
        ]
        return list(account.tried)

    def _settled_near(self, field: Field, end: Estimate, theta: Array) -> bool:
        """Where next to no noise is left, least squares on the whole log may leave none."""
        at, sensors = end.parameters, self.problem.sensors
        if self.problem.plain and max(*at.Q.diagonal()[:sensors], *at.r) < NEARLY_CLEAN**2:
            found = least_squares(field.whole, (end.start, theta))
            if found.rms < CLEAN and field.whole.allows(found):
                field.settle(found)
                return True
        return False

    def _scaled(self, start: Model) -> Array:
        problem = self.problem
        if not isinstance(start, Model) or start.B.shape != (problem.n, problem.m):
            raise InputError(
                f"start must be a sysid.Model with {problem.n} states and {problem.m} inputs."
            )
        return units.scaled_theta(problem, self.scaling, problem.theta_of(start))

    def adapted(self, other: Self, theta: Array) -> list[Array]:
        if theta.shape == self.lower.shape:
            users = units.users_theta(other.problem, other.scaling, theta)
            return [units.scaled_theta(self.problem, self.scaling, users)]
        old, new = (delays(one.settings, self.log.input_names) for one in (other, self))
        return reshaped(other.problem, theta, self.problem, np.flatnonzero(new < old).tolist())

    def links(self, theta: Array) -> Mask:
        """Those of A and B that mean the same in any basis of the hidden states."""
        fixed = np.linalg.norm(self.gauge(theta), axis=1).reshape(theta.shape) < CLEAN
        allowed = self.free & (self.lower <= 0) & (self.upper >= 0)
        return allowed & fixed & (np.arange(theta.shape[1]) < self.problem.of_B.stop)

    def twin(self, problem: Problem, theta: Array) -> Array | None:
        return slow_twin(problem, theta)

    def doubt(self, problem: Problem, estimate: Estimate) -> float:
        """An oscillation that falls between the samples must win clearly."""
        unseen = self.twin(problem, estimate.theta) is not None
        return unseen * (np.log(POLICY.odds) + POLICY.unseen_luck * problem.equations)

    def finalists(self, field: Field) -> tuple[Refiner, list[Estimate]]:
        if field.effort.thorough and not (best := field.ends[0]).by_least_squares:
            self._settled_near(field, best, best.theta)
        return field.refiner, field.ends

    # How it reports.

    def reproduces(self, refiner: Refiner, estimate: Estimate) -> bool:
        return estimate.rms < EXACT

    def verdict(
        self, problem: Problem, ends: Sequence[Estimate], errors: Spread, *, optimal: bool
    ) -> Verdict:
        names = (*state_names(self.log, problem.hidden), *self.log.input_names)
        return verdict_on_entries(problem, ends[0].parameters, errors, names, optimal=optimal)

    def model(self, theta: Array, errors: Spread, level: Array) -> tuple[Model, Array]:
        given = self.problem, self.scaling.shifted(level), theta
        covariance = units.users_covariance(*given, errors.covariance, errors.undetermined)
        return units.users_model(*given, self.log, self.settings), covariance

    def users_model(self, theta: Array) -> Model:
        return units.users_model(self.problem, self.scaling, theta, self.log, self.settings)

    def users_states(self, at: Parameters, states: Array, level: Array) -> Array:
        return units.users_states(self.problem, self.scaling.shifted(level), at.theta, states)
