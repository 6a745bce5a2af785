"""Quick fits of one log under different settings, to compare forms of model by the BIC."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sysid.common.checks import Array
from sysid.data.log import Log
from sysid.data.settings import Settings, flags_of
from sysid.estimation.refinement.refine import NEARLY_CLEAN, Estimate, Refiner
from sysid.estimation.scaled import scaled_problem
from sysid.estimation.search.halving import halving
from sysid.estimation.search.optima import SHARES
from sysid.estimation.search.rivals import integrates
from sysid.estimation.starts.hidden import guesses
from sysid.estimation.starts.origins import Start
from sysid.estimation.starts.regression import interpolated, regress
from sysid.likelihood.parameters import Parameters
from sysid.likelihood.residuals import rejected
from sysid.likelihood.simulation import cut_at_long_gaps, run_forward
from sysid.posing.direct import as_inputs, unfold
from sysid.posing.problem import Problem
from sysid.posing.scaling import Scaling
from sysid.posing.steadying import steadied

_NEW_POLES = (0.95, 0.3)  # a slow state or a fast one, to add to a model that lacks one
_NEW_COUPLING = 0.1  # enough to leave the saddle where nothing depends on the new state
_CLEAR = 4.0  # the fall in the BIC that an addition needs: odds of 7 to 1
_CLEAR_MIMIC = 12.0  # more for a hidden state or drift, which can mimic simpler effects
_LEVEL_FOR_STATE = 60.0  # of the BIC, which a level pays for being free to take any path
_A_CYCLE = 8.0  # radians or time constants in a run, up to which a mode can pass for drift
_SAME_RESPONSE = 0.15  # relative
_AT_ITS_FLOOR = 10  # times the least variance


@dataclass(frozen=True, eq=False)
class Variant:
    settings: Settings
    lead_in: int
    refiner: Refiner
    estimate: Estimate
    scaling: Scaling  # which depends on the order

    @property
    def unknowns(self) -> int:
        """Without the hidden states' basis, and without variances that came out as zero."""
        at = self.estimate.parameters
        noises = np.count_nonzero(at.variances > _AT_ITS_FLOOR * at.floor) + len(at.factor)
        return int(self._entries + noises + len(self.settings.delay))

    @property
    def size(self) -> int:
        """How much the form asks its user to take in."""
        settings = self.settings
        effects = len(settings.delay) + settings.baselines + 2 * settings.drift
        return self._entries + effects

    @property
    def _entries(self) -> int:
        problem = self.refiner.problem
        return int(problem.free.sum() - problem.hidden * (problem.n + problem.offset))

    @cached_property
    def exact(self) -> bool:
        """Whether every sensor's typical prediction is right to rounding."""
        likelihood = self.refiner.likelihood
        variances = likelihood.sensing.by_sensor(
            likelihood.filter(self.estimate.parameters).variances
        )
        return all(np.median(S[S == S]) < NEARLY_CLEAN**2 for S in variances.T if (S == S).any())

    @property
    def value(self) -> float:
        """−log L in the log's units. It compares with that of a variant of the same lead-in."""
        counts = (~self.refiner.problem.unknown).sum(axis=0)
        return float(self.estimate.value + counts @ np.log(self.scaling.scale[: len(counts)]))

    @property
    def bic(self) -> float:
        samples = np.count_nonzero(~self.refiner.problem.unknown)
        return 2 * self.value + self.unknowns * float(np.log(samples))

    @cached_property
    def rejected(self) -> bool:
        residuals = self.refiner.likelihood.residuals(self.estimate.parameters)
        return rejected(self.refiner.problem, residuals)


@dataclass(frozen=True)
class Effort:
    equations: int  # of a long log
    width: int  # of the halving
    iterations: int


