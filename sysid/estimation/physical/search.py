"""From equations and a log to their likeliest parameters. docs/equations.md tells it in words."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from sysid.estimation.physical.matching import matched
from sysid.estimation.physical.refiner import EquationRefiner
from sysid.estimation.physical.release import Release, release
from sysid.estimation.physical.starts import guessed, scattered, started
from sysid.estimation.refinement.refine import Estimate
from sysid.estimation.search.halving import TO_THE_END, price_of_correlations
from sysid.estimation.search.optima import SHARES, gain_of_correlations
from sysid.likelihood.residuals import rejected
from sysid.likelihood.simulation import cut_at_long_gaps

_ENOUGH_EQUATIONS = 2000, 50  # in all and for each parameter, to tell which optimum is the best
_ROUNDS = 3
_DESCENTS = 4  # from scattered starts in a round
_MATCHED, _FOLLOWED = 12, 2  # starts that move towards the free fit, and that descend from there
_STAGE, _STAGES = 10, 6  # iterations, after which a start that lags must be catching up
_LOOSE = 0.02  # nats: the tolerance of the search
_SAME = 0.5  # nats between two descents into one optimum
_FAR = 5.0  # the logarithm of a parameter over its natural size: a factor of 150
_FINALISTS, _WITHIN, _APART = 3, 6.0, 0.5  # the most; nats from the best; and of θ from each other
_CLEAR_OF_ZERO = 0.5  # of θ: a twentieth of a parameter's natural size
_TRIAL = 3  # iterations, in which correlations must earn half their price


@dataclass(frozen=True, eq=False)
class Found:
    refiner: EquationRefiner
    estimate: Estimate
    free: Release | None = None
    rivals: tuple[Estimate, ...] = ()  # other optima that are nearly as high


def search(whole: EquationRefiner, noise: str, guesses: Mapping[str, Mapping[str, float]]) -> Found:
    """`guesses` hold values for some of the parameters, under the name of the start."""
    least, for_each = _ENOUGH_EQUATIONS
    part = whole.on(whole.problem.portion(max(least, for_each * len(whole.plant.lower))))
    first = [guessed(part, name, known, noise) for name, known in guesses.items() if known]
    field = _Field(part)
    for start in _starts(field, noise, first):
        field.descend(start)
        if field.settled():
            break
    if not field.ends:
        return Found(whole, guessed(part, "search", {}, noise))

    lead, free = field.ends[0], None if part.is_exact(field.ends[0].parameters) else field.free()
    whole = whole.on(cut_at_long_gaps(whole.problem, part.dynamics(lead)).trimmed())
    finals = [_finished(whole, end) for end in field.distinct()]
    (whole, best), *others = sorted(finals, key=lambda final: _rank(*final))
    rivals = tuple(other for _, other in others)
    if free is None or whole.is_exact(best.parameters):
        return Found(whole, best, None, rivals)
    best = _with_correlations(whole, best)
    # The search's verdict was of a part of the log, and of an unfinished estimate.
    return Found(whole, best, release(whole, best) if free.clearly_better else free, rivals)


def _finished(whole: EquationRefiner, end: Estimate) -> tuple[EquationRefiner, Estimate]:
    """Only now do optima compare fairly: a prior that is too wide for a hidden state favours
    whichever hides it best."""
    own, at = whole.in_own_units(end.parameters)
    return own, own.maximum_likelihood(own.unrefined(end.start, at), TO_THE_END)


def _rank(refiner: EquationRefiner, end: Estimate) -> float:
    """A hidden state can change sign along with some parameters, which few would expect."""
    coordinates = refiner.plant.coordinates
    flipped = (end.theta < 0) & ~coordinates.scales & ~coordinates.offsets
    return end.value + _SAME / 2 * int(flipped.sum())


class _Field:
    """Where the descents so far have ended, best first."""

    def __init__(self, refiner: EquationRefiner) -> None:
        self.refiner = refiner
        self.ends: list[Estimate] = []
        self._released: tuple[Estimate, Release] | None = None

    def descend(self, runner: Estimate) -> None:
        lead = self.ends[0].value if self.ends else np.inf
        runner = self._keeping_signs(runner)
        for stage in range(_STAGES * (not runner.converged)):
            before, runner = runner, self.refiner.maximum_likelihood(runner, _STAGE, _LOOSE)
            gained = before.value - runner.value if stage else np.inf
            if runner.converged or not gained > max(runner.value - lead, _LOOSE):
                break
        if np.isfinite(runner.value):
            self.ends = sorted([*self.ends, runner], key=lambda end: _rank(self.refiner, end))

    def _keeping_signs(self, runner: Estimate) -> Estimate:
        """While the rest is wrong a rate is easily driven to zero, which cuts off the states
        behind it for good. In discrete time a coefficient's sign is anyone's guess."""
        plant, theta = self.refiner.plant, runner.theta
        if plant.binding.discrete:
            return runner
        signed = ~plant.coordinates.scales & ~plant.coordinates.offsets
        edge = np.clip(theta, -_CLEAR_OF_ZERO, _CLEAR_OF_ZERO)
        lower = np.where(signed & (theta > 0), np.maximum(plant.lower, edge), plant.lower)
        upper = np.where(signed & (theta < 0), np.minimum(plant.upper, edge), plant.upper)
        end = self.refiner.within(lower, upper).maximum_likelihood(runner, 2 * _STAGE, _LOOSE)
        return replace(end, converged=end.converged and not (signed & (end.theta == edge)).any())

    def settled(self) -> bool:
        """Enough descents agree, and neither the residuals nor the free model object."""
        if not self.ends:
            return False
        best, refiner = self.ends[0], self.refiner
        if refiner.is_exact(best.parameters):
            return True
        # Many starts lead to where a term has vanished, so their agreement there means less.
        far = np.abs(refiner.plant.coordinates.astray(best.theta)) > _FAR
        hidden = refiner.likelihood.n > len(refiner.plant.binding.measured)
        # With every state measured the free model has one optimum, and so vouches for the first.
        needed = _DESCENTS if far.any() else 1 + hidden
        return (
            self.votes() >= needed
            and not rejected(refiner.problem, refiner.likelihood.residuals(best.parameters))
            and not self.free().clearly_better
        )

    def votes(self) -> int:
        return sum(end.value < self.ends[0].value + _SAME for end in self.ends)

    def free(self) -> Release:
        if self._released is None or self._released[0].value > self.ends[0].value + _SAME:
            self._released = self.ends[0], release(self.refiner, self.ends[0])
        return self._released[1]

    def distinct(self) -> list[Estimate]:
        """The best ends of different optima."""
        kept: list[Estimate] = []
        for end in self.ends:
            apart = all(np.abs(end.theta - other.theta).max(initial=0) > _APART for other in kept)
            if apart and end.value < self.ends[0].value + _WITHIN:
                kept.append(end)
        return kept[:_FINALISTS]


def _starts(field: _Field, noise: str, first: list[Estimate]) -> Iterator[Estimate]:
    """Each depends on where the earlier ones ended."""
    refiner, rng = field.refiner, np.random.default_rng(0)
    plant, problem = refiner.plant, refiner.problem
    yield from first
    for attempt in range(_ROUNDS):
        pool = scattered(refiner, noise, rng, signed=bool(attempt % 2))
        yield from islice(pool, _DESCENTS)
        if field.ends and problem.m and len(plant.lower) and field.free().clearly_better:
            thetas = np.array([start.theta for start in [field.ends[0], *pool][:_MATCHED]])
            nearest = matched(plant, field.free().system, thetas, problem.step_in_run.max() + 1)
            for theta in nearest[:_FOLLOWED]:
                yield started(refiner, "free fit", theta, SHARES[noise], plant.units)
        if attempt and field.votes() > len(field.ends) / 2:
            return


def _with_correlations(refiner: EquationRefiner, best: Estimate) -> Estimate:
    """Lets the disturbances act on several states, if that is stated or if the BIC prefers it."""
    problem, at, n = refiner.problem, best.parameters, refiner.likelihood.n
    if n == 1 or not at.q.any() or problem.process_covariance == "diagonal":
        return best
    freed = replace(best, parameters=at.correlated())
    if problem.process_covariance == "full":
        return refiner.maximum_likelihood(freed, TO_THE_END)
    price = price_of_correlations(problem, n)
    if not gain_of_correlations(refiner.likelihood, at) > price / 2:
        return best
    freed = refiner.maximum_likelihood(freed, _TRIAL, price / 20)
    if freed.value < best.value - price / 2:
        freed = refiner.maximum_likelihood(freed, TO_THE_END)
    return freed if freed.value < best.value - price else best
