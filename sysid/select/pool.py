"""Quick fits of one log under many model structures, each made once, so that they can compare."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from copy import copy
from functools import partial
from typing import NamedTuple, TypeVar, cast

import numpy as np

from sysid.common.pace import announce, queue
from sysid.common.threads import side_by_side
from sysid.data.log import Log
from sysid.data.model import Model
from sysid.data.settings import ControlLaw, Settings, flags_of
from sysid.estimate.multistart import Effort
from sysid.estimate.refiner import TO_THE_END
from sysid.kinds.kind import Kind, SearchOptions
from sysid.posing.posing import lead_in_for
from sysid.posing.rows import delays
from sysid.select.candidate import PLAIN, Candidate, search
from sysid.select.compare import bic_gain, compare, value_to_beat

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Key(NamedTuple):
    flags: str
    law: ControlLaw | None
    lead_in: int

    @classmethod
    def of(cls, settings: Settings, lead_in: int) -> "_Key":
        return cls(flags_of(settings), settings.law, lead_in)


class Pool:
    """A cache of candidates, by their structure and the rows that they leave out."""

    def __init__(self, kind: type[Kind], runs: Sequence[Log], effort: Effort) -> None:
        self.kind = kind
        self.runs = runs
        self.effort = effort
        self._fitted: dict[_Key, Candidate] = {}
        self._computed: dict[Hashable, object] = {}

    def of(self, runs: Sequence[Log]) -> "Pool":
        """An empty pool like this one, for other runs."""
        return Pool(self.kind, runs, self.effort)

    def fit(
        self,
        settings: Settings,
        *near: Candidate | None,
        lead_in: int | None = None,
        afresh: bool = True,
        start: Model | None = None,
        to_beat: Candidate | None = None,
    ) -> Candidate:
        """The candidate with these settings. If it is new, its search starts from those that are
        `near`, and if `afresh` from the `start` or else from the kind's own starts too."""
        if lead_in is None:
            lead_in = self.lead_in(settings)
        key = _Key.of(settings, lead_in)
        if key not in self._fitted:
            announce(f"trying {key.flags or PLAIN}")
            starts = [(other.plant, other.estimate) for other in near if other]
            options = SearchOptions(starts, afresh, start=start)
            needed = partial(value_to_beat, to_beat) if to_beat else None
            self._fitted[key] = search(
                self.kind, self.runs, settings, options, self.effort, lead_in, needed
            )
        return self._fitted[key]

    def challenger(
        self,
        best: Candidate,
        settings: Settings,
        *near: Candidate | None,
        afresh: bool = True,
        start: Model | None = None,
    ) -> Candidate:
        """As `fit`, on the rows that `best` can use too. It is given up once it clearly loses."""
        lead_in = self.lead_in(best.settings, settings)
        to_beat = self.fit(best.settings, best, lead_in=lead_in, afresh=False)
        return self.fit(
            settings, *near, lead_in=lead_in, afresh=afresh, start=start, to_beat=to_beat
        )

    def once(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """Anything else of this log that several moves need."""
        if key not in self._computed:
            self._computed[key] = compute()
        return cast(Result, self._computed[key])

    def lead_in(self, *structures: Settings) -> int:
        """The first rows of each run to leave out, so that all these have their delayed inputs."""
        steps = [delays(settings, self.runs[0].input_names) for settings in structures]
        return lead_in_for(self.runs, np.max(steps, axis=0))

    def refined(self, candidate: Candidate, iterations: int = TO_THE_END) -> Candidate:
        """The candidate after more iterations, which also takes its place in the pool."""
        key = _Key.of(candidate.settings, candidate.lead_in)
        self._fitted[key] = candidate.refined(iterations)
        return self._fitted[key]

    def retry(self, candidate: Candidate, start: Candidate) -> None:
        """Fit the candidate's structure from this start too, and keep the better of the two."""
        key = _Key.of(candidate.settings, candidate.lead_in)
        before = self._fitted.pop(key, candidate)
        again = self.fit(candidate.settings, start, lead_in=candidate.lead_in, afresh=False)
        self._fitted[key] = again if again.value < before.value else before

    def aligned(self, *candidates: Candidate) -> list[Candidate]:
        """The candidates, refitted to the rows that they all can use."""
        lead_in = self.lead_in(*(candidate.settings for candidate in candidates))
        return [
            self.fit(candidate.settings, candidate, lead_in=lead_in, afresh=False)
            for candidate in candidates
        ]

    def compare(self, old: Candidate, new: Candidate) -> float:
        """Positive if the new one is to be preferred, on the rows that both can use."""
        return compare(*self.aligned(old, new))

    def bic_above(self, candidate: Candidate, reference: Candidate) -> float:
        candidate, reference = self.aligned(candidate, reference)
        return float(np.nan_to_num(bic_gain(candidate, reference)))

    def each(self, task: Callable[["Pool", Item], Result], items: Iterable[Item]) -> list[Result]:
        """`task(pool, item)` for each item, in parallel.

        Each task has its own copy of the pool: what it saw of the others' fits would depend on
        their speeds.
        """
        jobs = [(self._fork(), item) for item in items]

        def run(job: tuple["Pool", Item]) -> Result:
            result = task(*job)
            queue(-1)
            return result

        queue(len(jobs))
        results = side_by_side(run, jobs)
        for fork, _ in jobs:
            self._fitted = fork._fitted | self._fitted
            self._computed = fork._computed | self._computed
        return results

    def _fork(self) -> "Pool":
        fork = copy(self)
        fork._fitted, fork._computed = dict(self._fitted), dict(self._computed)
        return fork
