"""Quick fits of one log under many forms, each made once, so that they can be compared."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from typing import TypeVar

import numpy as np

from sysid.common.pace import announce, queue
from sysid.common.threads import side_by_side
from sysid.data.log import Log
from sysid.data.settings import Settings, flags_of
from sysid.estimate.multistart import Effort
from sysid.estimate.refiner import TO_THE_END
from sysid.kinds.kind import Kind, SearchOptions
from sysid.posing.posing import delays, lead_in_for
from sysid.select.candidate import Candidate, search
from sysid.select.compare import compare

Item = TypeVar("Item")
Result = TypeVar("Result")


class Pool:
    def __init__(self, kind: type[Kind], runs: Sequence[Log], effort: Effort) -> None:
        self.kind, self.runs, self.effort = kind, runs, effort
        self._fitted: dict[tuple, Candidate] = {}

    def of(self, runs: Sequence[Log]) -> "Pool":
        return Pool(self.kind, runs, self.effort)

    def fit(
        self,
        settings: Settings,
        *near: Candidate | None,
        lead_in: int | None = None,
        afresh: bool = True,
    ) -> Candidate:
        """From the candidates that are `near`, and unless `afresh` from those alone."""
        lead_in = self.lead_in(settings) if lead_in is None else lead_in
        if (key := (flags_of(settings), settings.law, lead_in)) not in self._fitted:
            announce(f"trying {key[0] or 'the plain form'}")
            search_options = SearchOptions(
                [(one.plant, one.estimate) for one in near if one], afresh
            )
            self._fitted[key] = search(
                self.kind, self.runs, settings, search_options, self.effort, lead_in
            )
        return self._fitted[key]

    def lead_in(self, *forms: Settings) -> int:
        """That suits them all."""
        steps = [delays(settings, self.runs[0].input_names) for settings in forms]
        return lead_in_for(self.runs, np.max(steps, axis=0))

    def refined(self, candidate: Candidate, iterations: int = TO_THE_END) -> Candidate:
        """In place of what was kept of it."""
        key = flags_of(candidate.settings), candidate.settings.law, candidate.lead_in
        self._fitted[key] = candidate.refined(iterations)
        return self._fitted[key]

    def retry(self, candidate: Candidate, near: Candidate) -> None:
        """From that start too. The better of the two is kept."""
        key = flags_of(candidate.settings), candidate.settings.law, candidate.lead_in
        kept = self._fitted.pop(key, candidate)
        again = self.fit(candidate.settings, near, lead_in=candidate.lead_in, afresh=False)
        self._fitted[key] = min(kept, again, key=lambda one: one.value)

    def aligned(self, old: Candidate, new: Candidate) -> list[Candidate]:
        """Both on the rows that both can use."""
        lead_in = self.lead_in(old.settings, new.settings)
        return [self.fit(one.settings, one, lead_in=lead_in, afresh=False) for one in (old, new)]

    def compare(self, old: Candidate, new: Candidate) -> float:
        return compare(*self.aligned(old, new))

    def bic_above(self, one: Candidate, other: Candidate) -> float:
        one, other = self.aligned(one, other)
        return float(np.nan_to_num(one.bic - other.bic))

    def each(self, task: Callable[["Pool", Item], Result], items: Iterable[Item]) -> list[Result]:
        """Side by side. No task sees what another fits, since that would depend on their speeds."""
        forks = [(copy(self), item) for item in items]
        for fork, _ in forks:
            fork._fitted = dict(self._fitted)

        def counted(pair: tuple["Pool", Item]) -> Result:
            result = task(*pair)
            queue(-1)
            return result

        queue(len(forks))
        results = side_by_side(counted, forks)
        for fork, _ in forks:
            self._fitted = fork._fitted | self._fitted
        return results
