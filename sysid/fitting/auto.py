"""The choices of `auto=True`, from the training log alone.

First the form grows or shrinks one step at a time, for as long as the BIC clearly falls. That finds
the truth when it is among the forms. If the residuals still reject the likeliest form, it may
simulate badly. Then the forms on the way, and their twins with sensor noise alone, simulate rows
that they were not fitted to, and the simplest of those that do best takes its place.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sysid.data.settings import flags_of
from sysid.estimation.search.delays import Interval, find_delays, with_delay
from sysid.estimation.search.rivals import (
    CLEARLY,
    GROSSLY,
    chases_drift,
    clearly_better,
    held_out_fit,
)
from sysid.estimation.search.variants import Variant, Variants
from sysid.evidence.causes import fits_a_controller
from sysid.evidence.symptoms import answering
from sysid.fitting.parts import Choice, Trial
from sysid.likelihood.simulation import runs_away

_MOST_HIDDEN = 6
_FRESH = 3  # hidden states, above which regression is a poorer start than the order below
_SPARE = 3  # equations for each unknown, below which a form grows no further

Move = Callable[[Variant], Iterator[Variant]]


class Selection:
    def __init__(self, variants: Variants, options: Collection[str], delays: Sequence[str]) -> None:
        self._variants, self._options, self._delays = variants, options, delays
        self._seen: dict[str, Variant] = {}
        self._fits: dict[Variant, float] = {}

    def run(self, start: Variant) -> tuple[Variant, Choice]:
        likeliest = self._stepwise(self._noted(start))
        best, reason = self._by_simulation(likeliest)
        gains = {flags: self._variants.gain(one, likeliest) for flags, one in self._seen.items()}
        tried = tuple(
            Trial(
                flags, one.unknowns, gains[flags] - min(gains.values()), self._fits.get(one, np.nan)
            )
            for flags, one in self._seen.items()
        )
        return best, Choice(flags_of(best.settings), reason, tried)

    def intervals(self, best: Variant) -> dict[str, Interval]:
        """Of the delays that were found. They hold the chosen one, whichever way it was chosen."""
        found = [name for name in self._delays if name in best.settings.delay]
        ranges = find_delays(self._variants, best, found, screen=False)[1]
        steps = best.settings.delay
        return {k: (min(low, steps[k]), max(high, steps[k])) for k, (low, high) in ranges.items()}

    def _stepwise(self, best: Variant) -> Variant:
        """The move that gained most last time is tried first, and taken if it still beats what the
        others gained then. Before it ends, every move has failed from the final form."""
        moves = self._moves()
        hopes, stale, visited = dict.fromkeys(moves, np.inf), set(moves), {flags_of(best.settings)}
        offers: dict[Move, Variant] = {}
        while moves:
            move = max(moves, key=hopes.__getitem__)
            if move not in stale and hopes[move] > 0:
                best, stale = offers[move], set(moves)
                visited.add(flags_of(best.settings))
                continue
            if not stale:
                break
            move = max((one for one in moves if one in stale), key=hopes.__getitem__)
            stale.remove(move)
            hopes[move] = -np.inf
            for other in move(best):
                if flags_of(self._noted(other).settings) not in visited:
                    if (gain := self._gain(best, other)) > hopes[move]:
                        hopes[move], offers[move] = gain, other
                    if gain > 0:
                        break
        return best

    def _gain(self, old: Variant, new: Variant) -> float:
        """Among exact fits only size counts."""
        if old.exact:
            return float(old.size - new.size) if new.exact else -np.inf
        return self._variants.worth(old, new)

    def _moves(self) -> list[Move]:
        problem_has: dict[str, Any] = {
            "direct": self._variants.runs[0].input_names,
            "baselines": len(self._variants.runs) > 1,
            "drift": True,
        }
        switches = [name for name, has in problem_has.items() if has and name in self._options]
        moves: list[Move] = [self._find_delays] * bool(self._delays)
        moves += [partial(self._switch, name) for name in switches]
        return moves + [self._grow, self._shrink] * ("hidden" in self._options)

    def _find_delays(self, best: Variant) -> Iterator[Variant]:
        # Hidden states that are still on their way would gain from every refit, at any delay.
        if (best.estimate.converged or not best.settings.hidden) and not best.exact:
            yield find_delays(self._variants, best, self._delays)[0]

    def _switch(self, name: str, best: Variant) -> Iterator[Variant]:
        """Also in place of what may have stood in for it: a shorter delay, drift or a state."""
        settings, on = best.settings, not getattr(best.settings, name)
        if (name == "baselines" and not settings.offset) or (on and best.exact):
            return
        if name == "direct" and on and _controlled(best):
            return  # it would only fit the controller
        change: dict[str, Any] = {name: on}
        switched = replace(settings, **change)
        fitted = self._variants.fit(switched, best, afresh=not settings.hidden)
        # The residuals of a model that is wrong anyway can look like feedback.
        if name == "direct" and on and not best.rejected and fits_a_controller(fitted):
            return
        yield fitted
        if name == "direct" and not on and self._delays:
            for input_name in set(settings.delay) & set(self._delays):
                switched = with_delay(switched, input_name, settings.delay[input_name] - 1)
            yield self._variants.fit(switched, best, afresh=not settings.hidden)
        if name == "baselines" and on and settings.drift and "drift" in self._options:
            yield self._variants.fit(replace(switched, drift=False), best)
        if on and settings.hidden and "hidden" in self._options:
            yield self._variants.fit(replace(switched, hidden=settings.hidden - 1), best)

    def _grow(self, best: Variant) -> Iterator[Variant]:
        """Half of an oscillating pair may be of no use, so two states are tried if one fails."""
        near, problem = best, best.refiner.problem
        for more in (1, 2) if best.rejected else (1,):
            hidden = best.settings.hidden + more
            needed = _SPARE * (best.unknowns + more * (2 * problem.sensors + problem.m))
            if hidden <= _MOST_HIDDEN and problem.equations >= needed and not best.exact:
                near = self._variants.fit(replace(best.settings, hidden=hidden), near)
                if not any(self._variants.mimics(near, one) for one in self._with_levels(best)):
                    yield near

    def _with_levels(self, best: Variant) -> Iterator[Variant]:
        """What was tried of baselines and drift, at this order, and gained."""
        yield from [best] * (best.settings.baselines or best.settings.drift)
        for one in list(self._seen.values()):
            more = (
                one.settings.baselines > best.settings.baselines
                or one.settings.drift > best.settings.drift
            )
            if more and one.settings.hidden == best.settings.hidden and self._gain(best, one) > 0:
                yield one

    def _shrink(self, best: Variant) -> Iterator[Variant]:
        if best.settings.hidden:
            yield self._variants.fit(replace(best.settings, hidden=best.settings.hidden - 1), best)

    def _by_simulation(self, likeliest: Variant) -> tuple[Variant, str]:
        problem = likeliest.refiner.problem
        lowest = "No other form has a clearly lower BIC"
        if likeliest.exact:
            return likeliest, "It is the smallest form that reproduces the log."
        if not likeliest.rejected:
            return likeliest, f"{lowest}, and its residuals pass their tests."
        if _controlled(likeliest) or not problem.m:
            return likeliest, f"{lowest}, and a free simulation cannot judge this plant."

        # Drift is left out, since a simulation would be given each new stretch's own trend.
        forms = [one for one in self._seen.values() if not self._trend_fitted(one)]
        rivals = [one for one in forms if one is not likeliest and one.size <= likeliest.size]
        rivals += self._with_sensor_noise_alone(likeliest, forms)
        rivals = [
            one for one in rivals if not chases_drift(problem, one.estimate, likeliest.estimate)
        ]
        for one in (likeliest, *rivals):
            self._fits[one] = held_out_fit(one.refiner, one.estimate)
        fits, ours = self._fits, self._fits[likeliest]
        top = max(
            (fits[one] for one in (rivals if self._trend_fitted(likeliest) else fits)), default=ours
        )
        close = [one for one in rivals if not clearly_better(top, fits[one], CLEARLY)]
        simplest = min(close, key=lambda one: (one.size, -fits[one]), default=likeliest)
        theirs = fits[simplest]
        if self._trend_fitted(likeliest):
            keep = clearly_better(ours, theirs, GROSSLY)
        else:
            keep = simplest.size >= likeliest.size and not clearly_better(top, ours, CLEARLY)
        if keep or top <= 0 or simplest is likeliest:
            return likeliest, f"{lowest}, and none simulates clearly better."
        return simplest, (
            "The residuals reject the form with the lowest BIC. This is the simplest of those that "
            f"best simulate rows which they had not seen: {theirs:.1f}%, against "
            f"{max(ours, -999):.1f}%."
        )

    def _with_sensor_noise_alone(self, likeliest: Variant, forms: list[Variant]) -> list[Variant]:
        """At each order up to the likeliest's, from the order below and from both noises."""
        if "noise" not in self._options:
            return []
        settings, found = likeliest.settings, []
        free = "hidden" in self._options
        beyond = 2 * self._trend_fitted(likeliest)  # what its drift stood in for
        orders = (
            range(min(settings.hidden + beyond, _MOST_HIDDEN) + 1) if free else [settings.hidden]
        )
        with_direct = [False, True] if "direct" in self._options else [settings.direct]
        drift = settings.drift and "drift" not in self._options
        for direct in with_direct:
            below = None
            for hidden in orders:
                twin = replace(
                    settings, noise="measurement", hidden=hidden, direct=direct, drift=drift
                )
                same = [one for one in (*forms, likeliest) if one.settings.hidden == hidden]
                near = min(same, key=lambda one: one.bic, default=below)
                below = self._variants.fit(twin, near, also=below, afresh=hidden <= _FRESH)
                found.append(self._noted(below))
        return found

    def _trend_fitted(self, variant: Variant) -> bool:
        return variant.settings.drift and "drift" in self._options

    def _noted(self, variant: Variant) -> Variant:
        return self._seen.setdefault(flags_of(variant.settings), variant)


def _controlled(variant: Variant) -> bool:
    """An unstable plant has a controller, but a wrong model may be unstable by accident."""
    problem, likelihood = variant.refiner.problem, variant.refiner.likelihood
    if not runs_away(problem, variant.estimate.theta):
        return False
    return not variant.rejected or answering(
        problem, likelihood.residuals(variant.estimate.parameters)
    )
