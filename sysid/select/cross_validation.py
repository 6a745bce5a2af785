"""Cross-validation: choosing on blocks of the log that were not fitted.

The likelihood rewards whatever predicts the next sample. When no model of the class is true, that
may spend a pole on a slow disturbance at the cost of the response to the inputs. An output-error
fit has the opposite fault: it chases the disturbances. Neither shows on the rows that were fitted.

A score is a percent fit, and an error is 100 less the score.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.common.pace import announce, go_on
from sysid.common.policy import POLICY
from sysid.common.threads import side_by_side
from sysid.kernel.simulation import best_simulation, fit_percent, readings
from sysid.model.modes import integrates, spectral_radius
from sysid.model.parameters import Parameters
from sysid.model.sensors import averaged
from sysid.select.candidate import Candidate
from sysid.select.compare import logger

_FOLDS = 3
_REFIT_ITERATIONS = 4  # from the optimum of the whole log


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The outcome: whether the maximum-likelihood fit held, or an alternative took its place."""

    ml_fit: Candidate
    winner: Candidate
    scores: Mapping[Candidate, float]  # held out, of those that were worth testing
    simulated: bool = True  # or else a free simulation cannot judge, and predictions are scored

    @classmethod
    def skipped(cls, ml_fit: Candidate) -> "CrossValidation":
        return cls(ml_fit, ml_fit, {})

    @property
    def overruled(self) -> bool:
        return self.winner is not self.ml_fit


