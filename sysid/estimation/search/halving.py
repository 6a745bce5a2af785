"""Successive halving: the likeliest of many starts, without refining all of them to the end."""

import numpy as np

from sysid.estimation.refinement.refine import Estimate, Refiner
from sysid.estimation.search.slow_twin import slow_twin
from sysid.posing.problem import Problem

_ITERATIONS = (4, 16, 64)  # of each stage, after which the better half goes on
TO_THE_END = 300
# Nats behind the leader that no runner makes up. Two a sample is a misfit seven times larger, and
# the allowance shrinks as the stages lengthen.
_BEHIND, _BEHIND_A_SAMPLE = 20.0, 2.0
_TIE = 0.05  # nats; the earlier start keeps the lead, so that rounding does not pick the winner
_SAME_THETA, _SAME_VALUE = 0.02, 0.5  # relative, and in nats: two descents into one optimum

# What an oscillation that falls between the samples must gain. When the noise model is wrong its
# luck grows with the log, and so does this.
_UNSEEN_NATS, _UNSEEN_NATS_A_SAMPLE = 5.0, 0.05


def halving(
    refiner: Refiner, field: list[Estimate], width: int, most: int = TO_THE_END
) -> list[Estimate]:
    """The best `width` of the field run the first stage. Gives the winner, and then the others as
    far as they got."""
    problem = refiner.problem
    dropped: list[Estimate] = []
    for stage, iterations in enumerate(_ITERATIONS):
        field = ranked(problem, field)
        hopeless = field[0].value + _BEHIND + _BEHIND_A_SAMPLE * problem.equations / 4**stage
        going = [one for one in field[: max(width >> stage, 1)] if not one.value > hopeless]
        dropped += [one for one in field if stage and one not in going]
        field = (
            going
            if len(going) == 1
            else [_advanced(refiner, one, min(iterations, most)) for one in going]
        )
    winner, *others = ranked(problem, field)
    return [_advanced(refiner, winner, most), *others, *dropped]


def _advanced(refiner: Refiner, runner: Estimate, iterations: int) -> Estimate:
    return runner if runner.converged else refiner.maximum_likelihood(runner, iterations)


def ranked(problem: Problem, field: list[Estimate]) -> list[Estimate]:
    """Best first, without twins."""
    scores = {runner: score(problem, runner) for runner in field}
    order: list[Estimate] = []
    while field:
        best = min(scores[runner] for runner in field)
        leader = next(runner for runner in field if not scores[runner] > best + _TIE)
        order.append(leader)
        field = [runner for runner in field if runner is not leader and not _same(runner, leader)]
    return order


def score(problem: Problem, estimate: Estimate) -> float:
    """−log L, plus nats against what must win clearly and not by chance."""
    unseen = slow_twin(problem, estimate.theta) is not None
    doubt = (_UNSEEN_NATS + _UNSEEN_NATS_A_SAMPLE * problem.equations) * unseen
    return (
        estimate.value
        + doubt
        + price_of_correlations(problem, problem.n) * bool(estimate.correlated)
    )


def price_of_correlations(problem: Problem, n: int) -> float:
    """Among the disturbances of n states, as in the BIC."""
    return n * (n - 1) / 2 * float(np.log(problem.equations + 1)) / 2


def _same(one: Estimate, other: Estimate) -> bool:
    close = np.abs(one.theta - other.theta).max() < _SAME_THETA * max(1, np.abs(one.theta).max())
    return bool(close and abs(one.value - other.value) < _SAME_VALUE)
