"""The free model in continuous time, for a log with uneven stamps.

θ is that of the free model with I + A·dt and B·dt in place of its matrices. A change of basis or
of units acts on those as it does on a step's, so all that the free model knows of them still holds.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
from scipy.linalg import logm

from sysid.common.checks import Array, Mask
from sysid.data.log import Log, elapsed
from sysid.data.model import Model, joint_matrix
from sysid.data.parts import Estimates
from sysid.data.settings import Settings
from sysid.estimate.multistart import Effort, Multistart
from sysid.estimate.refiner import Estimate, Refiner
from sysid.kernel.discretisation import discretise
from sysid.kernel.system import System
from sysid.kinds.free import Free
from sysid.kinds.kind import Kind, SearchOptions
from sysid.kinds.parametric import jacobian_of
from sysid.model.program import Frame, Timeline, carrying, matrix_program
from sysid.posing.posing import delays
from sysid.posing.problem import Problem
from sysid.posing.scaling import Scaling
from sysid.uncertainty.covariance import Uncertainty

_ON_A_GRID = Effort(equations=3000, width=4, iterations=20, rough=True)
_FROM_A_GRID = 2  # of its optima
_FASTEST = 0.05  # the pole that stands in for one which no rate leads to


class ContinuousFree(Free):
    copies, flows = False, True
    refused: ClassVar[Mapping[str, str]] = {
        name: f"Read the log on a grid (without exact_times, --exact-times){other}."
        for name, other in (
            ("structure", ", or write the plant as Equations (--equations)"),
            ("stable", ", or write the plant as Equations with bounds (--equations, --bounds)"),
            ("refine", ", which the rounds of (57) need"),
        )
    }
    because = "Exact times are fitted in continuous time"

    @classmethod
    def implied(cls, log: Log, settings: Settings) -> Settings:
        return replace(settings, stepped=True)

    def __init__(
        self, runs: Sequence[Log], settings: Settings, problem: Problem, scaling: Scaling
    ) -> None:
        super().__init__(runs, settings, problem, scaling)
        self._runs = runs
        self._timeline = Timeline.of(runs)
        self._pinned = np.zeros(problem.n, dtype=bool)
        self.computed, self.feeds_through = range(problem.sensors * problem.direct), problem.direct
        channels = np.r_[: problem.n, : problem.sensors, problem.of_B]
        frame = Frame(scaling.centre[channels], scaling.scale[channels])
        acting = delays(settings, self.log.input_names)
        self._program = matrix_program(
            problem.n, problem.sensors, frame, problem.guessed, acting, problem.direct
        )

    def system(self, theta: Array, Q: Array, R: Array) -> System:
        (A, B, C, D, *_), problem = super().system(theta, Q, R), self.problem
        values = np.zeros((len(A) + len(C), len(A) + problem.m + 1))
        values[:, : problem.of_B.stop] = np.block(
            [[A - np.eye(len(A)), B[:, : problem.m]], [C, D[:, : problem.m]]]
        )
        values[: len(A), -1] = B[:, -1] if problem.offset else 0
        flow = self._program.flow(
            np.tile(values.ravel(), (len(self._runs), 1)), self._pinned, self._timeline
        )
        return carrying(flow, C * (not problem.direct), B.shape[1], Q, R, self.prior)

    def linear(self, theta: Array, Q: Array, R: Array) -> System:
        system = super().system(theta, Q, R)
        step = discretise(system.A - np.eye(len(Q)), Q)
        return system._replace(A=step.Phi, B=step.held @ system.B, Q=step.Q)

    @property
    def has_prior(self) -> Mask:
        """Any mode may be far faster than the model's step."""
        return np.zeros(self.lower.shape, dtype=bool)

    def starts(
        self, multistart: Multistart, search_options: SearchOptions
    ) -> Iterator[list[Estimate]]:
        """From the free model on a grid of as many rows as the log has stamps."""
        found = [("start", self._from_steps(search_options.start))] if search_options.start else []
        if not found and (search_options.afresh or not search_options.near):
            step = sum(elapsed(run)[-1] for run in self._runs) / (
                len(self.problem.row) - len(self._runs)
            )
            late = {k: round(v * self.log.dt / step) for k, v in self.settings.delay.items()}
            form = replace(self.settings, stepped=False, law=None, delay=late, average={})
            grid = Free.of([_snapped(run, step) for run in self._runs], form)
            there = Multistart(
                Refiner(grid.problem.trimmed(), grid),
                replace(_ON_A_GRID, thorough=multistart.effort.thorough),
                grid.doubt,
            )
            for batch in grid.starts(there, SearchOptions()):
                there.run_batch(batch)
            found = [
                (end.start, self._from_steps(grid.users_model(end.theta)))
                for end in there.ends[:_FROM_A_GRID]
            ]
        yield self.batch(multistart.refiner, found, replace(search_options, also=()))

    def _from_steps(self, model: Model) -> Array:
        self._scaled(model)  # which checks its size
        poles, vectors = np.linalg.eig(model.A)
        lost = (np.abs(poles) < _FASTEST) | ((poles.real < 0) & (poles.imag == 0))
        A = (
            model.A
            + ((vectors * np.where(lost, _FASTEST - poles, 0)) @ np.linalg.pinv(vectors)).real
        )
        rates = logm(A).real
        pushes = np.linalg.pinv(discretise(rates, 0 * A).held) @ np.column_stack(
            [model.B, model.offset]
        )
        share = self.log.dt / model.dt
        return self._scaled(
            replace(
                model,
                A=np.eye(len(A)) + share * rates,
                B=share * pushes[:, :-1],
                offset=share * pushes[:, -1],
            )
        )

    def links(self, theta: Array) -> Mask:
        return super().links(theta) & (np.eye(len(theta), theta.shape[1]) == 0)

    def twin(self, problem: Problem, theta: Array) -> Array | None:
        return None

    def finalists(self, multistart: Multistart) -> tuple[Refiner, list[Estimate]]:
        return Kind.finalists(self, multistart)

    def reproduces(self, refiner: Refiner, estimate: Estimate) -> bool:
        return Kind.reproduces(self, refiner, estimate)

    def model(self, theta: Array, errors: Uncertainty, level: Array) -> tuple[Model, Array]:
        euler, covariance = super().model(theta, errors, level)
        n, joint = len(euler.A), joint_matrix(euler)

        def stepped(entries: Array) -> Array:
            M = entries.reshape(len(entries), -1, joint.shape[1]).copy()
            step = discretise(M[:, :n, :n] - np.eye(n), np.zeros((n, n)))
            M[:, :n, :n], M[:, :n, n:] = step.Phi, step.held @ M[:, :n, n:]
            return M

        estimated, sizes = joint.ravel()[: len(covariance)], self._entry_sizes()[: len(covariance)]
        slopes = jacobian_of(lambda scaled: stepped(scaled * sizes), estimated / sizes) / sizes
        unknown, M = np.isinf(covariance.diagonal()), stepped(estimated[None])[0]
        covariance = slopes @ np.where(np.isinf(covariance), 0, covariance) @ slopes.T
        covariance[unknown, unknown] = np.inf
        return replace(euler, A=M[:n, :n], B=M[:n, n:-1], offset=M[:n, -1]), covariance

    def estimates(
        self, ends: Sequence[Estimate], errors: Uncertainty, spare: int, level: Array
    ) -> Estimates:
        """No names, but its matrices in continuous time."""
        euler, covariance = super().model(
            ends[0].theta, replace(errors, covariance=errors.covariance.copy()), level
        )
        joint, n = joint_matrix(euler), len(euler.A)
        per_time = np.where(np.arange(len(joint)) < n, 1 / self.log.dt, 1)[:, None] + 0 * joint
        joint[:n, :n] -= np.eye(n)
        covariance = np.pad(covariance, (0, joint.size - len(covariance))) * np.outer(
            per_time, per_time
        )
        stderr = np.sqrt(np.maximum(covariance.diagonal(), 0)).reshape(joint.shape)
        return Estimates((), np.empty((0, 4)), joint * per_time, stderr, covariance)

    def _entry_sizes(self) -> Array:
        scale, problem = self.scaling.scale, self.problem
        return np.outer(
            scale[np.r_[: problem.n, : problem.sensors]],
            1 / np.append(scale[: problem.of_B.stop], 1),
        ).ravel()


def _snapped(run: Log, step: float) -> Log:
    """Each sample on its nearest row, and each input at its mean over the step."""
    times = elapsed(run) / step
    rows = max(round(times[-1]) + 1, 2)
    samples, edges = np.full((rows, run.states.shape[1]), np.nan), np.arange(rows + 1.0)
    for k, column in enumerate(run.states.T):
        own = np.flatnonzero(column == column)
        own = own[np.argsort(-np.abs(times[own] - np.rint(times[own])), kind="stable")]
        samples[np.rint(times[own]).astype(int), k] = column[own]
    knots = np.append(times, rows + 1.0)
    totals = np.vstack([0 * run.inputs[0], np.cumsum(run.inputs * np.diff(knots)[:, None], axis=0)])
    inputs = np.reshape([np.diff(np.interp(edges, knots, total)) for total in totals.T], (-1, rows))
    return Log(samples, inputs.T, step, state_names=run.state_names, input_names=run.input_names)
