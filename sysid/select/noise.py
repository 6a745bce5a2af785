"""The form of the noise: whether disturbances act on several states, or whether there are any."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sysid.common.policy import ONE_ERROR, POLICY
from sysid.common.threads import side_by_side
from sysid.data.log import Log
from sysid.likelihood.modes import integrates, runs_away
from sysid.likelihood.parameters import CLEAN
from sysid.optimise.multistart import Effort
from sysid.plants.kind import Account, Brief
from sysid.select.candidate import Candidate, search
from sysid.select.compare import compare, surcharge
from sysid.select.contest import Contest, Judge

_TRIAL = 16  # iterations
_BLOCKS = 40  # whose scatter measures a score's own noise
_MOST_RIVALS = 3


def with_correlations(best: Candidate, account: Account) -> Candidate:
    """Lets its disturbances act on several states, if that is stated or if it wins."""
    problem, at = best.problem, best.estimate.parameters
    if len(at.q) == 1 or not at.q.any() or problem.process_covariance == "diagonal":
        return best
    if best.estimate.correlated:
        return best
    # An oscillation between the samples can mix independent disturbances into correlated ones.
    if (twin := best.plant.twin(problem, at.theta)) is not None and not best.refiner.large:
        at = replace(at, theta=twin)
    freed = replace(best, estimate=best.refiner.unrefined(best.estimate.start, at.correlated()))
    if problem.process_covariance == "full":
        return freed.refined()
    if problem.equations <= POLICY.spare * freed.unknowns or best.exact:
        return best
    # Correlations gain slowly, so only half of their price is asked on the way.
    price = sum(
        sign * (one.bic - 2 * one.value + surcharge(one)) for sign, one in ((1, freed), (-1, best))
    )
    doubtful = best.plant.black_box and (account.scattered or best.rejected)
    if not (2 * _expected_gain(best) > price / 2 or (doubtful and not best.refiner.large)):
        return best
    freed = freed.refined(_TRIAL)
    hopeful = twin is not None or 2 * (best.value - freed.value) > price / 2
    freed = freed.refined() if hopeful else freed
    ours, theirs = (best.plant.doubt(problem, one.estimate) for one in (best, freed))
    winner, loser = (freed, best) if compare(best, freed) > 2 * (theirs - ours) else (best, freed)
    return replace(winner, others=[loser.estimate, *best.others]) if doubtful else winner


def _expected_gain(best: Candidate) -> float:
    """The nats that Rao's score test expects from freeing Q's entries off the diagonal."""
    smoothed, n = best.refiner.likelihood.smooth(best.estimate.parameters), len(best.A)
    blocks = np.array_split(smoothed.state_scores[~best.problem.first, :n], _BLOCKS)
    spread = _BLOCKS * np.var([v.T @ v / 2 for v in blocks], axis=0, ddof=1)
    return float(np.nansum(np.triu(smoothed.gradient.Q[:n, :n] ** 2 / spread, 1)) / 2)


def best_simulator(
    likeliest: Candidate, runs: Sequence[Log], effort: Effort, account: Account, *, twin: bool
) -> Contest:
    """Where the form may be wrong, other optima and its `twin` with sensor noise alone may
    simulate better. A plant under control has no such contest."""
    plant, problem, settings = likeliest.plant, likeliest.problem, likeliest.settings
    summing = integrates(problem, likeliest.A, CLEAN)  # whose simulation piles up any bias
    astray = bool(problem.m and plant.bent and not summing and likeliest.strays)
    doubtful = plant.black_box and problem.m and (account.scattered or likeliest.rejected)
    if not (doubtful or astray) or settings.law or runs_away(problem, likeliest.A):
        return Contest(likeliest, likeliest, {})
    close = likeliest.estimate.value + POLICY.sigmas * POLICY.unseen_luck * problem.equations
    owed = plant.doubt(problem, likeliest.estimate)
    others = [k for k in likeliest.others if k.value < close and plant.doubt(problem, k) <= owed]
    rivals = [Candidate(likeliest.refiner, one) for one in others]
    if (
        twin
        and (likeliest.rejected or astray)
        and (settings.noise, settings.process_covariance) == ("both", "auto")
    ):
        brief = Brief([(plant, likeliest.estimate)], afresh=astray, also=account.tried)
        alone = replace(settings, noise="measurement")
        rivals.insert(0, other := search(type(plant), runs, alone, brief, effort))
        if other.value < likeliest.value - ONE_ERROR:  # which its own form includes
            brief = Brief([(other.plant, other.estimate)], afresh=False)
            anew = search(type(plant), runs, settings, brief, effort)
            likeliest = anew if compare(likeliest, anew) > 0 else likeliest
    judge = Judge(likeliest)
    rivals = side_by_side(Candidate.refined, list(judge.promising(rivals))[:_MOST_RIVALS])
    return judge.contest([one for one in rivals if one.estimate.converged])
