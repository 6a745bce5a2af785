"""Picking the best of many starts without refining all of them to the end."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from sysid.estimation.problem import Problem
from sysid.estimation.refinement.refine import CLEAN, Estimate, Refiner
from sysid.estimation.search.starts import Start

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
    agreed = False
    for name, theta in starts:
        tried.append((name, theta))
        found = refiner.least_squares(name, theta, iterations=80)
        if found.rms < CLEAN:
            return Survey(tried, [found], agreed=True)
        twin = next((known for known in votes if _same(known, found)), found)
        votes[twin] = votes.get(twin, 0) + 1
        agreed = votes[min(votes, key=lambda known: known.value)] >= _AGREEMENT
        if agreed and len(tried) >= _FEWEST_STARTS:
            break
    return Survey(tried, sorted(votes, key=lambda known: known.value), agreed)


def race(refiner: Refiner, field: list[Estimate]) -> Estimate:
    """Maximum likelihood in heats, each longer than the last and with fewer runners."""
    problem = refiner.problem
    for heat, (iterations, places) in enumerate(_HEATS):
        field = _ranked(problem, field)[:places]
        # Half a nat a sample is a misfit 1.6 times larger. The allowance shrinks as the heats go on.
        allowance = 20 + problem.equations * 2 / 4**heat
        field = [
            runner if runner.converged else refiner.maximum_likelihood(runner, iterations)
            for runner in field
            if not runner.value > field[0].value + allowance
        ]
    return field[0]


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
    """−log L, with handicaps for what must win clearly and not by chance.

    Correlated disturbances pay for their extra parameters as in the BIC. A model that oscillates
    unseen between the samples pays in proportion to the log, because so does its luck when the
    noise model is wrong.
    """
    extra = max(len(estimate.parameters.factor) - problem.n, 0)
    rows = np.flatnonzero(~problem.unknown.all(axis=1))
    gap = np.median(np.diff(rows)) if len(rows) > 1 else 1
    poles = np.linalg.eigvals(estimate.theta[:, : problem.n])
    unseen = (np.abs(np.angle(poles)) * gap > 1.01 * np.pi) & (np.abs(poles) > 0.5)
    handicap = extra * np.log(problem.equations + 1) / 2
    return estimate.value + handicap + (5 + 0.05 * problem.equations) * bool(unseen.any())


def _same(one: Estimate, other: Estimate) -> bool:
    close = np.abs(one.theta - other.theta).max() < 0.02 * max(1, np.abs(one.theta).max())
    return bool(close and abs(one.value - other.value) < 0.5)
