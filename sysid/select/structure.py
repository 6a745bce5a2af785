"""Settling what the user left open: some delays, or with `auto` the whole model structure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from sysid.data.lags import Span, Spans
from sysid.data.log import Log
from sysid.data.settings import Settings
from sysid.estimate.multistart import Effort
from sysid.kinds.kind import Kind, SearchOptions
from sysid.posing.posing import blanked
from sysid.select.auto import Selection, select
from sysid.select.candidate import Candidate
from sysid.select.compare import bic_gain, compare
from sysid.select.cross_validation import CrossValidation
from sysid.select.delays import find_delays
from sysid.select.feedback import Feedback, find_controller
from sysid.select.late_sensors import sensor_delay_interval
from sysid.select.outliers import without_outliers
from sysid.select.paths import path_model
from sysid.select.pool import Pool

# Enough to tell structures apart. The one chosen then gets the full search.
_EFFORT = Effort(equations=5000, width=4, iterations=40, rough=True)


@dataclass(frozen=True)
class Unresolved:
    """What is left to choose."""

    options: frozenset[str] = frozenset()
    delays: Spans = field(default_factory=dict)
    auto: bool = False


@dataclass(frozen=True)
class ChosenStructure:
    candidate: Candidate | None = None  # a quick fit of it; None if there was nothing to choose
    intervals: Mapping[str, Span] = field(default_factory=dict)  # of the delays that were found
    selection: Selection | None = None  # the record of `auto`'s search


def choose_structure(
    kind: type[Kind], runs: Sequence[Log], settings: Settings, unresolved: Unresolved
) -> ChosenStructure:
    if not (unresolved.auto or unresolved.delays):
        return ChosenStructure()

    # Outliers and a controller come first, or a structure would be chosen for imitating them.
    pool = Pool(kind, runs, _EFFORT)
    if settings.robust:
        pool = _without_outliers(pool, settings)
    start = pool.fit(settings)
    feedback = Feedback() if start.exact else find_controller(pool, start)
    if feedback.closed_loop and feedback.accepted:
        start = feedback.closed_loop

    if not unresolved.auto:
        best, intervals = find_delays(pool, start, unresolved.delays)
        return ChosenStructure(best, intervals)

    options = unresolved.options
    if feedback.closed_loop:  # which has beaten feedthrough
        options = options - {"direct"}
    # Paths come before the free search, which would grow hidden states to imitate their delays.
    paths = path_model(pool, start, settings, options) if "paths" in options else None
    if paths and not paths.rejected:
        return _as_paths(paths, start)
    selection = select(pool, start, options, unresolved.delays)
    best = selection.cross_validation.winner
    if "paths" in options and not paths and best is not start:
        paths = path_model(pool, best, settings, options)
    rivals = best, selection.cross_validation.ml_fit
    if paths and all(compare(rival, paths) > 0 for rival in rivals):
        return _as_paths(paths, best)

    intervals = _delay_intervals(pool, best, unresolved.delays)
    for name in sorted(best.settings.delay.keys() - {*settings.delay, *unresolved.delays}):
        intervals[name] = sensor_delay_interval(pool, best, name)
    return ChosenStructure(best, intervals, selection)


def _as_paths(paths: Candidate, free: Candidate) -> ChosenStructure:
    bics = {free: bic_gain(free, paths), paths: 0.0}
    return ChosenStructure(paths, {}, Selection(CrossValidation.skipped(paths), bics, False))


def _without_outliers(pool: Pool, settings: Settings) -> Pool:
    def quick_fit(_: SearchOptions, runs: Sequence[Log]) -> Candidate:
        return pool.of(runs).fit(settings)

    _, outliers = without_outliers(pool.runs, settings, quick_fit)
    return pool.of(blanked(pool.runs, outliers.cells))


def _delay_intervals(pool: Pool, best: Candidate, searched: Spans) -> dict[str, Span]:
    """Each holds the delay that was chosen, even if cross-validation chose it."""
    chosen = {name: steps for name, steps in best.settings.delay.items() if name in searched}
    _, intervals = find_delays(pool, best, {name: searched[name] for name in chosen}, screen=False)
    return {
        name: (min(low, chosen[name]), max(high, chosen[name]))
        for name, (low, high) in intervals.items()
    }
