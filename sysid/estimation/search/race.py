"""Picking the best of many starts without refining all of them to the end."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from sysid.estimation.refinement.refine import CLEAN, Estimate, Refiner
from sysid.estimation.search.slow_twin import folded
from sysid.estimation.starts.origins import Start
from sysid.posing.problem import Problem

_AGREEMENT = 3  # starts that must reach the best minimum before the search trusts it
_FEWEST_STARTS = 4
_HEATS = ((4, 8), (16, 4), (60, 2), (300, 1))  # iterations, and how many estimates run them
_TIE = 0.05  # nats; the earlier start keeps the lead, so that rounding does not pick the winner


@dataclass(frozen=True, eq=False)
class Survey:
    tried: list[Start]
    minima: list[Estimate]  # the distinct ones, best first
    agreed: bool


def survey(refiner: Refiner, starts: Iterable[Start]) -> Survey:
    """Least squares from each start, until one fits exactly or enough agree on the best minimum."""
    tried: list[Start] = []
    votes: dict[Estimate, int] = {}
    for name, theta in starts:
        tried.append((name, theta))
        found = refiner.least_squares(name, theta, iterations=80)
        if found.rms < CLEAN:
            return Survey(tried, [found], agreed=True)
        twin = next((known for known in votes if _same(known, found)), found)
        votes[twin] = votes.get(twin, 0) + 1
        best, *others = sorted(votes, key=lambda known: known.value)
        # The modes come from a global search, so a clear win of theirs needs no seconding.
        clear = best.start == "modes" and all(other.rms > 2 * best.rms for other in others)
        if len(tried) >= _FEWEST_STARTS and (clear or votes[best] >= _AGREEMENT):
            return Survey(tried, [best, *others], agreed=True)
    return Survey(tried, [best, *others], agreed=False)


def race(refiner: Refiner, field: list[Estimate], *, narrow: bool) -> list[Estimate]:
    """Maximum likelihood in heats, each longer than the last and with fewer runners.

    Gives the winner, then the others that ran, as far as they got.
    """
    problem = refiner.problem
    dropped: list[Estimate] = []
    for heat, (iterations, places) in enumerate(_HEATS):
        ranked = _ranked(problem, field)
        # Two nats a sample is a misfit seven times larger. The allowance shrinks with each heat.
        worst = ranked[0].value + 20 + problem.equations * 2 / 4**heat
        going = [
            runner
            for runner in ranked[: max(places // 4, 1) if narrow else places]
            if not runner.value > worst
        ]
        dropped += [runner for runner in ranked if heat and runner not in going]
        field = [
            runner if runner.converged else refiner.maximum_likelihood(runner, iterations)
            for runner in going
        ]
    return field + dropped


def _ranked(problem: Problem, field: list[Estimate]) -> list[Estimate]:
    """Best first, without twins."""
    scores = {runner: score(problem, runner) for runner in field}
    ranked: list[Estimate] = []
    while field:
        best = min(scores[runner] for runner in field)
        leader = next(runner for runner in field if not scores[runner] > best + _TIE)
        ranked.append(leader)
        field = [runner for runner in field if runner is not leader and not _same(runner, leader)]
    return ranked


def score(problem: Problem, estimate: Estimate) -> float:
    return estimate.value + handicap(problem, estimate)


def handicap(problem: Problem, estimate: Estimate) -> float:
    """Nats against what must win clearly and not by chance.

    Correlated disturbances pay for their extra parameters as in the BIC. A model that oscillates
    unseen between the samples pays in proportion to the log, because so does its luck when the
    noise model is wrong.
    """
    extra = max(len(estimate.parameters.factor) - problem.n, 0)
    unseen = folded(problem, estimate.theta) is not None
    return extra * np.log(problem.equations + 1) / 2 + (5 + 0.05 * problem.equations) * unseen


def _same(one: Estimate, other: Estimate) -> bool:
    close = np.abs(one.theta - other.theta).max() < 0.02 * max(1, np.abs(one.theta).max())
    return bool(close and abs(one.value - other.value) < 0.5)
