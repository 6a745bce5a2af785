"""The user's own model, in the experiment that it was fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sysid.data.lags import stated_delays, stated_windows
from sysid.data.level_steps import with_stretches
from sysid.data.log import Log, uneven
from sysid.fitting.fit import Fit
from sysid.model.linearisation import Point
from sysid.studies.distances import Distance, distance_from
from sysid.studies.least_error import Truth, least_error
from sysid.studies.patterns import kept_cells
from sysid.studies.rehearsal import Rehearsal
from sysid.studies.sweep.grid import Cell, Grid, Outcome
from sysid.studies.sweep.methods import Request, estimate
from sysid.studies.sweep.subjects.subject import (
    LEAST_ERROR,
    Subject,
    check_ratios,
    digest,
    least_ratio,
    outcome_of,
    sampling_of,
    thinned_columns,
    too_few,
)
from sysid.use.linear_forms import mean_point

_STREAM = 1  # or a seed's noise would repeat the inputs of a log simulated with the same seed


@dataclass(frozen=True, eq=False)
class Planned(Subject):
    """The seed picks the noise and the rows. Sensors not in `thin` keep the rows that they had."""

    rehearsal: Rehearsal
    truth: Truth
    point: Point  # at which a nonlinear plant is compared with its refits
    distance: Distance
    thin: Sequence[str]
    fit_sha256: str

    @classmethod
    def of(cls, fit: Fit, steps: int | None, thin: Sequence[str]) -> "Planned":
        model, rehearsal = fit.model, Rehearsal.of(fit, steps)
        numbers = [model.A, model.B, model.offset, model.C, model.D, fit.covariance, fit.states]
        numbers += [fit.process_covariance, fit.sensor_variance]
        numbers += [
            series for log in fit.logs for series in (log.states, log.inputs, *sampling_of(log))
        ]
        distance = distance_from(fit.fitted, fit.logs)
        known = (
            {"feedback": fit.controller.inputs} if fit.controller and fit.settings.refine else {}
        )
        request = Request(replace(fit.settings, **known), uneven=uneven(fit.logs))  # type: ignore[arg-type]
        truth = Truth(fit.fitted, fit.unknowns, fit.controller)
        return cls(request, rehearsal, truth, mean_point(fit), distance, thin, digest(numbers))

    @property
    def scores(self) -> dict[str, str]:
        return {"error": self.distance.description, "least_error": LEAST_ERROR}

    def _solve(self, cell: Cell) -> Outcome:
        numbered = self._logs(cell)
        logs = list(numbered.values())
        answer = estimate(cell.method, logs, self._request_for(list(numbered)))
        thinned = thinned_columns(logs[0], self.thin)
        kept = sum(np.isfinite(log.states[:, thinned]).sum() for log in logs)
        reached = kept / (self._steps * thinned.sum())
        error = self.distance.of(answer.fitted.linearised(self.point))
        return outcome_of(answer, reached=reached, error=error)

    def least_error(self, cell: Cell) -> float:
        logs = self._logs(cell)
        steps = self._request_for(list(logs)).settings.level_steps
        return least_error(self.truth, list(logs.values()), list(logs), self.distance, steps)

    def check(self, grid: Grid) -> None:
        logs, settings = [run.log for run in self.rehearsal.runs], self.request.settings
        stated_delays(settings.delay, logs)  # which fewer steps may not leave room for
        stated_windows(settings.average, logs)
        longest = max(len(log.states) for log in logs)
        check_ratios(grid, (longest, int(thinned_columns(logs[0], self.thin).sum())))
        self.rehearsal.cases(np.random.default_rng(0))  # which may overflow

    def attributes(self) -> dict[str, Any]:
        model, runs = self.truth.fitted.model, self.rehearsal.runs
        thinned = thinned_columns(runs[0].log, self.thin)
        counts = least_ratio(
            self.truth.unknowns,
            len(runs) * len(model.A),
            self._steps * int(thinned.sum()),
            staying=sum(int(run.measured[:, ~thinned].sum()) for run in runs),
        )
        sizes = self._attributes(len(model.C), model.B.shape[1], self._steps, self.thin)
        known = {"dt": model.dt, "distance": self.distance.name, "fit_sha256": self.fit_sha256}
        return {"source": "fit", **sizes, **counts, **known}

    @property
    def _steps(self) -> int:
        return sum(len(run.states) for run in self.rehearsal.runs)

    def _request_for(self, runs: Sequence[int]) -> Request:
        """With the steps of level where these runs of the rehearsal have them."""
        stretches = [self.rehearsal.runs[number].stretches for number in runs]
        return replace(self.request, settings=with_stretches(self.request.settings, stretches))

    def _logs(self, cell: Cell) -> dict[int, Log]:
        """By the number of the fit's run, for those that keep any sample."""
        noise, sampling = np.random.default_rng([cell.seed, _STREAM]).spawn(2)
        runs, logs = self.rehearsal.runs, {}
        for number, (run, case) in enumerate(zip(runs, self.rehearsal.cases(noise), strict=True)):
            kept, thinned = run.measured, thinned_columns(run.log, self.thin)
            shape = len(kept), int(thinned.sum())
            kept[:, thinned] = kept_cells(shape, cell.ratio, cell.pattern, sampling)
            samples = np.where(kept, case.log.states, np.nan)
            if np.isfinite(samples).any():
                logs[number] = replace(case.log, states=samples)
        if not logs:
            raise too_few(cell.ratio, self._steps)
        return logs