class Variants:
    """Each is fitted once, starting from a variant nearby and from regression."""

    def __init__(
        self, runs: Sequence[Log], effort: Effort, ticker: Callable[[str], Callable[[], None]]
    ) -> None:
        self.runs, self.effort, self._ticker = runs, effort, ticker
        self._fitted: dict[tuple, Variant] = {}

    def of(self, runs: Sequence[Log]) -> "Variants":
        return Variants(runs, self.effort, self._ticker)

    def fit(
        self,
        settings: Settings,
        near: Variant | None,
        *,
        also: Variant | None = None,
        lead_in: int = 0,
        afresh: bool = True,
    ) -> Variant:
        """Unless `afresh`, `near` and `also` are the only starts."""
        lead_in = max(lead_in, self.lead_in(settings))
        if (key := (flags_of(settings), lead_in)) not in self._fitted:
            self._fitted[key] = self._fit(
                settings, [one for one in (near, also) if one], lead_in, afresh
            )
        return self._fitted[key]

    def continued(self, variant: Variant, iterations: int) -> Variant:
        """Refined further, in place of what was kept of it."""
        if not variant.estimate.converged:
            estimate = variant.refiner.maximum_likelihood(variant.estimate, iterations)
            variant = replace(variant, estimate=estimate)
            self._fitted[flags_of(variant.settings), variant.lead_in] = variant
        return variant

    def gain(self, old: Variant, new: Variant) -> float:
        """The fall in the BIC, on the rows that both can use."""
        lead_in = max(old.lead_in, new.lead_in)
        old, new = (
            self.fit(one.settings, one, lead_in=lead_in, afresh=False) for one in (old, new)
        )
        return float(np.nan_to_num(old.bic - new.bic))

    def worth(self, old: Variant, new: Variant) -> float:
        """The gain beyond what it takes to prefer the larger form."""
        states, larger = new.settings.hidden - old.settings.hidden, np.sign(new.size - old.size)
        mimics = states or new.settings.drift - old.settings.drift
        forgiven = _drift_rebate(old, new) - _drift_rebate(new, old)
        return self.gain(old, new) + forgiven - (_CLEAR_MIMIC * mimics or _CLEAR * larger)

    def mimics(self, grown: Variant, levelled: Variant) -> bool:
        """Whether hidden states as slow as the log itself only stand in for baselines or drift.

        They do if they gain little over it, or if the inputs play no part in what they gain.
        """
        problem, theta = grown.refiner.problem, grown.estimate.theta
        if integrates(problem, theta) and self.gain(levelled, grown) < _LEVEL_FOR_STATE:
            return True
        if not integrates(problem, theta, _A_CYCLE):
            return False
        ours, theirs = _forced_response(grown, problem), _forced_response(levelled, problem)
        return bool(np.linalg.norm(ours - theirs) < _SAME_RESPONSE * np.linalg.norm(theirs))

    def lead_in(self, settings: Settings) -> int:
        return max([0, *(settings.delay.get(name, 0) for name in self.runs[0].input_names)])

    def _hastened(self, old: Settings, new: Settings) -> list[int]:
        """The inputs whose delay is shorter in the new form."""
        names = self.runs[0].input_names
        return [j for j, k in enumerate(names) if new.delay.get(k, 0) < old.delay.get(k, 0)]

    def _fit(self, settings: Settings, near: list[Variant], lead_in: int, afresh: bool) -> Variant:
        problem, scaling = scaled_problem(self.runs, settings, lead_in=lead_in)
        problem = problem.trimmed()
        if near:
            problem = cut_at_long_gaps(problem, near[0].estimate.theta).trimmed()
        on_step = self._ticker(f"trying {flags_of(settings) or 'the plain form'}")
        refiner = Refiner(problem.portion(self.effort.equations), on_step=on_step)
        problem, shares = refiner.problem, SHARES[settings.noise]
        if afresh and settings.drift:
            # A slow pole that already follows the drift would never hand it over.
            near = [
                one
                for one in near
                if one.settings.drift or not integrates(problem, one.estimate.theta, _A_CYCLE)
            ]
        starts: list[tuple[Start, Parameters | None]] = [
            (start, _same_noises(one, settings, refiner))
            for one in near
            for start in _adapted(one, problem, self._hastened(one.settings, settings))
        ]
        starts += [(start, None) for start in _regressions(problem)] if afresh or not near else []
        field = [
            refiner.unrefined(
                name,
                replace(noises, theta=theta)
                if noises
                else refiner.likelihood.with_noise(theta, *shares),
            )
            for (name, theta), noises in starts
        ]
        best = halving(refiner, field, self.effort.width, self.effort.iterations)[0]
        return Variant(settings, lead_in, refiner, best, scaling)


