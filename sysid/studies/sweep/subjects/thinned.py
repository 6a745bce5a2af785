"""The user's own log."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.common.errors import InputError
from sysid.data.level_steps import stretches_of, with_stretches
from sysid.data.log import Log, by_run, censored, excerpt
from sysid.studies.patterns import kept_cells
from sysid.studies.sweep.grid import Cell, Grid, Outcome
from sysid.studies.sweep.methods import Answer, Request, estimate
from sysid.studies.sweep.subjects.subject import (
    Subject,
    digest,
    least_ratio,
    outcome_of,
    sampling_of,
    thinned_columns,
    too_few,
)
from sysid.use.simulation import Simulator


@dataclass(frozen=True, eq=False)
class Thinned(Subject):
    """`ratio` of the samples of the sensors in `thin` are kept, and the others held out."""

    runs: tuple[Log, ...]
    thin: Sequence[str]

    @property
    def scores(self) -> dict[str, str]:
        return {
            "error": "relative error of the estimated states at the samples held out",
            "simulation_error": "relative error of a free simulation at the samples held out",
        }

    def _solve(self, cell: Cell) -> Outcome:
        runs, held_out = thin(self.runs, cell.ratio, cell.pattern, cell.seed, self.thin)
        answer = estimate(cell.method, runs, self._request_for(runs))
        with np.errstate(over="ignore", invalid="ignore"):
            estimated, simulated, possible = _read_again(answer, runs)
        scored = np.where(np.isfinite(possible) & ~_are_bounds(runs, held_out), held_out, np.nan)
        if np.isnan(scored).all():
            raise InputError(
                "Every sample held out lies within a delay or a window of its start, or beyond a "
                "limit."
            )
        spread = np.nanstd(np.vstack([run.states for run in self.runs]), axis=0)
        kept = np.isfinite(self._thinned_samples(runs)).sum()
        return outcome_of(
            answer,
            reached=kept / (kept + np.isfinite(held_out).sum()),
            error=_relative_error(estimated, scored, spread),
            simulation_error=_relative_error(simulated, scored, spread),
        )

    def check(self, grid: Grid) -> None:
        samples = np.vstack([run.states for run in self.runs])
        for name, values in zip(self.runs[0].state_names, samples.T, strict=True):
            if not np.fmax.reduce(values) > np.fmin.reduce(values):
                raise InputError(
                    f"State {name!r} never changes or is never measured, so it cannot be scored. "
                    "Leave it out."
                )
        low, high = min(grid.axes["ratio"]), max(grid.axes["ratio"])
        for pattern in grid.axes["pattern"]:
            runs = thin(self.runs, low, pattern, sensors=self.thin)[0]
            if not any(len(_sampled_rows(self._thinned_samples([run]))) > 1 for run in runs):
                raise too_few(low, max(len(run.states) for run in self.runs))
            if np.isnan(thin(self.runs, high, pattern, sensors=self.thin)[1]).all():
                raise InputError(
                    f"The ratio {high:g} with the pattern {pattern!r} keeps every sample, so none "
                    "is held out for the score. Use smaller ratios."
                )

    def attributes(self) -> dict[str, Any]:
        runs = self.runs
        n, m = runs[0].states.shape[1], runs[0].inputs.shape[1]
        samples = int(np.isfinite(self._thinned_samples(runs)).sum())
        counts = least_ratio(
            self._unknowns(n, m),
            len(runs) * (n + self.request.settings.hidden),
            samples,
            staying=sum(int(np.isfinite(run.states).sum()) for run in runs) - samples,
        )
        sizes = self._attributes(n, m, sum(len(run.states) for run in runs), self.thin)
        parts: list[Array | tuple] = []
        for run in runs:
            parts += [(run.states.shape, run.inputs.shape), np.hstack([run.states, run.inputs])]
            parts += sampling_of(run)
        return {"source": "log", **sizes, **counts, "dt": runs[0].dt, "log_sha256": digest(parts)}

    def _request_for(self, thinned: Sequence[Log]) -> Request:
        """With the steps of level at their rows in these runs, each the end of one of the log's."""
        settings = self.request.settings
        pairs = zip(self.runs, stretches_of(settings, self.runs), strict=True)
        whole = [stretches for run, stretches in pairs if _can_be_thinned(run)]
        ends = [one[-len(run.states) :] for one, run in zip(whole, thinned, strict=True)]
        return replace(self.request, settings=with_stretches(settings, ends))

    def _thinned_samples(self, runs: Sequence[Log]) -> Array:
        return np.vstack([run.states[:, thinned_columns(run, self.thin)] for run in runs])


