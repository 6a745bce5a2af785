"""Why the residuals reject a model. A cause is a move of `auto` that would have won."""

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
from sysid.select.delays import find_delays, screened_delays, stepped_delays
from sysid.select.level_steps import level_steps
from sysid.select.pool import Pool
from sysid.select.structure import Unresolved

# Enough to see what a cause gains.
EFFORT = Effort(equations=3000, width=2, iterations=12, rough=True)
_MORE_ITERATIONS = 30  # for the leading candidates, before they are judged


@dataclass(frozen=True, eq=False)
class Diagnosis:
    base: Candidate  # the model under test, refitted with the same effort as its cure
    cure: Candidate | None = None
    faulty_sensor: int | None = None  # one that no model structure explains
    coarse: bool = False  # the cure takes the sensors' rounding for the only noise
    change: Change | None = None  # of the plant in mid-log, which explains more than any cure


def diagnose(pool: Pool, fitted: Candidate, searched: Unresolved) -> Diagnosis | None:
    """None if neither the tests nor any cause speak clearly against the model. The options and
    delays that were `searched` have had their moves already."""
    symptoms = fitted.symptoms
    if not (symptoms.suspicious or len(pool.runs) > 1 or fitted.change_point) or not go_on():
        return None
    base = pool.fit(fitted.settings, fitted, afresh=False)

    output_error = _rounding_as_only_noise(pool, base, searched)
    if output_error:
        if output_error.settings.delay == base.settings.delay and base.leaves_only_rounding:
            return None
        return Diagnosis(base, output_error, coarse=True)

    cure = _best_of(pool, _cures(pool, base, searched, suspicious=symptoms.suspicious))
    change = find_change(base) if fitted.change_point else None
    if change and not (cure and pool.compare(base, cure) > change.gain):
        return Diagnosis(base, change=change)

    if cure and cure.rejected:
        cure = pool.refined(cure, _MORE_ITERATIONS)
    if cure and not cure.rejected:
        return Diagnosis(base, cure)
    if cure or symptoms.rejected.any():
        return Diagnosis(base, cure, _faulty_sensor(cure or base))
    return None


def _cures(
    pool: Pool, base: Candidate, searched: Unresolved, *, suspicious: bool
) -> dict[Candidate, float]:
    """The candidates one move away that beat the base, each with its gain."""
    untried = [
        effect
        for effect in moves.switchable(pool, base)
        if not (getattr(base.settings, effect) or effect in searched.options)
    ]
    winners = partial(_winners, base)

    # Over short runs a slow pole passes for baselines in every test, so they are always tried.
    gains = winners(pool, moves.switch("baselines")) if "baselines" in untried else {}
    if not suspicious or not all(cure.rejected for cure in gains):
        return gains

    cheap_moves: list[moves.Move] = []
    if "noise" not in searched.options:
        cheap_moves.append(moves.both_noises)
    cheap_moves.append(partial(_delay_or_state, searched))
    if "direct" in untried:
        cheap_moves.append(moves.switch("direct"))
    cheap_moves.append(moves.average)
    if not (base.settings.level_steps or "level_steps" in searched.options):
        cheap_moves.append(level_steps())
    for more in pool.each(winners, cheap_moves):
        gains |= more

    # Drift triples the filter's states, so it is tried only if no cheaper cause will do.
    if "drift" in untried and all(cure.symptoms.suspicious for cure in gains):
        gains |= winners(pool, moves.switch("drift"))
    return gains


def _winners(base: Candidate, pool: Pool, move: moves.Move) -> dict[Candidate, float]:
    """The candidates of a move that beat the base or an earlier winner, with their gains over the
    base. Two changes at once are judged better one at a time."""
    gains = {base: 0.0}
    for candidate in move(pool, base):
        for earlier, lead in gains.items():
            gain = pool.compare(earlier, candidate)
            if gain > 0:
                gains[candidate] = lead + gain
                break
    del gains[base]
    return gains


def _best_of(pool: Pool, gains: dict[Candidate, float]) -> Candidate | None:
    """The cures meet each other, the simplest first. Those near the lead are refined before."""
    cures = sorted(gains, key=lambda cure: cure.settings.hidden)
    if len(cures) < 2:
        return cures[0] if cures else None
    largest = max(gains.values())
    best, *others = (
        pool.refined(cure, _MORE_ITERATIONS) if 2 * gains[cure] > largest else cure
        for cure in cures
    )
    for cure in others:
        if pool.compare(best, cure) > 0:
            best = cure
    return best


def _delay_or_state(searched: Unresolved, pool: Pool, base: Candidate) -> Iterator[Candidate]:
    """The move to a delay, to a hidden state, and perhaps to both."""
    settings = base.settings
    unsearched = set(pool.runs[0].input_names) - set(searched.delays)
    delayed = screened_delays(pool, base) if unsearched else base
    has_new_delay = delayed.settings.delay != settings.delay
    if has_new_delay:
        yield delayed
    if "hidden" in pool.kind.refused or "hidden" in searched.options:
        return

    starts = [moves.start_for_more_states(base)]
    # One step of delay is a hidden lag whose pole is zero, and a good start for any other.
    if sum(delayed.settings.delay.values()) - sum(settings.delay.values()) == 1:
        starts.append(moves.start_for_more_states(delayed))
    grown = pool.fit(replace(settings, hidden=settings.hidden + 1), *starts)
    yield grown

    # A slow load can hide a dead time until a state takes it up.
    if has_new_delay and pool.compare(delayed, grown) > 0:
        both = replace(delayed.settings, hidden=settings.hidden + 1)
        yield stepped_delays(pool, pool.fit(both, moves.start_for_more_states(delayed)))


def _rounding_as_only_noise(pool: Pool, base: Candidate, searched: Unresolved) -> Candidate | None:
    """The output-error fit, perhaps with a delay, if that leaves only the rounding of coarse
    sensors. The likelihood takes their steps for disturbances, and so misleads."""
    if base.settings.process_covariance != "auto" or base.settings.law or not base.coarse:
        return None
    output_error = pool.fit(replace(base.settings, noise="measurement"), base)
    unsearched = {name: None for name in pool.runs[0].input_names if name not in searched.delays}
    if unsearched and not output_error.leaves_only_rounding:
        output_error, _ = find_delays(pool, output_error, unsearched)
    return output_error if output_error.leaves_only_rounding else None


def _faulty_sensor(best: Candidate) -> int | None:
    """The sensor with the most coloured residuals, if the others pass once it is ignored."""
    problem, coloured = best.problem, best.symptoms.coloured
    if problem.sensors < 2 or not coloured.any():
        return None
    correlations, _ = autocorrelation(best.residuals)
    colour = np.nansum(correlations**2, axis=0)
    worst = int(np.argmax(np.where(coloured, colour, -1)))

    its_cells = np.zeros((len(problem.samples), problem.sensors), dtype=bool)
    its_cells[:, worst] = True
    without = best.refiner.on(problem.blanked(its_cells))
    refitted = without.maximum_likelihood(best.estimate, EFFORT.iterations)
    return None if rejected(without.problem, without.residuals(refitted)) else worst
