"""Choosing by free simulation of rows that were not fitted, where the likelihood is no guide.

The likelihood rewards whatever predicts the next sample. When no model of the class is true, that
may spend a pole on a slow disturbance at the cost of the response to the inputs. A fit with sensor
noise alone has the opposite fault: it chases the disturbances. Neither shows on the rows fitted.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sysid.common.checks import Array
from sysid.common.policy import POLICY
from sysid.common.threads import side_by_side
from sysid.kernel.simulation import best_simulation, fit_percent, readings
from sysid.likelihood.modes import integrates, spectral_radius
from sysid.select.candidate import Candidate
from sysid.select.compare import logger

_FOLDS = 3
_REFIT = 20  # iterations, from the optimum of the whole log


@dataclass(frozen=True, eq=False)
class Contest:
    likeliest: Candidate
    winner: Candidate
    fits: Mapping[Candidate, float]  # held out, in percent, of those that were worth testing


def by_simulation(
    likeliest: Candidate, rivals: Sequence[Candidate], *, handicap: float = 1.0
) -> Contest:
    """The simplest of those that simulate about as well as the best, and among equals the
    likeliest. Its error is divided by its `handicap`."""
    margin, fits, errors = _margin(likeliest), {}, {}

    def test(one: Candidate) -> None:
        fits[one] = _fit(one, held_out=True)
        errors[one] = (100 - fits[one]) / (handicap if one is likeliest else 1)
        logger.info("%s: simulates rows that it had not seen at %.1f%%", one.name, fits[one])

    for one, seen in promising(likeliest, rivals, handicap).items():
        if margin * (100 - seen) < min(errors.values(), default=np.inf):
            side_by_side(test, [one] if fits else [likeliest, one])
    least = min(errors.values(), default=100)
    close = [one for one in (likeliest, *rivals) if margin * errors.get(one, np.inf) <= least < 100]
    winner = min(
        close, key=lambda one: (one.size, one is not likeliest, errors[one]), default=likeliest
    )
    return Contest(
        likeliest, winner, {one: fits[one] for one in (likeliest, *rivals) if one in fits}
    )


def promising(
    likeliest: Candidate, rivals: Sequence[Candidate], handicap: float = 1.0
) -> dict[Candidate, float]:
    """The rivals that could win, with their fits to their own rows, best first. A model hardly
    simulates new rows better than those."""
    rivals = [one for one in rivals if not _chases_drift(one, likeliest)]
    ours, *theirs = side_by_side(lambda one: _fit(one, held_out=False), [likeliest, *rivals])
    enough = 100 - _margin(likeliest) * (100 - ours) / handicap
    ranked = sorted(zip(rivals, theirs, strict=True), key=lambda pair: -pair[1])
    return {one: fit for one, fit in ranked if fit > max(enough * (one.size >= likeliest.size), 0)}


def _margin(likeliest: Candidate) -> float:
    return POLICY.clearly if likeliest.rejected else POLICY.grossly


def _chases_drift(rival: Candidate, likeliest: Candidate) -> bool:
    """Whether the rival has a mode that outlasts the log, or grows, and the likeliest has none so
    slow. That fits a trend well inside the log, where every test lies, and runs off beyond it."""
    lasting = integrates(rival.problem, rival.A) and not integrates(rival.problem, likeliest.A)
    return lasting or spectral_radius(rival.A) > 1 > spectral_radius(likeliest.A)


def _fit(candidate: Candidate, *, held_out: bool) -> float:
    """The percent fit when each third of the log is simulated, if `held_out` after refitting to the
    other two. It starts from its first samples, or a slow mode could soak up a disturbance here."""
    problem, refiner, estimate = candidate.problem, candidate.refiner, candidate.estimate
    counted = np.cumsum((~problem.unknown).sum(axis=1))
    folds = np.maximum(counted - 1, 0) * _FOLDS // counted[-1]

    def simulated(fold: int) -> Array:
        others = refiner.on(problem.rows(folds != fold).trimmed()) if held_out else None
        at = (
            others.maximum_likelihood(estimate, _REFIT, rough=True) if others else estimate
        ).parameters
        likelihood = refiner.on(problem.rows(folds == fold)).likelihood
        system, data = likelihood.system(at), likelihood.data
        states = best_simulation(system, data, anchored=True)
        return likelihood.sensing.by_sensor(readings(system, data, states))

    samples = problem.samples[:, : problem.sensors]
    fits = fit_percent(
        samples, np.vstack(side_by_side(simulated, np.unique(folds))), samples == samples
    )
    return float(np.mean(fits[~np.isnan(fits)])) if not np.isnan(fits).all() else -np.inf
