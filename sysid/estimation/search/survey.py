"""Least squares from start after start: it finds an exact fit, or brings noisy starts closer."""

from collections.abc import Iterator
from dataclasses import dataclass

from sysid.estimation.refinement.refine import CLEAN, Estimate, Refiner
from sysid.estimation.starts.origins import Start
from sysid.posing.problem import Problem
from sysid.relaxation.arrow.iterative import LARGE_BORDER

_LEAST_EQUATIONS = 2  # for each entry of θ; one more where conjugate gradients make them cheap
_MOST_EQUATIONS = 4000  # more change the minima too little to matter
_WORK = 2e8  # equations × entries², which is a Newton step's cost: about 20 ms
_MOST_ROWS = 8000  # however few samples they hold, since each row costs time too
_VOTES = 3  # one fewer for a large model, whose starts are dear
_SCATTERED_MINIMA = 3  # that go on to the likelihood, where they are not all one
_SAME_RESIDUAL = 0.01  # relative


@dataclass(frozen=True, eq=False)
class Survey:
    tried: list[Start]
    minima: list[Estimate]  # best first
    scattered: bool  # the first starts disagreed, which is a sign of several optima

    @property
    def exact(self) -> bool:
        return self.minima[0].rms < CLEAN

    @property
    def entrants(self) -> list[Start]:
        """For the likelihood. Under noise least squares is biased and may lead a start astray, so
        twice as many starts run as they were."""
        minima = [(found.start, found.theta) for found in self.minima]
        kept = _SCATTERED_MINIMA if self.scattered else 1
        return minima[:kept] + self.tried[: 2 * kept]


def survey_portion(problem: Problem) -> Problem:
    """The part for the rounds and the starts: all of a small log, and enough of a large one."""
    size, in_rows = problem.lower.size, problem.equations * _MOST_ROWS / len(problem.samples)
    wanted = min(_WORK / size**2, in_rows, _MOST_EQUATIONS)
    return problem.portion(int(max((_LEAST_EQUATIONS + (size > LARGE_BORDER)) * size, wanted)))


def survey(refiner: Refiner, starts: Iterator[Start]) -> Survey:
    """Until one fits exactly, or enough of them reach the least residual so far."""
    votes = _VOTES - refiner.large
    tried, minima = [], []
    for name, theta in starts:
        tried.append((name, theta))
        minima.append(refiner.least_squares(name, theta, patient=False))
        minima.sort(key=lambda found: found.rms)
        agreeing = sum(found.rms < (1 + _SAME_RESIDUAL) * minima[0].rms for found in minima)
        if minima[0].rms < CLEAN or agreeing >= votes:
            break
    return Survey(tried, minima, scattered=len(tried) > votes + 1)