def _drift_rebate(plain: Variant, drifting: Variant) -> float:
    """What the levels paid in the BIC, if they replace an integrator.

    An integrator and the offset draw a ramp at no cost, but they ruin the gains. One that the
    inputs drive would have stayed beside the drift.
    """
    if plain.settings.drift or not drifting.settings.drift:
        return 0.0
    problem = plain.refiner.problem
    replaced = integrates(problem, plain.estimate.theta) and not integrates(
        problem, drifting.estimate.theta, _A_CYCLE
    )
    return _LEVEL_FOR_STATE * problem.sensors * replaced


def _forced_response(variant: Variant, problem: Problem) -> Array:
    """What the inputs of `problem` alone do to the sensors, from rest, in the log's units."""
    own, theta = variant.refiner.problem, variant.estimate.theta
    pushes = problem.drive[:, : own.m] @ theta[:, own.of_B].T * np.sqrt(problem.n / own.n)
    fresh = np.repeat(problem.first[:, None], own.n, axis=1)
    states = run_forward(np.array(theta[:, : own.n]), pushes, fresh, np.zeros(fresh.shape))
    return (states * variant.scaling.scale[: own.n])[:, : own.sensors]


def _same_noises(near: Variant, settings: Settings, refiner: Refiner) -> Parameters | None:
    at = near.estimate.parameters
    same = (near.settings.noise, near.settings.hidden) == (settings.noise, settings.hidden)
    return at if same and len(at.wander) == refiner.likelihood.sensing.wandering else None


def _regressions(problem: Problem) -> list[Start]:
    simple = as_inputs(steadied(problem))
    paths = list(guesses(simple)) if problem.hidden else [("interpolation", interpolated(simple))]
    return [(name, problem.clip(unfold(problem, regress(simple, x)))) for name, x in paths]


def _adapted(near: Variant, problem: Problem, hastened: list[int]) -> list[Start]:
    """Its θ with the states and the direct term that the problem has."""
    old, theta = near.refiner.problem, near.estimate.theta
    kept = min(old.n, problem.n)
    new = np.zeros(problem.lower.shape)
    new[:kept, :kept], new[:kept, problem.of_B] = theta[:kept, :kept], theta[:kept, old.of_B]
    if old.direct and problem.direct:
        new[:kept, problem.of_D] = theta[:kept, old.of_D]
    if problem.offset:
        new[:kept, -1] = theta[:kept, -1] * np.sqrt(old.n / problem.n)
    if kept == problem.n:
        grown = [new]
    elif hastened:
        grown = [_lagging(problem, new, hastened[0])]
    else:
        grown = [_grown(problem, new, kept, pole) for pole in _NEW_POLES]
    return [(near.estimate.start, problem.clip(theta)) for theta in grown]


def _lagging(problem: Problem, theta: Array, j: int) -> Array:
    """The last state takes over a step of input j's delay."""
    theta, column = theta.copy(), problem.n + j
    theta[:, problem.n - 1], theta[:, column] = theta[:, column], np.eye(problem.n)[-1]
    return theta


def _grown(problem: Problem, theta: Array, kept: int, pole: float) -> Array:
    theta, added = theta.copy(), np.arange(kept, problem.n)
    coupling = _NEW_COUPLING * np.random.default_rng(0).standard_normal(theta.shape) * (1 - pole)
    theta[added, : problem.of_B.stop] = coupling[added, : problem.of_B.stop]
    theta[:kept, added], theta[added, added] = coupling[:kept, added], pole ** (1 + added - kept)
    return theta
