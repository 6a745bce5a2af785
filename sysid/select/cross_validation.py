"""Choosing on blocks of the log that were not fitted, where the likelihood is no guide.

The likelihood rewards whatever predicts the next sample. When no model of the class is true, that
may spend a pole on a slow disturbance at the cost of the response to the inputs. A fit with sensor
noise alone has the opposite fault: it chases the disturbances. Neither shows on the rows fitted.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sysid.common.checks import Array
from sysid.common.pace import announce, go_on
from sysid.common.policy import POLICY
from sysid.common.threads import side_by_side
from sysid.kernel.simulation import best_simulation, fit_percent, readings
from sysid.model.modes import integrates, spectral_radius
from sysid.select.candidate import Candidate
from sysid.select.compare import logger

_FOLDS = 3
_REFIT = 20  # iterations, from the optimum of the whole log


@dataclass(frozen=True, eq=False)
class CrossValidation:
    ml_fit: Candidate
    winner: Candidate
    scores: Mapping[Candidate, float]  # held out, in percent, of those that were worth testing
    simulated: bool = True  # or else a free simulation cannot judge, and predictions are scored

    @property
    def overruled(self) -> bool:
        return self.winner is not self.ml_fit


@dataclass(frozen=True, eq=False)
class CrossValidator:
    """Of rivals to the likeliest candidate, whose error is divided by its `handicap`."""

    ml_fit: Candidate
    handicap: float = 1.0
    simulated: bool = True

    def cross_validation(
        self, alternatives: Sequence[Candidate], shown: Sequence[Candidate] = ()
    ) -> CrossValidation:
        """Of those that do well enough, the simplest that is about as good as the best. Some
        others may be scored just to be `shown`."""
        ml_fit, fits, errors = self.ml_fit, {}, {}

        def test(*untested: Candidate) -> None:
            new = [one for one in dict.fromkeys([ml_fit, *untested]) if one not in fits]
            for one, fit in zip(new, side_by_side(self._held_out, new), strict=True):
                fits[one] = fit
                logger.info("%s: scores %.1f%% on rows that it had not seen", one.name, fit)
            errors[ml_fit] = (100 - fits[ml_fit]) / self.handicap

        # What a richer form adds to this is only the pattern of the rounding.
        if rounded := [one for one in alternatives if one.size < ml_fit.size and one.rounded]:
            test(*shown, simplest := min(rounded, key=lambda one: (one.size, one.bic)))
            return CrossValidation(ml_fit, simplest, fits, self.simulated)
        if shown:
            test(*shown)
        for one, seen in self.promising(alternatives).items():
            if (
                POLICY.clear_error_ratio * (100 - seen) < min(errors.values(), default=np.inf)
                and go_on()
            ):
                test(one)
                if 100 - fits[one] < min(self._needed(one) * errors[ml_fit], 100):
                    errors[one] = 100 - fits[one]
        close = [
            one for one in errors if POLICY.clear_error_ratio * errors[one] <= min(errors.values())
        ]
        winner = min(
            close,
            key=lambda one: (one.size, one is not ml_fit, errors[one]),
            default=ml_fit,
        )
        return CrossValidation(ml_fit, winner, fits, self.simulated)

    def promising(self, alternatives: Sequence[Candidate]) -> dict[Candidate, float]:
        """The rivals that could win, with their fits to their own rows, best first. A model hardly
        does better on new rows than on those."""
        for one in (barred := [one for one in alternatives if _chases_drift(one, self.ml_fit)]):
            logger.info("%s: has only fitted a trend", one.name)
        if not (alternatives := [one for one in alternatives if one not in barred]):
            return {}
        ours, *theirs = side_by_side(self._fit, [self.ml_fit, *alternatives])
        ranked = sorted(zip(alternatives, theirs, strict=True), key=lambda pair: -pair[1])
        error = (100 - ours) / self.handicap
        for one, fit in ranked:
            logger.info("%s: scores %.1f%% on its own rows, against %.1f%%", one.name, fit, ours)
        return {
            one: fit
            for one, fit in ranked
            if fit > 0 and (one.size < self.ml_fit.size or 100 - fit < self._needed(one) * error)
        }

    def _needed(self, alternative: Candidate) -> float:
        """The share of the likeliest's error that it must get below. A richer form has to earn
        its place if it is wrong anyway, or if all that it adds is the colour of the noise."""
        ml_fit = self.ml_fit
        if alternative.size >= ml_fit.size:
            return POLICY.clear_error_ratio if ml_fit.rejected else POLICY.decisive_error_ratio
        grown = replace(alternative.settings, hidden=ml_fit.settings.hidden) == ml_fit.settings
        doubted = ml_fit.rejected or (grown and not alternative.symptoms.driven)
        return (
            1 / POLICY.clear_error_ratio if doubted and self.simulated else POLICY.clear_error_ratio
        )

    def _held_out(self, candidate: Candidate) -> float:
        announce("testing on rows that were not fitted")
        return self._fit(candidate, held_out=True)

    def _fit(self, candidate: Candidate, *, held_out: bool = False) -> float:
        """The percent fit to each third of the log, if `held_out` after refitting to the other two.
        A simulation starts from its first samples, or a slow mode could soak up a disturbance."""
        problem, refiner, estimate = candidate.problem, candidate.refiner, candidate.estimate
        counted = np.cumsum((~problem.unknown).sum(axis=1))
        folds = np.maximum(counted - 1, 0) * _FOLDS // counted[-1]
        samples = problem.samples[:, : problem.sensors]

        def estimated(fold: int) -> Array:
            others = refiner.on(problem.rows(folds != fold).trimmed()) if held_out else None
            at = (
                others.maximum_likelihood(estimate, _REFIT, rough=True) if others else estimate
            ).parameters
            if not self.simulated:
                misses = refiner.likelihood.filter(at).innovations
                return (samples - refiner.likelihood.sensing.by_sensor(misses))[folds == fold]
            likelihood = refiner.on(problem.rows(folds == fold)).likelihood
            system, data = likelihood.system(at), likelihood.data
            states = best_simulation(system, data, anchored=True)
            return likelihood.sensing.by_sensor(readings(system, data, states))

        estimates = np.vstack(side_by_side(estimated, np.unique(folds)))
        scored = (samples == samples) & (self.simulated | problem.informed(problem.n))
        fits = fit_percent(samples, estimates, scored)
        return float(np.mean(fits[~np.isnan(fits)])) if not np.isnan(fits).all() else -np.inf


def _chases_drift(alternative: Candidate, ml_fit: Candidate) -> bool:
    """Whether the rival has a mode that outlasts the log, or grows, and the likeliest has none so
    slow. That fits a trend well inside the log, where every test lies, and runs off beyond it."""
    lasting = integrates(alternative.problem, alternative.A) and not integrates(
        alternative.problem, ml_fit.A
    )
    return lasting or spectral_radius(alternative.A) > 1 > spectral_radius(ml_fit.A)
