"""One model structure fitted to a log, and the multistart search that gives it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sysid.common.checks import Array
from sysid.common.policy import POLICY
from sysid.data.log import Log
from sysid.data.settings import Settings, flags_of
from sysid.diagnostics.changes import change_point
from sysid.diagnostics.feedback import open_loop, responding_inputs
from sysid.diagnostics.screening import least_step
from sysid.diagnostics.symptoms import Symptoms, symptoms
from sysid.estimate.multistart import Effort, Multistart
from sysid.estimate.refiner import TO_THE_END, Estimate, Refiner
from sysid.estimate.residuals import autocorrelation, rejected
from sysid.kernel.simulation import best_simulation, readings, simulate
from sysid.kernel.system import Observations
from sysid.kinds.kind import Kind, SearchOptions
from sysid.model.modes import cut_at_long_gaps
from sysid.model.parameters import CLEAN, NEARLY_CLEAN
from sysid.posing.problem import Problem

PLAIN = "the plain model"  # the name of the structure that has no flags

_ZERO_VARIANCE = 10  # times its floor, up to which a variance came out as zero
_MOST_TESTED = 20_000  # equations, in the test for a change of plant


@dataclass(frozen=True, eq=False)
class Candidate:
    """An estimate, with what comparing it to others and testing its residuals takes."""

    refiner: Refiner  # on the rows that were fitted
    estimate: Estimate
    others: Sequence[Estimate] = ()  # the other optima that the search met, best first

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
        """Its structure, as the flags that would ask for it."""
        words = [flags_of(self.settings)]
        if self.estimate.correlated:
            words.append("--process-covariance full")
        law = self.settings.law
        if law:
            words += [f"--feedback {self.plant.log.input_names[j]}" for j in law.inputs]
            parts = [part for part, present in vars(law).items() if present is True]
            if law.stand_in:
                parts.append(f"stand-in with {law.past} past values")
            words.append(f"({', '.join(parts) or 'static'})")
        return " ".join(filter(None, words)) or PLAIN

    @property
    def lead_in(self) -> int:
        """The first rows of each run, which a delay leaves without their inputs."""
        whole = self.plant.problem
        return int(whole.step_in_run[whole.lead_in].max(initial=-1)) + 1

    @cached_property
    def entries(self) -> int:
        """The free entries of θ, less those that only choose the hidden states' basis."""
        gauge = self.plant.gauge(self.estimate.theta)
        basis = 0 if gauge is None else gauge.shape[1]
        return int(np.sum(self.plant.free.ravel() & ~self.plant.table.incidental)) - basis

    @property
    def unknowns(self) -> int:
        """The entries, the controller's gains and the noises, but no variance that is zero."""
        at = self.estimate.parameters
        variances = np.concatenate(
            [at.r * self.problem.sensor_noise.free, at.Q.diagonal(), at.wander, at.dither]
        )
        noises = np.sum(variances > _ZERO_VARIANCE * at.floor)
        correlations = max(len(at.factor) - len(at.q), 0)
        loop = self.refiner.likelihood.loop
        gains = loop.free.sum() if loop else 0
        return int(self.entries + noises + correlations + gains)

    @property
    def size(self) -> int:
        """The complexity of the structure, as its user sees it. The noises do not count."""
        settings = self.settings
        levels = settings.baselines + 2 * settings.drift + len(settings.level_steps)
        return self.entries + len(settings.delay) + levels

    @property
    def prior_cost(self) -> float:
        """The nats that its large entries pay to the Cauchy prior."""
        return self.plant.table.prior_cost(self.estimate.theta)

    @property
    def value(self) -> float:
        """−log L in the log's units.

        It compares with that of any candidate on the same rows, since inputs that a controller
        sets count only for what the controller adds to their own past.
        """
        at = self.estimate.parameters
        if self.estimate.by_least_squares:  # with some noise, or L would be infinite
            scaled = self.refiner.likelihood.value(replace(at, q=np.maximum(at.q, CLEAN**2)))
        else:
            scaled = self.estimate.value - self.prior_cost

        counts, sites = self.problem.counts, self.problem.sites
        if sites is not None:  # a censored sample has a probability, which has no unit
            scaled = scaled - np.nansum(sites)
            counts = counts - np.isfinite(sites).sum(axis=0)
        change_of_units = counts @ np.log(self.plant.scaling.scale[: len(at.r)])
        return float(scaled - self._open_loop_bic / 2 + change_of_units)

    @cached_property
    def _open_loop_bic(self) -> float:
        law = self.problem.law
        return open_loop(self.problem, law.inputs).bic if law else 0.0

    @property
    def bic(self) -> float:
        return 2 * self.value + self.unknowns * float(np.log(self.problem.counts.sum()))

    @cached_property
    def exact(self) -> bool:
        """Whether each sensor's typical prediction is too sure for likelihoods to compare."""
        likelihood = self.refiner.likelihood
        filtered = likelihood.filter(self.estimate.parameters)
        for column in likelihood.sensing.by_sensor(filtered.variances).T:
            variances = column[~np.isnan(column)]
            if len(variances) and not np.median(variances) < NEARLY_CLEAN**2:
                return False
        return True

    @cached_property
    def residuals(self) -> Array:
        """The standardised innovations."""
        return self.refiner.residuals(self.estimate)

    @cached_property
    def response(self) -> Array:
        """What the inputs alone add to the sensors, in the log's units."""
        at, problem = self.estimate.parameters, self.problem
        system = self.plant.linear(at.theta, at.Q, at.r)
        drive = problem.drive.copy()
        if problem.offset:
            drive[:, -1] = 0
        fresh = problem.first[:, None].repeat(len(system.A), axis=1)
        data = Observations(drive, drive, fresh)
        states = simulate(system.contiguous(), data, np.zeros(fresh.shape))
        return readings(system, data, states) * self.plant.scaling.scale[: problem.sensors]

    @cached_property
    def rejected(self) -> bool:
        """Whether its residuals are clearly coloured, or clearly follow an input."""
        return rejected(self.problem, self.residuals)

    @cached_property
    def symptoms(self) -> Symptoms:
        problem, residuals = self.problem, self.residuals
        if problem.first.sum() > 1:  # whose first samples would test the prior, and not the model
            residuals = np.where(problem.informed(len(self.A)), residuals, np.nan)
        found = symptoms(problem, residuals, self.A, black_box=self.plant.black_box)
        return replace(found, suspicious=found.suspicious or self._explains_little)

    @property
    def _explains_little(self) -> bool:
        """Rare samples of a resonance can look like white noise, which passes every test."""
        likelihood, problem = self.refiner.likelihood, self.problem
        if not (problem.m and self.plant.black_box):
            return False
        innovations = likelihood.filter(self.estimate.parameters).innovations
        left = np.nanmean(likelihood.sensing.by_sensor(innovations) ** 2, axis=0)
        spread = np.nanvar(problem.samples[:, : problem.sensors], axis=0)
        return bool((left > POLICY.unexplained_variance * spread).all())

    @cached_property
    def change_point(self) -> int | None:
        """A row near which the plant clearly changed. Of a long log, only a part is tested."""
        part = self.refiner.on(self.problem.portion(_MOST_TESTED))
        if part.large:
            return None
        derivatives = self.estimate.derivatives if part is self.refiner else None
        derivatives = derivatives or part.likelihood.derivatives(self.estimate.parameters)
        row = change_point(part.likelihood, derivatives)
        if not row:
            return None
        return int(np.searchsorted(self.problem.row, part.problem.row[row - 1]))

    @cached_property
    def coarse(self) -> bool:
        """Whether the sensors' steps are larger than most of its innovations."""
        likelihood = self.refiner.likelihood
        innovations = likelihood.filter(self.estimate.parameters).innovations
        typical = np.nanmedian(np.abs(likelihood.sensing.by_sensor(innovations)), axis=0)
        return bool((typical < POLICY.rounding_rms * self._resolution).all())

    @cached_property
    def leaves_only_rounding(self) -> bool:
        """Whether each sensor's simulation error is no more than its rounding."""
        if not self.coarse:
            return False
        errors = self._simulation_errors
        # A difference of rounded values has twice the variance, and a correlation of −½ at lag 1.
        at_lag_one = np.nan_to_num(autocorrelation(errors)[0][0])
        share = 1 + np.clip(at_lag_one, -0.5, 0)
        rms = np.sqrt(share * np.nanmean(errors**2, axis=0))
        return bool((rms < POLICY.rounding_rms * self._resolution).all())

    @property
    def simulates_poorly(self) -> bool:
        """Whether the simulation error is well above the prediction error, and large enough to
        matter."""
        innovations = self.refiner.likelihood.filter(self.estimate.parameters).innovations
        simulation_rms = np.sqrt(np.nanmean(self._simulation_errors**2))
        prediction_rms = np.sqrt(np.nanmean(innovations**2))
        allowed = max(
            POLICY.simulation_error_ratio * prediction_rms, POLICY.negligible_simulation_error
        )
        return not simulation_rms < allowed  # which holds for NaN too

    @cached_property
    def _simulation_errors(self) -> Array:
        likelihood = self.refiner.likelihood
        system, data = likelihood.system(self.estimate.parameters), likelihood.data
        errors = data.y - readings(system, data, best_simulation(system, data))
        return likelihood.sensing.by_sensor(errors)

    @cached_property
    def _resolution(self) -> Array:
        sensors = self.problem.samples.T[: self.problem.sensors]
        return np.array([least_step(samples) for samples in sensors])

    def responding_inputs(self, least_lag: int = 0) -> list[int]:
        """The inputs that move with its residuals, from `least_lag` rows before on."""
        return responding_inputs(self.problem, self.residuals, least_lag)

    def refined(self, iterations: int = TO_THE_END) -> "Candidate":
        """After more iterations, unless it has converged."""
        if self.estimate.converged:
            return self
        return replace(self, estimate=self.refiner.maximum_likelihood(self.estimate, iterations))

    def finished(self) -> "Candidate":
        """At its optimum on every row that can be filtered, where a search may have seen a part."""
        whole = cut_at_long_gaps(self.plant.problem, self.A).trimmed()
        same_rows = np.array_equal(whole.row, self.problem.row)
        if same_rows and whole.equations == self.problem.equations:
            return self if self.estimate.by_least_squares else self.refined()

        refiner = self.refiner.on(whole)
        if self.estimate.by_least_squares:
            return Candidate(refiner, self.estimate, self.others)
        estimate = refiner.maximum_likelihood(replace(self.estimate, converged=False), TO_THE_END)
        return self.moved_to(refiner, estimate)

    def moved_to(self, refiner: Refiner, estimate: Estimate) -> "Candidate":
        """Refitted under another likelihood. The other optima stay as far behind as they were."""
        shift = estimate.value - self.estimate.value
        others = [replace(other, value=other.value + shift) for other in self.others]
        return Candidate(refiner, estimate, others)


def search(
    kind: type[Kind],
    runs: Sequence[Log],
    settings: Settings,
    options: SearchOptions,
    effort: Effort,
    lead_in: int | None = None,
    needed: Callable[[Candidate], float] | None = None,
) -> Candidate:
    """The maximum-likelihood fit of one model structure, from the starts that its kind gives.
    From any of them, `needed` gives the value that a descent must reach to be worth finishing."""
    plant = kind.of(runs, settings, lead_in).around(options)
    multistart = Multistart(Refiner(plant.problem.trimmed(), plant), effort, plant.penalty)
    for batch in plant.starts(multistart, options):
        if needed and batch:
            start = Candidate(multistart.refiner, min(batch, key=lambda start: start.value))
            multistart.effort = replace(effort, needed=needed(start))
        multistart.run_batch(batch)
    refiner, (best, *others) = plant.finalists(multistart)
    return Candidate(refiner, best, others)
