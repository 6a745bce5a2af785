"""The free model for a log with uneven stamps, which is fitted in continuous time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy.linalg import logm

from sysid.common.checks import Array, Mask
from sysid.common.differences import jacobian_of
from sysid.data.log import Log, edited, elapsed
from sysid.data.model import Model, joint_matrix, with_joint
from sysid.data.settings import Settings
from sysid.estimate.multistart import Effort, Multistart
from sysid.estimate.refiner import Estimate, Refiner
from sysid.estimate.starts.origins import Start, regressions
from sysid.kernel.discretisation import discretise
from sysid.kernel.system import System
from sysid.kinds.free import Free
from sysid.kinds.kind import Kind, SearchOptions, Solution
from sysid.model.fitted import FittedModel, entry_units
from sysid.model.fitted_matrices import FittedMatricesAtExactTimes, FittedRates
from sysid.model.free import at_exact_times, logarithm_of
from sysid.posing.problem import Problem
from sysid.posing.rows import delays
from sysid.posing.scaling import Scaling
from sysid.uncertainty.delta import finite_part

_ON_A_GRID = Effort(equations=3000, width=4, iterations=20, thorough=True, rough=True)
_QUICK = 4  # iterations on a grid, which is only roughly the log
_MOST_MISSING = 0.75  # of the grid's cells, up to which a regression starts near the best optimum
_FROM_A_GRID = 2  # of its optima
_FASTEST = 0.05  # the pole that stands in for one which no rate leads to


class FreeAtExactTimes(Free):
    """θ is that of the free model, whose matrices are for one step. So a `Structure` and stability
    mean what they mean on a grid. The plant is the one that a zero-order hold turns into those."""

    copies, varies = False, True
    because = "Exact times are fitted in continuous time"
    refused: ClassVar[Mapping[str, str]] = {
        "refine": "Read the log on a grid, with dt (--dt), which the rounds of (57) need."
    }

    def __init__(
        self, runs: Sequence[Log], settings: Settings, problem: Problem, scaling: Scaling
    ) -> None:
        super().__init__(runs, settings, problem, scaling)
        self._runs, self._delays = runs, delays(settings, self.log.input_names)
        # Any mode may be far faster than the model's step.
        self.table = replace(self.table, has_prior=np.zeros(self.lower.size, dtype=bool))

    def rates(self, theta: Array, Q: Array, R: Array) -> System:
        """The matrices in continuous time, for a step of 1."""
        return logarithm_of(super().system(theta, Q, R))

    def system(self, theta: Array, Q: Array, R: Array) -> System:
        problem, rates = self.problem, self.rates(theta, Q, R)
        inputs = self.scaling.frame(problem.of_B)
        return at_exact_times(
            rates, inputs, problem.log_rows.timeline, self._delays, problem.guessed, problem.offset
        )

    def linear(self, theta: Array, Q: Array, R: Array) -> System:
        return super().system(theta, discretise(self.rates(theta, Q, R).A, Q).Q, R)

    def starts(self, multistart: Multistart, options: SearchOptions) -> Iterator[list[Estimate]]:
        options = replace(options, also=())
        if options.start:
            yield self.batch(
                multistart.refiner, [("start", self._theta_of(options.start))], options
            )
            return
        if options.near and not options.afresh:
            yield self.batch(multistart.refiner, [], options)
            return
        grid = self._on_a_grid()
        yield self.batch(multistart.refiner, self._quick_fits(grid), options)
        if multistart.effort.thorough and self._may_have_other_optima(multistart, grid):
            yield self.batch(multistart.refiner, self._thorough_fits(grid), SearchOptions())

    def _may_have_other_optima(self, multistart: Multistart, grid: Free) -> bool:
        sparse = grid.problem.unknown.mean() > _MOST_MISSING
        failed = not np.isfinite(multistart.optima[0].value) or multistart.rejected
        return bool(sparse or failed or self.problem.hidden)

    def _on_a_grid(self) -> Free:
        """Of as many rows as the log has stamps."""
        intervals = sum(len(run.states) - 1 for run in self._runs)
        step = sum(elapsed(run)[-1] for run in self._runs) / intervals
        delay = {name: round(k * self.log.dt / step) for name, k in self.settings.delay.items()}
        settings = replace(self.settings, law=None, delay=delay, average={})
        return Free.of([_snapped(run, step) for run in self._runs], settings)

    def _quick_fits(self, grid: Free) -> list[Start]:
        refiner = Refiner(grid.problem.trimmed().portion(_ON_A_GRID.equations), grid)
        starts = grid.batch(refiner, regressions(refiner.problem), SearchOptions())
        fits = [refiner.maximum_likelihood(start, _QUICK, rough=True) for start in starts]
        return self._as_starts(grid, sorted(fits, key=lambda fit: fit.value))

    def _thorough_fits(self, grid: Free) -> list[Start]:
        multistart = Multistart(Refiner(grid.problem.trimmed(), grid), _ON_A_GRID, grid.penalty)
        for batch in grid.starts(multistart, SearchOptions()):
            multistart.run_batch(batch)
        return self._as_starts(grid, multistart.optima)

    def _as_starts(self, grid: Free, fits: Sequence[Estimate]) -> list[Start]:
        best = fits[:_FROM_A_GRID]
        return [(fit.start, self._theta_of(grid.users_model(fit.theta))) for fit in best]

    def _theta_of(self, model: Model) -> Array:
        """From a model of any step."""
        self._scaled(model)  # which checks its size
        n, (poles, vectors) = len(model.A), np.linalg.eig(model.A)
        lost = (np.abs(poles) < _FASTEST) | ((poles.real < 0) & (poles.imag == 0))
        mended = (vectors * np.where(lost, _FASTEST - poles, 0)) @ np.linalg.pinv(vectors)
        A = logm(model.A + mended.real).real
        joint = joint_matrix(model)
        B = np.linalg.pinv(discretise(A, 0 * A).held) @ joint[:n, n:]
        share = self.log.dt / model.dt
        joint[:n] = self._from_rates(share * A, share * B)
        return self._scaled(with_joint(model, joint))

    def _from_rates(self, A: Array, B: Array) -> Array:
        step = discretise(A, 0 * A)
        return np.hstack([step.Phi, step.held @ B])

    def slower_alias(self, problem: Problem, theta: Array) -> Array | None:
        return None

    def finalists(self, multistart: Multistart) -> tuple[Refiner, list[Estimate]]:
        return Kind.finalists(self, multistart)

    def reproduces(self, refiner: Refiner, estimate: Estimate) -> bool:
        return Kind.reproduces(self, refiner, estimate)

    def fitted(self, solution: Solution, **common: Any) -> FittedModel:
        model, covariance = self.model(solution)
        return FittedMatricesAtExactTimes(model=model, model_covariance=covariance, **common)


class FreeRates(FreeAtExactTimes):
    """With nothing known of the matrices, θ holds I + A·dt and B·dt of continuous time. A mode may
    then be faster than the model's step can show. A change of basis or of units acts on those as
    it does on a step's matrices, so all that the free model knows of them still holds."""

    copies = True

    def rates(self, theta: Array, Q: Array, R: Array) -> System:
        euler = Free.system(self, theta, Q, R)
        return euler._replace(A=euler.A - np.eye(len(Q)))

    def linear(self, theta: Array, Q: Array, R: Array) -> System:
        rates = self.rates(theta, Q, R)
        step = discretise(rates.A, Q)
        return rates._replace(A=step.Phi, B=step.held @ rates.B, Q=step.Q)

    def _from_rates(self, A: Array, B: Array) -> Array:
        return np.hstack([np.eye(len(A)) + A, B])

    def links(self, theta: Array) -> Mask:
        return super().links(theta) & (np.eye(len(theta), theta.shape[1]) == 0)

    def fitted(self, solution: Solution, **common: Any) -> FittedModel:
        euler, of_euler = self.model(solution)
        n, dt, written = len(euler.A), self.log.dt, joint_matrix(euler)
        written[:n, :n] -= np.eye(n)
        entries, units = len(of_euler), entry_units(common["frames"])

        def over_a_step(scaled: Array) -> Array:
            joints = scaled.reshape(len(scaled), -1, written.shape[1])
            joints = joints * units[: joints.shape[1]]
            step = discretise(joints[:, :n, :n], np.zeros((n, n)))
            joints[:, :n, :n], joints[:, :n, n:] = step.Phi, step.held @ joints[:, :n, n:]
            return joints

        point = (written / units).ravel()[:entries]
        jacobian = jacobian_of(over_a_step, point) / units.ravel()[:entries]
        model_covariance = jacobian @ finite_part(of_euler) @ jacobian.T
        unknown = np.isinf(of_euler.diagonal())
        model_covariance[unknown, unknown] = np.inf
        joint = written.copy()
        joint[:n] = over_a_step(point[None])[0, :n]

        per_time = np.ones(written.shape)
        per_time[:n] = 1 / dt
        return FittedRates(
            model=with_joint(euler, joint),
            model_covariance=model_covariance,
            written=written * per_time,
            written_covariance=np.pad(of_euler, (0, written.size - entries))
            * np.outer(per_time, per_time),
            disturbances=solution.intensities,
            **common,
        )


def _snapped(run: Log, step: float) -> Log:
    """Each sample on its nearest row, and each input at its mean over the step."""
    times = elapsed(run) / step
    rows = max(round(times[-1]) + 1, 2)
    samples = np.full((rows, run.states.shape[1]), np.nan)
    for k, column in enumerate(run.states.T):
        # Where several share a row, the nearest is written last.
        own = np.flatnonzero(~np.isnan(column))
        own = own[np.argsort(-np.abs(times[own] - np.rint(times[own])), kind="stable")]
        samples[np.rint(times[own]).astype(int), k] = column[own]
    knots, edges = np.append(times, rows + 1.0), np.arange(rows + 1.0)
    totals = np.vstack([0 * run.inputs[0], np.cumsum(run.inputs * np.diff(knots)[:, None], axis=0)])
    inputs = np.reshape([np.diff(np.interp(edges, knots, total)) for total in totals.T], (-1, rows))
    names: dict[str, Any] = {"state_names": run.state_names, "input_names": run.input_names}
    return edited(Log(np.zeros(samples.shape), inputs.T, step, **names), states=samples)
