"""Equations that constant matrices cannot hold: nonlinear ones, and those with dead times, initial
states, impulses or parameters for each run, or on a log with uneven stamps.

A filter can only follow a nonlinear plant from near its path, so each run's initial state is in θ.
So is the value that a delayed input had before its run.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from sysid.common.checks import Array
from sysid.common.differences import jacobian_of
from sysid.common.errors import InputError
from sysid.common.pace import go_on
from sysid.common.policy import POLICY
from sysid.data.equations.binding import Binding
from sysid.data.equations.tree import fault
from sysid.data.log import Log
from sysid.data.model import Model
from sysid.data.settings import Settings
from sysid.data.warning import FitWarning
from sysid.diagnostics.identifiability import Verdict
from sysid.estimate.multistart import Multistart
from sysid.estimate.refiner import SHARES, Estimate, Refiner
from sysid.estimate.starts.dead_times import first_lags, rescanned
from sysid.estimate.starts.regression import interpolated
from sysid.estimate.starts.scatter import Scatter
from sysid.estimate.starts.sizes import natural_sizes
from sysid.kernel.system import System
from sysid.kinds.equations import LinearEquations
from sysid.kinds.kind import SearchLog, SearchOptions, Solution
from sysid.model.fitted import FittedModel
from sysid.model.linearisation import MOST_HELD, Linearisation, Point
from sysid.model.parameter_table import ParameterTable
from sysid.model.parameters import Parameters
from sysid.model.program import Program, carrying
from sysid.posing.problem import Problem
from sysid.posing.scaling import Frame, Frames, Scaling
from sysid.posing.weights import lingering
from sysid.uncertainty.covariance import Uncertainty

_AGREEING = 3  # descents, which end the search
_WARMING = 6  # iterations in each stage of a start
_RESCANS = 4  # of the dead times, after each batch that finds a better optimum


class VaryingEquations(LinearEquations):
    varies = True
    rounds = 5
    centre: Array

    def __init__(
        self, runs: Sequence[Log], settings: Settings, problem: Problem, scaling: Scaling
    ) -> None:
        self._timeline = problem.log_rows.timeline
        self._first_samples = scaling.unscale_states(interpolated(problem))[problem.first]
        if problem.guessed and settings.equations:
            # The dead times are yet to be found, and an input's error had better last too long.
            stated = Binding(settings.equations, runs[0])
            problem = lingering(
                problem, stated.longest_lags(POLICY.dead_time_margin * first_lags(stated, problem))
            )
        super().__init__(runs, settings, problem, scaling)

        binding, n, measured = self.binding, len(self.units), len(self.read)
        self.nonlinear = not binding.linear
        self.at_a_time = 4 if self.nonlinear else 2
        self.computed = binding.computed
        signals = [binding.roles[binding.sensors[k]].signals for k in self.computed]
        self.feeds_through = any(read.intersection(binding.inputs) for read in signals)
        self._C = np.zeros((problem.sensors, n))
        self._C[self.read, range(measured)] = 1
        self._D = np.zeros((problem.sensors, problem.drive.shape[1]))
        self._known_initial = np.ones(n, dtype=bool)
        self.centre = np.pad(scaling.centre[self.read], (0, n - measured))
        typical = self.centre.copy()
        if self.nonlinear:  # whose hidden states may have no slope at zero
            typical[measured:] = self.units[measured:]
        self._frame_states(typical)

    # Its θ.

    def natural(self, known: Mapping[str, float]) -> Callable[[float], Array]:
        sizes, layout = natural_sizes(self.binding, self.scaling, known).at, self._layout

        def at(rate: float) -> Array:
            by_column = np.append(sizes(rate), self.scaling.scale[self.problem.of_B])
            by_column[layout.initial][: len(self.read)] = self.scaling.scale[self.read]
            return np.append(by_column[layout.column], by_column[layout.initial])

        return at

    def table_for(self, sizes: Array) -> ParameterTable:
        return self._layout.table(sizes, self._as_logged)

    @property
    def _as_logged(self) -> Array:
        """The entries that the log shows as each run begins, with NaN for the others."""
        layout, first_rows = self._layout, self._timeline.begins[:-1]
        rows = np.full((len(first_rows), layout.before.stop), np.nan)
        rows[:, layout.initial][:, : len(self.read)] = self._first_samples[:, self.read]
        rows[:, layout.before] = self._timeline.inputs[first_rows]
        return layout.entries(rows)

    # How it becomes a system.

    def _frame_states(self, typical: Array) -> None:
        """After `centre` or `units` have changed. The plant is linearised at the typical states."""
        scaling, problem = self.scaling, self.problem
        sensors, inputs = scaling.frame(slice(problem.sensors)), scaling.frame(problem.of_B)
        frames = Frames(Frame(self.centre, self.units), sensors, inputs)
        self._program = Program(self.binding, frames, problem.guessed, self._delays)
        point = Point.mean_of(typical[None], self._timeline, self.log.dt)
        like = self._rows(np.zeros(len(self.lower)))[0]
        self._linearisation = Linearisation(self.binding, self._delays, point, like)

    def system(self, theta: Array, Q: Array, R: Array) -> System:
        plant = self._program.system(self._rows(theta), self._known_initial, self._timeline, Q, R)
        return carrying(plant, self._C, self._D, Q, R, self.prior)

    def systems(self, thetas: Array, Qs: Array, Rs: Array) -> System:
        """The program takes the whole stack at once."""
        stacked = self.system(thetas, Qs[0], Rs[0])
        constant = [np.broadcast_to(M, (len(Qs), *M.shape)) for M in stacked.matrices]
        return System._make([*constant, stacked.varying])._replace(Q=Qs, R=Rs)

    def matrices(self, values: Array) -> Array:
        first_run = self._layout.rows(values)[..., 0, :]
        return np.apply_along_axis(self._linearisation.written, -1, first_run)

    def linear(self, theta: Array, Q: Array, R: Array) -> System:
        return self.stepped(np.nan_to_num(self._written(theta)), Q, R)[0]

    def _states(self, at: Parameters, states: Array, drive: Array) -> Array:
        return self.centre + self.units * states

    def _in_own_units(self, refiner: Refiner, at: Parameters) -> tuple[Self, Parameters]:
        own, at = super()._in_own_units(refiner, at)
        if own is not self:
            mean, measured = own.centre.copy(), slice(len(self.read))
            own.centre[measured] = self.centre[measured]
            own._frame_states(mean)
        return own, at

    # Where it starts.

    def scatter(self, refiner: Refiner) -> Scatter:
        """Even an output-error model starts with disturbances, to keep the filter on the path."""
        lags = self._layout.by_entry(first_lags(self.binding, self.problem), np.nan)
        noise = "both" if self.settings.noise == "measurement" else self.settings.noise
        given = np.where(self.table.incidental, self._as_logged, lags)
        return replace(super().scatter(refiner), noise=noise, given=given)

    def warmed(self, scatter: Scatter, start: Estimate) -> Estimate:
        """Disturbances help it to the path. If the equations are wrong they can lead away too."""
        if self.binding.late and start.start == "search":  # gains, which may have either sign
            start = scatter.best_signs(start)
        refiner, warm = scatter.refiner, scatter.keeping_signs(start, _WARMING)
        if scatter.noise == self.settings.noise:
            return warm
        further = refiner.maximum_likelihood(warm, _WARMING, rough=True)
        as_output_error = [
            refiner.started(start.start, estimate.theta, SHARES["measurement"])
            for estimate in (further, warm, start)
        ]
        return min(as_output_error, key=lambda estimate: estimate.value)

    def starts(self, multistart: Multistart, options: SearchOptions) -> Iterator[list[Estimate]]:
        one_step = np.diag(self.log.dt / self.table.sizes)[self.table.dead_times & self.free]
        for batch in super().starts(multistart, options):
            best_before = multistart.optima[:1]
            yield batch
            if len(one_step) and options.afresh and multistart.optima[:1] != best_before:
                yield from self._rescans(multistart, one_step)

    def _rescans(self, multistart: Multistart, one_step: Array) -> Iterator[list[Estimate]]:
        for _ in range(_RESCANS):
            if not go_on():
                return
            better = rescanned(multistart.refiner, multistart.optima[0], one_step)
            if not better:
                return
            yield [better]

    def _settled(self, multistart: Multistart, search_log: SearchLog) -> bool:
        """Each sign of trouble asks for one more start that agrees."""
        best = multistart.optima[0]
        search_log.unconfirmed = multistart.agreeing_starts < 2
        if np.isfinite(best.value) and self.reproduces(multistart.refiner, best):
            return True
        astray = np.abs(self.table.astray(best.theta))[~self.table.incidental]
        more = _AGREEING - 1 if self.nonlinear else int((astray > POLICY.far_parameter).any())
        more += multistart.rejected
        search_log.unconfirmed &= more > 0
        return multistart.agreeing_starts > more

    def overflow(self, written: Array) -> InputError:
        if np.isnan(written).any():
            return super().overflow(written)
        return fault(
            self.binding.statements[-1].line,
            "the equations leave a function's domain, run off to infinity or move too fast to "
            "follow, for every value that was tried. Check them against the samples and the unit "
            "of dt, or give a guess (--guess), bounds (--bounds) or an initial state.",
        )

    def adapted(self, other: Self, theta: Array) -> list[Array]:
        theirs = dict(zip(other.names, other.table.values(theta), strict=True))
        values = [theirs.get(name, x) for name, x in zip(self.names, self._as_logged, strict=True)]
        return [self.table.theta(np.array(values))]

    # How it reports.

    def verdict(
        self, problem: Problem, optima: Sequence[Estimate], errors: Uncertainty, *, optimal: bool
    ) -> Verdict:
        named = replace(errors, undetermined=errors.undetermined & ~self.table.incidental)
        verdict = super().verdict(problem, optima, named, optimal=optimal)
        if self._linearisation.sized_for(self._rows(optima[0].theta)[0]).holds_every_dead_time:
            return verdict
        shortened = FitWarning(
            "long_dead_times",
            f"fit.model cannot hold dead times that lie more than {MOST_HELD} steps apart in all, "
            "so it gives each input its shortest, and so do the responses. The parameters, "
            "fit.simulate and validate have them all. A longer step (dt, --dt) would mend it.",
        )
        return replace(verdict, cautions=[*verdict.cautions, shortened])

    def fitted(self, solution: Solution, **common: Any) -> FittedModel:
        """Linearised at the log's mean, with the dead times that were found."""
        point = Point.mean_of(solution.states, self._timeline, self.log.dt)
        at_mean = copy(self)
        at_mean._linearisation = self._linearisation.at(point).sized_for(
            self._rows(solution.theta)[0]
        )
        return LinearEquations.fitted(at_mean, solution, **common)

    def model(self, solution: Solution) -> tuple[Model, Array]:
        theta, errors, sensors = solution.theta, solution.errors, self.problem.sensors

        def joints(thetas: Array) -> Array:
            return np.array([self._linearisation.stepped(rows[0]) for rows in self._rows(thetas)])

        if errors.flat.size:
            errors = errors.visible_in(jacobian_of(self._responses, theta))
        joint = np.nan_to_num(joints(theta[None])[0])
        joint[-sensors:, -1] += solution.level * self.scaling.scale[:sensors]
        covariance = errors.carried(np.nan_to_num(jacobian_of(joints, theta)))
        return self._linearisation.model(joint), covariance
