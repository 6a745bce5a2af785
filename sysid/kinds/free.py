"""The free model: θ = [A B D offset], entry by entry, and the sensors read its leading states."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np
from scipy.linalg import null_space, orth, pinvh, qr

from sysid.common.checks import Array, Mask
from sysid.common.errors import InputError
from sysid.common.policy import POLICY
from sysid.data.log import Log
from sysid.data.model import Model
from sysid.data.settings import Settings
from sysid.data.status import Status
from sysid.diagnostics.entries import verdict_on_entries
from sysid.diagnostics.identifiability import Verdict
from sysid.estimate.multistart import Multistart
from sysid.estimate.refiner import LARGE, PRECISE_SENSORS, SHARES, Estimate, Refiner
from sysid.estimate.stability import stable_start
from sysid.estimate.starts.aliases import slowest_alias
from sysid.estimate.starts.hidden import with_hidden_units
from sysid.estimate.starts.neighbours import reshaped
from sysid.estimate.starts.origins import Origins, Start, regressions
from sysid.estimate.starts.survey import least_squares, survey
from sysid.kernel.kalman import Smoothed
from sysid.kernel.system import System
from sysid.kinds.kind import Kind, SearchOptions, Solution
from sysid.model.modes import integrates
from sysid.model.parameter_table import ParameterTable
from sysid.model.parameters import CLEAN, EXACT, NEARLY_CLEAN, Parameters
from sysid.model.plant import initial_variance
from sysid.posing import units
from sysid.posing.feedthrough import unfold
from sysid.posing.posing import pose, scaled_problem, state_names
from sysid.posing.problem import Problem
from sysid.posing.rows import delays
from sysid.posing.scaling import Scaling
from sysid.uncertainty.covariance import Uncertainty

_NOISE_RATIOS = (1e-4, 1e-2, 1.0, 1e2)  # of the disturbances to the sensors' noise, to start from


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
        levels = problem.free & (np.arange(problem.free.shape[1]) >= problem.of_D.stop)
        limits = problem.lower.ravel(), problem.upper.ravel()
        self.table = ParameterTable.linear(
            *limits, has_prior=problem.free.ravel(), levels=levels.ravel()
        )
        self.units, self._C = scaling.scale[: problem.n], np.eye(problem.sensors, problem.n)

    @classmethod
    def of(cls, runs: Sequence[Log], settings: Settings, lead_in: int | None = None) -> Self:
        problem, scaling = scaled_problem(runs, settings, lead_in=lead_in)
        if problem.hidden and problem.structured:
            scaling = with_hidden_units(scaling, problem)
            problem = scaling.apply(pose(runs, settings, lead_in=lead_in))
        plant = cls(runs, settings, problem, scaling)
        origin = problem.clip(np.zeros(problem.free.shape))
        if problem.stable and stable_start(plant, origin) is None:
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

    def gauge(self, theta: Array) -> Array:
        """Only the changes of basis that keep the known entries count."""
        if self.held_basis:
            return np.empty((theta.size, 0))
        tangents = self._changes_of_basis(theta)
        if tangents.size and not self.free.all():
            tangents = tangents @ null_space(tangents[~self.free.ravel()], rcond=1e-9)
        return orth(tangents) if tangents.size else tangents

    def _changes_of_basis(self, theta: Array) -> Array:
        """A column for each. Adding ε times a state, or the constant, to a hidden state turns θ
        into θ + ε(Eθ − θE)."""
        (n, d), problem = theta.shape, self.problem
        sources = [*range(n), d - 1] if problem.offset else range(n)
        changes = []
        for hidden in range(problem.sensors, n):
            for source in sources:
                change = np.zeros((n, d))
                change[hidden] = theta[source] if source < n else np.eye(d)[-1]
                change[:, source] -= theta[:, hidden]
                change[:, problem.of_D] = 0
                changes.append(change.ravel())
        return np.nan_to_num(np.reshape(changes, (-1, n * d)).T)

    def around(self, options: SearchOptions) -> Self:
        """Most entries of a high order only choose the basis. Holding as many at the start's values
        leaves a few for each state, and the pivots of a QR decomposition say which to hold."""
        problem = self.problem
        if self.varies or problem.structured or self.free.sum() <= LARGE:
            return self
        if problem.hidden <= problem.sensors:
            return self
        if options.start:
            theta = self._scaled(options.start)
        elif options.near and options.near[0][0].problem.n == problem.n:
            other, estimate = options.near[0]
            theta = self.adapted(other, estimate.theta)[0]  # type: ignore[arg-type]
        else:
            return self
        tangents = self._changes_of_basis(theta)
        pivots = qr(tangents.T, mode="r", pivoting=True)[1][: tangents.shape[1]]
        held = np.isin(np.arange(theta.size), pivots).reshape(theta.shape)
        plant = copy(self)
        plant.lower, plant.upper = (np.where(held, theta, end) for end in (self.lower, self.upper))
        plant.held_basis = len(pivots)
        return plant

    def metric(self, problem: Problem, smoothed: Smoothed) -> Callable[[Array], Array]:
        """If the states were known, the information would be mean(N) ⊗ ẐᵀẐ, with N and the
        regressors Ẑ from the smoother."""
        n, free = problem.n, self.free
        v, z = smoothed.state_scores[~problem.first, :n], problem.regressors(smoothed.states[:, :n])
        left, right = pinvh((2 * smoothed.gradient.Q[:n, :n] + v.T @ v) / len(v)), pinvh(z.T @ z)
        return lambda vector: (left @ vector.reshape(free.shape) @ right * free).ravel()

    # Where it starts.

    def starts(self, multistart: Multistart, options: SearchOptions) -> Iterator[list[Estimate]]:
        if options.afresh and self.settings.drift:
            options = replace(options, near=self._without_slow_poles(options.near))
        if self.held_basis:  # which suits only the start that it came from
            yield self._held_starts(multistart.refiner, options)
            return
        if multistart.effort.thorough:
            yield from self._thorough_starts(multistart, options)
            return
        if options.near:
            multistart.expect(options.near[0][1].theta)
        fresh = []
        if options.start:
            fresh = [("subspace", self._scaled(options.start))]
        elif options.afresh or not options.near:
            fresh = regressions(multistart.refiner.problem)
        yield self.batch(multistart.refiner, fresh, options)

    def _held_starts(self, refiner: Refiner, options: SearchOptions) -> list[Estimate]:
        if not options.start:
            return self.batch(refiner, [], SearchOptions(options.near[:1]))[:1]
        theta, (sensors, process) = self._scaled(options.start), SHARES[self.settings.noise]
        shares = {(sensors, process * ratio) for ratio in _NOISE_RATIOS}
        starts = [refiner.started("subspace", theta, pair) for pair in sorted(shares)]
        return [min(starts, key=lambda start: start.value)]

    def _without_slow_poles(
        self, near: Sequence[tuple[Kind, Estimate]]
    ) -> list[tuple[Kind, Estimate]]:
        """A slow pole that already follows the drift would never hand it over."""
        return [
            (other, estimate)
            for other, estimate in near
            if other.settings.drift
            or not integrates(self.problem, estimate.theta, POLICY.slow_mode)
        ]

    def _thorough_starts(
        self, multistart: Multistart, options: SearchOptions
    ) -> Iterator[list[Estimate]]:
        fresh = self._fresh_starts(multistart, options)
        if multistart.optima:  # an exact fit
            return
        multistart.expect(fresh[0][1] if fresh else options.near[0][1].theta)
        refiner = multistart.refiner

        def with_precise_sensors() -> list[Estimate]:
            return [refiner.started(*start, PRECISE_SENSORS) for start in fresh]

        two_noises = self.settings.noise == "both" and options.afresh
        several_optima = options.search_log.scattered
        batch = self.batch(refiner, fresh, options)
        if two_noises and several_optima:
            batch += with_precise_sensors()
        yield batch
        if not np.isfinite(multistart.optima[0].value):
            return
        if two_noises and not (several_optima or refiner.large) and multistart.rejected:
            yield with_precise_sensors()
        best = multistart.optima[0]
        alias = self.slower_alias(refiner.problem, best.theta)
        if alias is not None:
            yield [refiner.unrefined(best.start, replace(best.parameters, theta=alias))]

    def _fresh_starts(self, multistart: Multistart, options: SearchOptions) -> list[Start]:
        """The rounds and least squares go first, and settle the multistart if they fit exactly."""
        whole, search_log = multistart.whole, options.search_log
        if self.settings.refine:
            for other, estimate in options.near:
                theta = self.adapted(other, estimate.theta)[0]  # type: ignore[arg-type]
                if self._settled_near(multistart, estimate, theta):
                    return []
            if not options.afresh:
                return []

        given = None if options.start is None else self._scaled(options.start)
        origins = Origins(whole.problem, self.scaling, self.settings, given)
        if not self.settings.refine:
            multistart.settle(least_squares(whole, ("relaxation", origins.last_round()), 0))
            search_log.status = origins.rounds.status or Status.NOT_CONVERGED
            if search_log.status is Status.EXACT and multistart.optima[0].rms >= CLEAN:
                search_log.status = Status.STALLED  # by limits on B that the rounds did not see
        elif self.problem.hidden:  # least squares could shrink them to hide its residual there
            search_log.tried = list(origins.starts(options.origins))
            search_log.scattered = True
        else:
            found = survey(whole.on(origins.detrended), origins.starts(options.origins))
            search_log.tried, search_log.scattered = found.starts, found.scattered
            search_log.unconfirmed = len(found.tried) > 1 and found.unconfirmed
            self._settled_near(multistart, found.minima[0], found.minima[0].theta)

        if origins.rounds.failure:
            search_log.warnings = [origins.rounds.failure]
        search_log.rounds = [
            replace(record, theta=unfold(self.problem, self.scaling.unscale_theta(record.theta)))
            for record in origins.rounds.records
        ]
        return list(search_log.tried)

    def _settled_near(self, multistart: Multistart, estimate: Estimate, theta: Array) -> bool:
        """Where next to no noise is left, least squares on the whole log may leave none."""
        at, sensors = estimate.parameters, self.problem.sensors
        nearly_clean = max(*at.Q.diagonal()[:sensors], *at.r) < NEARLY_CLEAN**2
        if not (self.problem.plain and nearly_clean):
            return False
        found = least_squares(multistart.whole, (estimate.start, theta))
        exact = found.rms < CLEAN and multistart.whole.allows(found)
        if exact:
            multistart.settle(found)
        return exact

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

    def slower_alias(self, problem: Problem, theta: Array) -> Array | None:
        return slowest_alias(problem, theta)

    def penalty(self, problem: Problem, estimate: Estimate) -> float:
        """An oscillation that falls between the samples must win clearly."""
        if self.slower_alias(problem, estimate.theta) is None:
            return 0.0
        return float(np.log(POLICY.odds) + POLICY.alias_nats * problem.equations)

    def finalists(self, multistart: Multistart) -> tuple[Refiner, list[Estimate]]:
        if multistart.effort.thorough and not (best := multistart.optima[0]).by_least_squares:
            self._settled_near(multistart, best, best.theta)
        return multistart.refiner, multistart.optima

    # How it reports.

    def reproduces(self, refiner: Refiner, estimate: Estimate) -> bool:
        return estimate.rms < EXACT

    def verdict(
        self, problem: Problem, optima: Sequence[Estimate], errors: Uncertainty, *, optimal: bool
    ) -> Verdict:
        names = (*state_names(self.log, problem.hidden), *self.log.input_names)
        return verdict_on_entries(problem, optima[0].parameters, errors, names, optimal=optimal)

    def model(self, solution: Solution) -> tuple[Model, Array]:
        errors = solution.errors
        given = self.problem, self.scaling.shifted(solution.level), solution.theta
        covariance = units.users_covariance(*given, errors.covariance, errors.undetermined)
        return units.users_model(*given, self.log, self.settings), covariance

    def users_model(self, theta: Array) -> Model:
        return units.users_model(self.problem, self.scaling, theta, self.log, self.settings)

    def users_states(self, at: Parameters, states: Array, level: Array) -> Array:
        return units.users_states(self.problem, self.scaling.shifted(level), at.theta, states)