def thin(
    runs: Sequence[Log], ratio: float, pattern: str, seed: int = 0, sensors: Sequence[str] = ()
) -> tuple[list[Log], Array]:
    """The thinned runs, each from its first sample on, and what was taken out of them.

    The pattern is laid over the rows in which any of `sensors`, by default all, has a sample. A
    regular one has nothing random in it, so there the seed picks the row that it starts on.
    """
    rng, columns = np.random.default_rng(seed), thinned_columns(runs[0], sensors)
    thinned, held_out = [], []
    for run in runs:
        if not _can_be_thinned(run):
            continue
        kept = np.tile(~columns, (len(run.states), 1))
        if len(rows := _sampled_rows(run.states[:, columns])):
            if pattern == "regular":
                every = min(round(1 / ratio), len(rows))
                rows = rows[seed % max(min(every, len(rows) - every), 1) :]
            shape = len(rows), int(columns.sum())
            kept[np.ix_(rows, columns)] = kept_cells(shape, ratio, pattern, rng)
        left = np.where(kept, run.states, np.nan)
        begun = slice(int(_sampled_rows(left)[0]), None)
        thinned.append(excerpt(replace(run, states=left), begun))
        held_out.append(np.where(kept, np.nan, run.states)[begun])
    return thinned, np.vstack(held_out) if held_out else np.empty(0)


def _can_be_thinned(run: Log) -> bool:
    """One sampled row says nothing about the dynamics, and leaves nothing to hold out."""
    return len(_sampled_rows(run.states)) > 1


def _are_bounds(runs: Sequence[Log], held_out: Array) -> Mask:
    """Samples beyond a limit, which give no value to score against."""
    pairs = zip(runs, by_run(runs, held_out), strict=True)
    whole = (replace(run, states=np.fmax(run.states, taken)) for run, taken in pairs)
    return np.vstack([censored(run)[1] for run in whole]) != 0


def _sampled_rows(samples: Array) -> np.ndarray:
    return np.flatnonzero(np.isfinite(samples).any(axis=1))


def _read_again(answer: Answer, runs: Sequence[Log]) -> Array:
    """What the sensors would read of the estimated states, and of a free simulation. A third series
    is NaN where a reading depends on inputs or states from before its run."""
    estimates = by_run(runs, answer.states), by_run(runs, answer.levels)
    series = []
    for number, (run, states, levels) in enumerate(zip(runs, *estimates, strict=True)):
        simulator = Simulator(answer.fitted, run, number)
        estimated, levels = simulator.path_through(states), simulator.rows.held(levels)
        simulated, known = estimated.copy(), np.zeros(levels.shape)
        lead_in = int(np.sum(simulator.problem.elapsed < answer.fitted.model.delay.max(initial=0)))
        known[:lead_in] = np.nan
        if lead_in < len(estimated):
            initial = simulator.states(estimated[lead_in])
            simulated[lead_in:] = simulator.free_run(initial, first_row=lead_in)[lead_in:]
        read = [simulator.readings(path) + levels for path in (estimated, simulated)]
        series.append([simulator.as_logged(values) for values in (*read, known)])
    return np.concatenate(series, axis=1)


def _relative_error(estimates: Array, held_out: Array, spread: Array) -> float:
    """RMS, in units of each state's standard deviation; infinite if the estimates overflow."""
    with np.errstate(over="ignore", invalid="ignore"):
        errors = (estimates - held_out) / spread
        error = np.sqrt(np.mean(errors[np.isfinite(held_out)] ** 2))
    return np.inf if np.isnan(error) else float(error)
