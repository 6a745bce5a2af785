"""One form of model fitted to a log, and the search that gives it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sysid.common.checks import Array
from sysid.common.policy import POLICY
from sysid.data.log import Log
from sysid.data.settings import Settings, flags_of
from sysid.diagnostics.changes import turning_point
from sysid.diagnostics.feedback import answering, input_gain, open_loop
from sysid.diagnostics.screening import least_step
from sysid.diagnostics.symptoms import Symptoms, symptoms
from sysid.estimate.multistart import Effort, Multistart
from sysid.estimate.posterior import prior_cost
from sysid.estimate.refiner import TO_THE_END, Estimate, Refiner
from sysid.estimate.residuals import autocorrelation, rejected
from sysid.kernel.simulation import best_simulation, readings, simulate
from sysid.kernel.system import Observations
from sysid.kinds.kind import Kind, SearchOptions
from sysid.model.modes import cut_at_long_gaps
from sysid.model.parameters import CLEAN, NEARLY_CLEAN
from sysid.posing.problem import Problem

_AT_ITS_FLOOR = 10  # times the least variance
_MOST_TESTED = 20_000  # equations


@dataclass(frozen=True, eq=False)
class Candidate:
    refiner: Refiner  # on the rows that were fitted
    estimate: Estimate
    others: Sequence[Estimate] = ()  # the optima that the search met besides, best first

    @property
    def plant(self) -> Kind:
        assert isinstance(self.refiner.plant, Kind)
        return self.refiner.plant

    @property
    def settings(self) -> Settings:
        return self.plant.settings

    @property
    def problem(self) -> Problem:
        return self.refiner.problem

    @property
    def A(self) -> Array:
        return self.refiner.dynamics(self.estimate)

    @property
    def name(self) -> str:
        words = [flags_of(self.settings), "--process-covariance full" * self.estimate.correlated]
        if law := self.settings.law:
            parts = ", ".join(part for part, on in vars(law).items() if on is True) or "static"
            words += [f"--feedback {self.plant.log.input_names[j]}" for j in law.inputs]
            words.append(f"({parts})")
        return " ".join(filter(None, words)) or "the plain form"

    @property
    def lead_in(self) -> int:
        whole = self.plant.problem
        return int(whole.step_in_run[whole.lead_in].max(initial=-1)) + 1

    @cached_property
    def entries(self) -> int:
        """The free entries of θ, less those that only choose the hidden states' basis."""
        gauge = self.plant.gauge(self.estimate.theta)
        basis = 0 if gauge is None else gauge.shape[1]
        return int(np.sum(self.plant.free & ~self.plant.incidental)) - basis

    @property
    def unknowns(self) -> int:
        """With the noises', except variances that came out as zero."""
        at = self.estimate.parameters
        variances = np.concatenate(
            [at.r * self.problem.sensor_noise.free, at.Q.diagonal(), at.wander, at.dither]
        )
        gains = loop.free.sum() if (loop := self.refiner.likelihood.loop) else 0
        correlations = max(len(at.factor) - len(at.q), 0)
        return int(
            self.entries + np.sum(variances > _AT_ITS_FLOOR * at.floor) + correlations + gains
        )

    @property
    def size(self) -> int:
        """How much the form asks its user to take in."""
        settings = self.settings
        return self.entries + len(settings.delay) + settings.baselines + 2 * settings.drift

    @property
    def fence(self) -> float:
        return prior_cost(self.estimate.theta.ravel(), self.plant.has_prior)

    @property
    def value(self) -> float:
        """−log L in the log's units. It compares with that of a candidate on the same rows,
        since inputs that a controller sets count only for what it adds to their own past."""
        at, scaled = self.estimate.parameters, self.estimate.value - self.fence
        if self.estimate.by_least_squares:  # with some noise, or L would be infinite
            scaled = self.refiner.likelihood.value(replace(at, q=np.maximum(at.q, CLEAN**2)))
        counts = self.problem.counts
        if (sites := self.problem.sites) is not None:
            scaled, counts = scaled - np.nansum(sites), counts - np.isfinite(sites).sum(axis=0)
        return float(
            scaled - self._open_loop / 2 + counts @ np.log(self.plant.scaling.scale[: len(at.r)])
        )

    @cached_property
    def _open_loop(self) -> float:
        law, problem = self.problem.law, self.problem
        return open_loop(problem, law.inputs)[0] if law else 0.0

    @property
    def bic(self) -> float:
        return 2 * self.value + self.unknowns * float(np.log(self.problem.counts.sum()))

    @cached_property
    def exact(self) -> bool:
        """Whether each sensor's typical prediction is too sure for likelihoods to compare."""
        likelihood = self.refiner.likelihood
        spreads = likelihood.sensing.by_sensor(
            likelihood.filter(self.estimate.parameters).variances
        )
        return all(np.median(S[S == S]) < NEARLY_CLEAN**2 for S in spreads.T if (S == S).any())

    @cached_property
    def residuals(self) -> Array:
        return self.refiner.residuals(self.estimate)

    @cached_property
    def response(self) -> Array:
        """What the inputs alone add to the sensors, in the log's units."""
        plant, at, problem = self.plant, self.estimate.parameters, self.problem
        system, drive = plant.linear(at.theta, at.Q, at.r), problem.drive.copy()
        drive[:, drive.shape[1] - problem.offset :] = 0
        data = Observations(drive, drive, problem.first[:, None].repeat(len(system.A), axis=1))
        states = simulate(system.contiguous(), data, np.zeros(data.fresh.shape))
        return readings(system, data, states) * plant.scaling.scale[: problem.sensors]

    @cached_property
    def rejected(self) -> bool:
        return rejected(self.problem, self.residuals)

    @cached_property
    def symptoms(self) -> Symptoms:
        return symptoms(self.problem, self.residuals, self.A, black_box=self.plant.black_box)

    @cached_property
    def turning_point(self) -> int | None:
        """Of a long log, only a part is tested."""
        part = self.refiner.on(self.problem.portion(_MOST_TESTED))
        near = None if part.large else turning_point(part.likelihood, self.estimate.parameters)
        return near and int(np.searchsorted(self.problem.row, part.problem.row[near - 1]))

    @cached_property
    def coarse(self) -> bool:
        """Whether the sensors' steps are larger than most of its misses."""
        misses = self.refiner.likelihood.filter(self.estimate.parameters).innovations
        typical = np.nanmedian(np.abs(self.refiner.likelihood.sensing.by_sensor(misses)), axis=0)
        return bool((typical < POLICY.rounding_rms * self._steps).all())

    @cached_property
    def rounded(self) -> bool:
        """Whether a free simulation misses each sensor by no more than its rounding. A difference
        of rounded values has twice the variance, and a correlation of −½ with the one before."""
        if not self.coarse:
            return False
        misses = self._free_misses
        share = 1 + np.clip(np.nan_to_num(autocorrelation(misses)[0][0]), -0.5, 0)
        sizes = np.sqrt(share * np.nanmean(misses**2, axis=0))
        return bool((sizes < POLICY.rounding_rms * self._steps).all())

    @property
    def strays(self) -> bool:
        """Whether a free simulation misses much more than a prediction, and enough to matter."""
        predicted = self.refiner.likelihood.filter(self.estimate.parameters).innovations
        free, near = (np.sqrt(np.nanmean(e**2)) for e in (self._free_misses, predicted))
        return bool(
            not free < max(POLICY.simulation_error_ratio * near, POLICY.negligible_simulation_error)
        )

    @cached_property
    def _free_misses(self) -> Array:
        likelihood = self.refiner.likelihood
        system, data = likelihood.system(self.estimate.parameters), likelihood.data
        misses = data.y - readings(system, data, best_simulation(system, data))
        return likelihood.sensing.by_sensor(misses)

    @cached_property
    def _steps(self) -> Array:
        return np.array([least_step(x) for x in self.problem.samples.T[: self.problem.sensors]])

    def answering(self, least: int = 0) -> list[int]:
        return answering(self.problem, self.residuals, least)

    def input_gain(self, inputs: Sequence[int], *, jointly: bool = False) -> float:
        at = self.estimate.parameters
        return input_gain(self.refiner.likelihood, at, inputs, jointly=jointly)

    def refined(self, iterations: int = TO_THE_END) -> "Candidate":
        if self.estimate.converged:
            return self
        return replace(self, estimate=self.refiner.maximum_likelihood(self.estimate, iterations))

    def finished(self) -> "Candidate":
        """At its optimum on every row that can be filtered, where a search may have seen a part."""
        whole, estimate = cut_at_long_gaps(self.plant.problem, self.A).trimmed(), self.estimate
        if (
            np.array_equal(whole.row, self.problem.row)
            and whole.equations == self.problem.equations
        ):
            return self if estimate.by_least_squares else self.refined()
        unfinished = estimate if estimate.by_least_squares else replace(estimate, converged=False)
        moved = Candidate(self.refiner.on(whole), unfinished, self.others)
        if estimate.by_least_squares:
            return moved
        shift = (moved := moved.refined()).estimate.value - estimate.value
        return replace(moved, others=[replace(one, value=one.value + shift) for one in self.others])


def search(
    kind: type[Kind],
    runs: Sequence[Log],
    settings: Settings,
    search_options: SearchOptions,
    effort: Effort,
    lead_in: int | None = None,
) -> Candidate:
    """The likeliest model of one form, from the starts that its kind gives."""
    plant = kind.of(runs, settings, lead_in)
    multistart = Multistart(Refiner(plant.problem.trimmed(), plant), effort, plant.doubt)
    for batch in plant.starts(multistart, search_options):
        multistart.run_batch(batch)
    refiner, (best, *others) = plant.finalists(multistart)
    return Candidate(refiner, best, others)
