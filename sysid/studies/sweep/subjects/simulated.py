"""The random systems of Section 3.3."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sysid.data.parts import Noise
from sysid.model.fitted_matrices import known_model
from sysid.studies.cases import Case, lqr_case, model_error
from sysid.studies.distances import EntryDistance
from sysid.studies.least_error import Truth, least_error
from sysid.studies.sweep.grid import Cell, Grid, Outcome
from sysid.studies.sweep.methods import estimate
from sysid.studies.sweep.subjects.subject import (
    LEAST_ERROR,
    Subject,
    check_ratios,
    least_ratio,
    outcome_of,
)


@dataclass(frozen=True, eq=False)
class Simulated(Subject):
    """The seed picks the system and the samples that are kept."""

    n: int
    m: int
    steps: int

    @property
    def scores(self) -> dict[str, str]:
        return {"error": EntryDistance.description, "least_error": LEAST_ERROR}

    def _solve(self, cell: Cell) -> Outcome:
        case = self._case(cell)
        answer = estimate(cell.method, [case.log], self.request)
        reached = np.isfinite(case.log.states).mean()
        return outcome_of(
            answer, reached=reached, error=model_error(answer.fitted.model, case.truth)
        )

    def least_error(self, cell: Cell) -> float:
        case, settings, n = self._case(cell), self.request.settings, self.n
        noise = Noise(np.zeros((n, n)), np.full(n, cell.noise**2), np.empty((0, n)))
        known = known_model(case.truth, noise, [case.log], case.states, settings)
        truth = Truth(known, self._unknowns(n, self.m))
        return least_error(truth, [case.log], [0], EntryDistance(case.truth))

    def check(self, grid: Grid) -> None:
        check_ratios(grid, (self.steps, self.n))

    def attributes(self) -> dict[str, Any]:
        n, m, steps = self.n, self.m, self.steps
        counts = least_ratio(self._unknowns(n, m), n, steps * n)
        return {"source": "simulation", **self._attributes(n, m, steps), **counts}

    def _case(self, cell: Cell) -> Case:
        return lqr_case(
            n=self.n,
            m=self.m,
            steps=self.steps,
            ratio=cell.ratio,
            pattern=cell.pattern,
            sensor_noise=cell.noise,
            seed=cell.seed,
        )
