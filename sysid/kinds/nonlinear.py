"""Equations that constant matrices cannot hold: nonlinear ones, and those with dead times, first
states, impulses or parameters for each run, or on a log with uneven stamps.

A filter can only follow a nonlinear plant from near its path, so each run's first state is in θ.
So is the value that a late input had before its run.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from sysid.common.checks import Array, Index, Mask
from sysid.common.errors import InputError
from sysid.common.pace import go_on
from sysid.common.policy import POLICY
from sysid.data.equations.binding import Binding
from sysid.data.equations.tree import fault
from sysid.data.log import Log
from sysid.data.model import Model
from sysid.data.parts import Estimates
from sysid.data.settings import Settings
from sysid.diagnostics.identifiability import Verdict
from sysid.estimate.multistart import Multistart
from sysid.estimate.refiner import SHARES, Estimate, Refiner
from sysid.estimate.starts.dead_times import first_lags, rescanned
from sysid.estimate.starts.regression import interpolated
from sysid.estimate.starts.scatter import Scatter
from sysid.estimate.starts.sizes import natural_sizes
from sysid.kernel.system import System
from sysid.kinds.equations import LinearEquations
from sysid.kinds.kind import SearchLog, SearchOptions
from sysid.kinds.parametric import jacobian_of
from sysid.model.layout import Layout
from sysid.model.linearisation import MOST_HELD, Tangent, middle
from sysid.model.parameter_table import ParameterTable
from sysid.model.parameters import Parameters
from sysid.model.program import Frame, Timeline, carrying, written_program
from sysid.posing.posing import delays
from sysid.posing.problem import Problem
from sysid.posing.scaling import Scaling
from sysid.posing.weights import lingering
from sysid.uncertainty.covariance import Uncertainty

_AGREEING = 3  # descents, which end the search
_WARMING = 6  # iterations in each stage of a start
_RESCANS = 4


class Nonlinear(LinearEquations):
    flows = True
    rounds = 5
    centre: Array

    @classmethod
    def implied(cls, log: Log, settings: Settings) -> Settings:
        return replace(super().implied(log, settings), stepped=True)

    def __init__(
        self, runs: Sequence[Log], settings: Settings, problem: Problem, scaling: Scaling
    ) -> None:
        self._timeline, self._delays = Timeline.of(runs), delays(settings, runs[0].input_names)
        self._first_samples = scaling.unscale_states(interpolated(problem))[problem.first]
        if problem.guessed and settings.equations:
            # The dead times are yet to be found, and a doubt had better last too long.
            stated = Binding(settings.equations, runs[0])
            lags = stated.longest_lags(POLICY.dead_time_margin * first_lags(stated, problem))
            problem = replace(problem, unlogged=lingering(problem.unlogged, lags))
        super().__init__(runs, settings, problem, scaling)
        binding, n = self.binding, len(self.units)
        self.computed = [k for k in range(problem.sensors) if k not in self.read]
        read = (binding.roles[binding.sensors[k]].signals for k in self.computed)
        self.feeds_through = any(signals.intersection(binding.inputs) for signals in read)
        self._C, self._pinned = np.zeros((problem.sensors, n)), np.ones(n, dtype=bool)
        self._C[self.read, range(len(self.read))] = 1
        self.centre = np.pad(scaling.centre[self.read], (0, n - len(self.read)))
        self._frame_states(
            self.centre + self.units * (np.arange(n) >= len(self.read)) * (not binding.linear)
        )
        self.nonlinear = not binding.linear
        self.at_a_time = 4 if self.nonlinear else 2
        if self.nonlinear:
            self.suspects = (
                "The parameters may be biased. Look for a missing state or term, or a wrong sign"
            )

    # Its θ.

    def _lay_out(self) -> None:
        self._layout = Layout(self.binding, self._delays, len(self._timeline.begins) - 1)

    @property
    def names(self) -> Sequence[str]:
        return self._layout.names

    @property
    def incidental(self) -> Mask:
        return self._layout.incidental

    @property
    def own_runs(self) -> tuple[Index, Index]:
        return self._layout.run, self._layout.parts

    def natural(self, known: Mapping[str, float]) -> Callable[[float], Array]:
        sizes = natural_sizes(self.binding, self.scaling, known).at
        count = len(self.binding.parameters)
        n, inputs = len(self.binding.states), self.scaling.scale[self.problem.of_B]

        def at(rate: float) -> Array:
            every = np.append(sizes(rate), inputs)
            every[count + np.arange(len(self.read))] = self.scaling.scale[self.read]
            return np.append(every[self._layout.column], every[count : count + n])

        return at

    def coordinates_for(self, sizes: Array) -> ParameterTable:
        binding, spread = self.binding, self._layout.by_entry
        own = ParameterTable.of(binding, np.ones(len(binding.parameters)))
        state = self._layout.column - len(binding.parameters)
        hidden = (len(self.read) <= state) & (state < len(binding.states))
        return ParameterTable(
            sizes * spread(own.sizes, 1.0),
            spread(own.scales, False),
            spread(own.offsets, True) & (binding.linear | ~hidden),  # which may have any size
            spread(own.least, -np.inf),
            spread(own.most, np.inf),
            own.reach,
            np.nan_to_num(self._begun),
        )

    @property
    def _begun(self) -> Array:
        """Where the log shows how a run began, and otherwise NaN."""
        binding, inputs = self.binding, self._timeline.inputs[self._timeline.begins[:-1]]
        unknown = (0, 0), (len(binding.parameters), len(binding.states) - len(self.read))
        states = np.pad(self._first_samples[:, self.read], unknown, constant_values=np.nan)
        return self._layout.entries(np.hstack([states, inputs]))

    @property
    def curved(self) -> Mask:
        return super().curved | self._lags

    @property
    def _lags(self) -> Mask:
        return self._layout.by_entry(self.binding.lags, False)

    @property
    def has_prior(self) -> Mask:
        """A fast state forgets its first value, which could then be anything."""
        return np.isfinite(self._begun)

    def _values(self, theta: Array) -> Array:
        return self._layout.rows(self.coordinates.values(theta))

    # How it becomes a system.

    def _frame_states(self, mean: Array) -> None:
        """After `centre` or `units` have changed."""
        scaling, problem = self.scaling, self.problem
        channels = np.r_[: problem.sensors, problem.of_B]
        frame = Frame(
            np.append(self.centre, scaling.centre[channels]),
            np.append(self.units, scaling.scale[channels]),
        )
        self._program = written_program(self.binding, frame, problem.guessed, self._delays)
        self._point = middle(mean[None], self._timeline, self.log.dt)
        self._tangent = Tangent(
            self.binding, self._delays, self._point, self._values(np.zeros(len(self.lower)))[0]
        )

    def system(self, theta: Array, Q: Array, R: Array) -> System:
        noise = (Q.trace() + R.sum()) / len(Q)
        flow = self._program.flow(self._values(theta), self._pinned, self._timeline, noise)
        return carrying(flow, self._C, self.problem.drive.shape[1], Q, R, self.prior)

    def matrices(self, values: Array) -> Array:
        return np.apply_along_axis(self._tangent.written, -1, self._layout.rows(values)[..., 0, :])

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
        """Even a model with no disturbances starts with some, or the filter would lose the path."""
        lags = self._layout.by_entry(first_lags(self.binding, self.problem), np.nan)
        noise = "both" if self.settings.noise == "measurement" else self.settings.noise
        given = np.where(self.incidental, self._begun, lags)
        return replace(super().scatter(refiner), noise=noise, parts=self.own_runs[1], given=given)

    def warmed(self, scatter: Scatter, runner: Estimate) -> Estimate:
        """Disturbances help it to the path. If the form is wrong they can lead away from it too."""
        if self.binding.late and runner.start == "search":  # gains, which may have either sign
            runner = scatter.best_signs(runner)
        refiner, warm = scatter.refiner, scatter.keeping_signs(runner, _WARMING)
        if scatter.noise == self.settings.noise:
            return warm
        onwards = refiner.maximum_likelihood(warm, _WARMING, rough=True)
        thetas = onwards.theta, warm.theta, runner.theta
        cold = (refiner.started(runner.start, theta, SHARES["measurement"]) for theta in thetas)
        return min(cold, key=lambda one: one.value)

    def starts(
        self, multistart: Multistart, search_options: SearchOptions
    ) -> Iterator[list[Estimate]]:
        strides = np.diag(self.log.dt / self.coordinates.sizes)[self._lags & self.free]
        for batch in super().starts(multistart, search_options):
            known = multistart.ends[:1]
            yield batch
            for _ in range(
                _RESCANS
                * bool(len(strides) and search_options.afresh and multistart.ends[:1] != known)
            ):
                if not (
                    go_on()
                    and (better := rescanned(multistart.refiner, multistart.ends[0], strides))
                ):
                    break
                yield [better]

    def _settled(self, multistart: Multistart, search_log: SearchLog) -> bool:
        best = multistart.ends[0]
        search_log.unconfirmed = multistart.agreeing_starts < 2
        if np.isfinite(best.value) and self.reproduces(multistart.refiner, best):
            return True
        far = np.abs(self.coordinates.astray(best.theta))[~self.incidental] > POLICY.far_parameter
        doubts = multistart.rejected + (_AGREEING - 1 if self.nonlinear else far.any())
        search_log.unconfirmed &= bool(doubts)
        return bool(multistart.agreeing_starts > doubts)

    def overflow(self, written: Array) -> InputError:
        if np.isnan(written).any():
            return super().overflow(written)
        return fault(
            self.binding.statements[-1].line,
            "the equations leave a function's domain, run off to infinity or move too fast to "
            "follow, for every value that was tried. Check them against the samples and the unit "
            "of dt, or give a guess (--guess), bounds (--bounds) or a first state.",
        )

    def adapted(self, other: Self, theta: Array) -> list[Array]:
        theirs = dict(zip(other.names, other.coordinates.values(theta), strict=True))
        values = [theirs.get(name, x) for name, x in zip(self.names, self._begun, strict=True)]
        return [self.coordinates.theta(np.array(values))]

    # How it reports.

    def about(self, theta: Array, states: Array) -> tuple[Self, Array]:
        own, point = copy(self), middle(states, self._timeline, self.log.dt)
        own._tangent = Tangent(self.binding, self._delays, point, self._values(theta)[0])
        return own, np.hstack([states, own._tangent.past_inputs(self._timeline)])

    def verdict(
        self, problem: Problem, ends: Sequence[Estimate], errors: Uncertainty, *, optimal: bool
    ) -> Verdict:
        named = replace(errors, undetermined=errors.undetermined & ~self.incidental)
        found = super().verdict(problem, ends, named, optimal=optimal)
        if Tangent(self.binding, self._delays, self._point, self._values(ends[0].theta)[0]).whole:
            return found
        shortened = (
            f"fit.model cannot hold dead times that lie more than {MOST_HELD} steps apart in all, "
            "so it gives each input its shortest, and so do the responses. The parameters, "
            "fit.simulate and validate have them all. A longer step (dt, --dt) would mend it."
        )
        return replace(found, cautions=[*found.cautions, shortened])

    def model(self, theta: Array, errors: Uncertainty, level: Array) -> tuple[Model, Array]:
        def joint(thetas: Array) -> Array:
            return np.array([self._tangent.stepped(self._values(one)[0]) for one in thetas])

        if errors.flat.size:
            errors = errors.visible_in(jacobian_of(self._responses, theta))
        M, sensors = np.nan_to_num(joint(theta[None])[0]), len(level)
        M[-sensors:, -1] += level * self.scaling.scale[:sensors]
        return self._tangent.model(M), errors.carried(np.nan_to_num(jacobian_of(joint, theta)))

    def derived(self, thetas: Array) -> tuple[list[str], Array]:
        binding, count = self.binding, len(self.binding.parameters)
        values = binding.derive(np.array([self._values(theta)[:, :count] for theta in thetas]))
        entries = [
            (f"{name}[{run}]" if own else name, run, k)
            for k, name in enumerate(binding.derived)
            for own in [binding.roles[name].constants.intersection(binding.equations.per_run)]
            for run in range(values.shape[1] if own else 1)
        ]
        runs, columns = np.array([one[1:] for one in entries], np.intp).reshape(-1, 2).T
        return [name for name, _, _ in entries], values[:, runs, columns]

    def estimates(
        self, ends: Sequence[Estimate], errors: Uncertainty, spare: int, level: Array
    ) -> Estimates:
        return (
            super()
            .estimates(ends, errors, spare, level)
            ._replace(by_run=self._values(ends[0].theta))
        )