@dataclass(frozen=True, eq=False)
class CrossValidator:
    """Tests alternatives to the maximum-likelihood fit, whose error is divided by `handicap`."""

    ml_fit: Candidate
    handicap: float = 1.0
    simulated: bool = True

    def choose(self, alternatives: Sequence[Candidate], *, always: bool = False) -> CrossValidation:
        """Of those that do well enough, the simplest that is about as good as the best wins. The
        maximum-likelihood fit is `always` scored, or else only if it has to be."""
        ml_fit = self.ml_fit
        scores: dict[Candidate, float] = {}
        errors: dict[Candidate, float] = {}  # of those that may win

        def test(*candidates: Candidate) -> None:
            untested = [new for new in dict.fromkeys([ml_fit, *candidates]) if new not in scores]
            results = side_by_side(self._held_out_score, untested)
            for candidate, score in zip(untested, results, strict=True):
                scores[candidate] = score
                logger.info("%s: scores %.1f%% in cross-validation", candidate.name, score)
            errors[ml_fit] = (100 - scores[ml_fit]) / self.handicap

        simplest = self._simplest_within_rounding(alternatives)
        if simplest:
            test(simplest)
            return CrossValidation(ml_fit, simplest, scores, self.simulated)

        if always:
            test()
        for alternative, training_score in self.promising(alternatives, scores.get(ml_fit)).items():
            least_error = min(errors.values(), default=np.inf)
            if POLICY.clear_error_ratio * (100 - training_score) < least_error and go_on():
                test(alternative)
                error = 100 - scores[alternative]
                if error < min(self._needed_ratio(alternative) * errors[ml_fit], 100):
                    errors[alternative] = error
        return CrossValidation(ml_fit, self._winner(errors), scores, self.simulated)

    def promising(
        self, alternatives: Sequence[Candidate], held_out_score: float | None = None
    ) -> dict[Candidate, float]:
        """The alternatives that could win, with their scores on the rows fitted, best first. A
        model hardly does better on new rows than on those. They must beat the maximum-likelihood
        fit's `held_out_score`, or until that is known its score on those rows."""
        allowed = []
        for alternative in alternatives:
            if _fits_a_trend(alternative, self.ml_fit):
                logger.info("%s: has only fitted a trend", alternative.name)
            else:
                allowed.append(alternative)
        if not allowed:
            return {}

        ml_score, *scores = side_by_side(self._score, [self.ml_fit, *allowed])
        if held_out_score is not None:
            ml_score = held_out_score
        ml_error = (100 - ml_score) / self.handicap
        promising = {}
        for candidate, score in sorted(zip(allowed, scores, strict=True), key=lambda p: -p[1]):
            logger.info(
                "%s: scores %.1f%% on its own rows, against %.1f%%", candidate.name, score, ml_score
            )
            simpler = candidate.size < self.ml_fit.size
            if score > 0 and (simpler or 100 - score < self._needed_ratio(candidate) * ml_error):
                promising[candidate] = score
        return promising

    def _simplest_within_rounding(self, alternatives: Sequence[Candidate]) -> Candidate | None:
        """What a richer structure adds to such a model is only the pattern of the rounding."""
        enough = [
            candidate
            for candidate in alternatives
            if candidate.size < self.ml_fit.size and candidate.leaves_only_rounding
        ]
        return min(enough, key=lambda candidate: (candidate.size, candidate.bic), default=None)

    def _winner(self, errors: Mapping[Candidate, float]) -> Candidate:
        def preference(candidate: Candidate) -> tuple[int, bool, float]:
            return candidate.size, candidate is not self.ml_fit, errors[candidate]

        tied = [
            candidate
            for candidate, error in errors.items()
            if POLICY.clear_error_ratio * error <= min(errors.values())
        ]
        return min(tied, key=preference, default=self.ml_fit)

    def _needed_ratio(self, alternative: Candidate) -> float:
        """The share of the maximum-likelihood fit's error that an alternative must get below."""
        ml_fit = self.ml_fit
        if alternative.size >= ml_fit.size:
            return POLICY.clear_error_ratio if ml_fit.rejected else POLICY.decisive_error_ratio

        # The richer structure has to earn its place if it is wrong anyway, or if all that its
        # states add is the colour of the noise.
        at_same_order = replace(alternative.settings, hidden=ml_fit.settings.hidden)
        only_more_states = at_same_order == ml_fit.settings
        must_earn = ml_fit.rejected or (only_more_states and not alternative.symptoms.input_effect)
        if must_earn and self.simulated:
            return 1 / POLICY.clear_error_ratio
        return POLICY.clear_error_ratio

    def _held_out_score(self, candidate: Candidate) -> float:
        announce("cross-validating")
        return self._score(candidate, held_out=True)

    def _score(self, candidate: Candidate, *, held_out: bool = False) -> float:
        """The percent fit to each fold of the log; if `held_out`, after refitting to the others."""
        problem = candidate.problem
        samples = problem.samples[:, : problem.sensors]
        samples_so_far = np.cumsum((~problem.unknown).sum(axis=1))
        fold_of = np.maximum(samples_so_far - 1, 0) * _FOLDS // samples_so_far[-1]

        def outputs_in(fold: int) -> Array:
            rows = fold_of == fold
            at = _refitted(candidate, ~rows) if held_out else candidate.estimate.parameters
            if self.simulated:
                return _simulation(candidate, at, rows)
            likelihood = candidate.refiner.likelihood
            innovations = likelihood.sensing.by_sensor(likelihood.filter(at).innovations)
            return (samples - innovations)[rows]

        outputs = np.vstack(side_by_side(outputs_in, np.unique(fold_of)))
        scored = ~np.isnan(samples)
        if not self.simulated:
            scored &= problem.informed(problem.n)
        scores = fit_percent(samples, outputs, scored)
        scores = scores[~np.isnan(scores)]
        return float(np.mean(scores)) if len(scores) else -np.inf


def _refitted(candidate: Candidate, rows: Mask) -> Parameters:
    refiner = candidate.refiner.on(candidate.problem.rows(rows).trimmed())
    return refiner.maximum_likelihood(candidate.estimate, _REFIT_ITERATIONS, rough=True).parameters


def _simulation(candidate: Candidate, at: Parameters, rows: Mask) -> Array:
    """From the first samples of these rows, or a slow mode could soak up a disturbance."""
    likelihood = candidate.refiner.on(candidate.problem.rows(rows)).likelihood
    system, data = likelihood.system(at), likelihood.data
    states = best_simulation(system, data, anchored=True)
    problem = likelihood.problem
    return averaged(problem, readings(system, data, states)[:, : problem.sensors])


def _fits_a_trend(alternative: Candidate, ml_fit: Candidate) -> bool:
    """Whether only the alternative has a mode that outlasts the log, or one that grows. That fits
    a trend well inside the log, where every test lies, and runs off beyond it."""
    problem = alternative.problem
    if integrates(problem, alternative.A) and not integrates(problem, ml_fit.A):
        return True
    return spectral_radius(alternative.A) > 1 > spectral_radius(ml_fit.A)
