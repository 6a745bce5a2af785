"""Why the residuals reject a model. A cause is a move that would have won."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sysid.common.pace import go_on
from sysid.estimate.multistart import Effort
from sysid.estimate.residuals import autocorrelation, rejected
from sysid.select import moves
from sysid.select.candidate import Candidate
from sysid.select.change_point import Change, find_change
from sysid.select.delays import downhill, find_delays, screened_delays
from sysid.select.pool import Pool
from sysid.select.structure import Unresolved

# Enough to see what a cause gains.
EFFORT = Effort(equations=3000, width=2, iterations=12, rough=True)
_FURTHER = 30  # iterations for the leading candidates, before they are judged


@dataclass(frozen=True, eq=False)
class Diagnosis:
    base: Candidate
    cure: Candidate | None = None
    faulty_sensor: int | None = None  # a sensor that no form explains
    coarse: bool = False  # the cure takes the sensors' rounding for the only noise
    change: Change | None = None  # of the plant in mid-log, which explains more than any form


def diagnose(pool: Pool, fitted: Candidate, chosen: Unresolved) -> Diagnosis | None:
    """None if neither the tests nor any cause speak clearly against the model. What was `chosen`
    for the user has had its moves."""
    found = fitted.symptoms
    if not (found.suspicious or len(pool.runs) > 1 or fitted.turning_point) or not go_on():
        return None
    base = pool.fit(fitted.settings, fitted, afresh=False)
    if rounded := _rounded(pool, base, chosen):
        excused = rounded.settings.delay == base.settings.delay and base.rounded
        return None if excused else Diagnosis(base, rounded, coarse=True)
    cure = _best_supported(pool, base, chosen, suspicious=found.suspicious)
    change = find_change(base) if fitted.turning_point else None
    if change and not (cure and pool.compare(base, cure) > change.gain):
        return Diagnosis(base, change=change)
    if cure and cure.rejected:
        cure = pool.refined(cure, _FURTHER)
    if cure and not cure.rejected:
        return Diagnosis(base, cure)
    return (
        Diagnosis(base, cure, _faulty_sensor(cure or base))
        if cure or found.rejected.any()
        else None
    )


def _best_supported(
    pool: Pool, base: Candidate, chosen: Unresolved, *, suspicious: bool
) -> Candidate | None:
    """The moves that beat the base meet each other, the simplest first."""
    unused = [
        name
        for name in moves.switchable(pool, base)
        if not (getattr(base.settings, name) or name in chosen.options)
    ]

    def winners(pool: Pool, move: moves.Move) -> dict[Candidate, float]:
        """Also those that beat a winner: two changes at once are judged better one at a time."""
        gains = {base: 0.0}
        for one in move(pool, base):
            for alternative, lead in gains.items():
                if (gain := pool.compare(alternative, one)) > 0:
                    gains[one] = lead + gain
                    break
        return {one: gain for one, gain in gains.items() if one is not base}

    # Over short runs a slow pole passes for baselines in every test, so they are always tried.
    gains = winners(pool, moves.switch("baselines")) if "baselines" in unused else {}
    if suspicious and all(one.rejected for one in gains):
        noises = [moves.both_noises] * ("noise" not in chosen.options)
        direct = [moves.switch("direct")] * ("direct" in unused)
        every: list[moves.Move] = [*noises, partial(_lag, chosen), *direct, moves.average]
        for more in pool.each(winners, every):
            gains |= more
        # Drift triples the filter's states, so it is tried only if no cheaper cause will do.
        if "drift" in unused and all(one.symptoms.suspicious for one in gains):
            gains |= winners(pool, moves.switch("drift"))
    close = sorted(gains, key=lambda one: one.settings.hidden)
    if len(close) > 1:
        close = [
            pool.refined(one, _FURTHER) if 2 * gains[one] > max(gains.values()) else one
            for one in close
        ]
    best = None
    for one in close:
        best = one if best is None or pool.compare(best, one) > 0 else best
    return best


def _lag(chosen: Unresolved, pool: Pool, base: Candidate) -> Iterator[Candidate]:
    """A delay, or a hidden state. One step of delay is a hidden lag whose pole is zero, and a good
    start for any other."""
    sought = set(pool.runs[0].input_names) - set(chosen.delays)
    settings, delayed = base.settings, screened_delays(pool, base) if sought else base
    if late := delayed.settings.delay != settings.delay:
        yield delayed
    if "hidden" not in {*pool.kind.refused, *chosen.options}:
        step = sum(delayed.settings.delay.values()) - sum(settings.delay.values()) == 1
        near = map(moves.unless_strained, [base, delayed][: 1 + step])
        yield (grown := pool.fit(replace(settings, hidden=settings.hidden + 1), *near))
        # A slow load can hide a dead time until a state takes it up.
        if late and pool.compare(delayed, grown) > 0:
            both = replace(delayed.settings, hidden=settings.hidden + 1)
            yield downhill(pool, pool.fit(both, moves.unless_strained(delayed)))


def _rounded(pool: Pool, base: Candidate, chosen: Unresolved) -> Candidate | None:
    """The fit with sensor noise alone, perhaps with a delay, if that leaves only the rounding of
    coarse sensors. The likelihood takes their steps for disturbances, and so misleads."""
    if base.settings.process_covariance != "auto" or base.settings.law or not base.coarse:
        return None
    found = pool.fit(replace(base.settings, noise="measurement"), base)
    sought = {name: None for name in pool.runs[0].input_names if name not in chosen.delays}
    if sought and not found.rounded:
        found = find_delays(pool, found, sought)[0]
    return found if found.rounded else None


def _faulty_sensor(best: Candidate) -> int | None:
    """The sensor with the most coloured residuals, if the others pass once it is ignored."""
    problem, blamed = best.problem, best.symptoms.coloured
    if problem.sensors < 2 or not blamed.any():
        return None
    colour = np.nansum(autocorrelation(best.residuals)[0] ** 2, axis=0)
    k = int(np.argmax(np.where(blamed, colour, -1)))
    its_own = np.tile(np.arange(problem.sensors) == k, (len(problem.samples), 1))
    rest = best.refiner.on(problem.blanked(its_own))
    refitted = rest.maximum_likelihood(best.estimate, EFFORT.iterations)
    return None if rejected(rest.problem, rest.residuals(refitted)) else k
