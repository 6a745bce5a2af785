"""Settling what the user left open: some delays, or with `auto` the whole form of the model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from sysid.data.lags import Span, Spans
from sysid.data.log import Log
from sysid.data.settings import Settings
from sysid.estimate.multistart import Effort
from sysid.kinds.kind import Kind
from sysid.posing.posing import blanked
from sysid.select.auto import Selection, select
from sysid.select.candidate import Candidate
from sysid.select.delays import find_delays
from sysid.select.feedback import Feedback, find_controller
from sysid.select.outliers import without_outliers
from sysid.select.pool import Pool

# Enough to tell forms apart. The one chosen then gets the full search.
_EFFORT = Effort(equations=5000, width=4, iterations=40, rough=True)


@dataclass(frozen=True)
class Unresolved:
    """What is left to choose."""

    options: frozenset[str] = frozenset()
    delays: Spans = field(default_factory=dict)
    auto: bool = False


@dataclass(frozen=True)
class ChosenStructure:
    candidate: Candidate | None = None  # a quick fit of the one that was chosen, if any was
    intervals: Mapping[str, Span] = field(default_factory=dict)
    selection: Selection | None = None


def choose_structure(
    kind: type[Kind], runs: Sequence[Log], settings: Settings, unresolved: Unresolved
) -> ChosenStructure:
    if not (unresolved.auto or unresolved.delays):
        return ChosenStructure()
    pool = Pool(kind, runs, _EFFORT)
    if settings.robust:  # or some form would be chosen for fitting a glitch
        found_outliers = without_outliers(
            runs, settings, lambda search_options, kept: pool.of(kept).fit(settings)
        )[1]
        pool = pool.of(blanked(runs, found_outliers.cells))
    best = pool.fit(settings)
    # Or else a form would be chosen for standing in for the controller.
    feedback = Feedback() if best.exact else find_controller(pool, best)
    best = feedback.closed if feedback.closed and feedback.accepted else best
    options = unresolved.options - {"direct"} if feedback.closed else unresolved.options
    if not unresolved.auto:
        best, intervals = find_delays(pool, best, unresolved.delays)
        return ChosenStructure(best, intervals)
    selection = select(pool, best, options, unresolved.delays)
    best = selection.cross_validation.winner
    steps = {
        name: count for name, count in best.settings.delay.items() if name in unresolved.delays
    }
    # Each interval holds the delay that was chosen, whichever way it was chosen.
    ranges = find_delays(pool, best, {k: unresolved.delays[k] for k in steps}, screen=False)[1]
    intervals = {k: (min(low, steps[k]), max(high, steps[k])) for k, (low, high) in ranges.items()}
    return ChosenStructure(best, intervals, selection)
