"""Settling what the user left open: some delays, or with `auto` the whole form of the model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from sysid.data.log import Log
from sysid.data.settings import Settings
from sysid.estimation.glitches import without_glitches
from sysid.estimation.search.delays import Interval, find_delays
from sysid.estimation.search.variants import Effort, Variant, Variants
from sysid.estimation.starts.origins import Start
from sysid.fitting.auto import Selection
from sysid.fitting.parts import Choice
from sysid.fitting.resources import Ticker
from sysid.posing.posing import blanked

# Enough to tell forms apart. The one chosen then gets the full search.
_EFFORT = Effort(equations=5000, width=4, iterations=40)


@dataclass(frozen=True)
class Open:
    """What is left to choose."""

    options: frozenset[str] = frozenset()
    delays: tuple[str, ...] = ()
    auto: bool = False


@dataclass(frozen=True)
class Chosen:
    settings: Settings
    hints: Sequence[Start] = ()
    intervals: Mapping[str, Interval] = field(default_factory=dict)
    choice: Choice | None = None


def choose(runs: Sequence[Log], settings: Settings, unsettled: Open, ticker: Ticker) -> Chosen:
    if not (unsettled.auto or unsettled.delays):
        return Chosen(settings)

    def first_form(kept: Sequence[Log], _: object) -> Variant:
        return Variants(kept, _EFFORT, ticker).fit(settings, None)

    if settings.robust:  # or some form would be chosen for fitting a glitch
        runs = blanked(runs, without_glitches(runs, settings, first_form)[1].cells)
    variants = Variants(runs, _EFFORT, ticker)
    best, choice = variants.fit(settings, None), None
    if unsettled.auto:
        selection = Selection(variants, unsettled.options, unsettled.delays)
        best, choice = selection.run(best)
        intervals = selection.intervals(best)
    else:
        best, intervals = find_delays(variants, best, unsettled.delays)
    return Chosen(best.settings, [(best.estimate.start, best.estimate.theta)], intervals, choice)
