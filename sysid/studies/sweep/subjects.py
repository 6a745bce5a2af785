"""What is swept: simulated systems with a known answer, or the user's own log."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np

from sysid.common.checks import Array
from sysid.common.errors import InputError
from sysid.data.log import Log
from sysid.data.settings import Settings
from sysid.fitting.resources import single_blas_thread
from sysid.studies.cases import lqr_case, model_error
from sysid.studies.patterns import kept_cells
from sysid.studies.sweep.grid import Cell, Grid, Outcome
from sysid.studies.sweep.methods import Answer, estimate


@dataclass(frozen=True, eq=False)
class Subject(ABC):
    settings: Settings
    scores: ClassVar[dict[str, str]]  # the fields of `Outcome` that it fills, described

    def solve(self, cell: Cell) -> Outcome:
        """Whatever goes wrong becomes the cell's outcome, so that the others go on."""
        try:
            with single_blas_thread():
                return self._solve(cell)
        except Exception as error:
            kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
            return Outcome.failure(f"{kind}{error}")

    @abstractmethod
    def _solve(self, cell: Cell) -> Outcome: ...

    @abstractmethod
    def check(self, grid: Grid) -> None:
        """Refuse the cells that cannot be scored, before any is solved."""

    @abstractmethod
    def attributes(self) -> dict[str, Any]:
        """Everything but the cell that an outcome depends on."""

    def _attributes(self, n: int, m: int, steps: int, samples: int, runs: int) -> dict[str, Any]:
        hidden, offset = self.settings.hidden, self.settings.offset
        order = n + hidden
        # The basis of the hidden states is free, and each run spends samples on its first state.
        unknowns = order * (order + m + offset) - hidden * (order + offset)
        values: dict[str, Any] = {
            "n": n,
            "m": m,
            "steps": steps,
            "offset": offset,
            "hidden": hidden,
        }
        values |= asdict(self.settings.relaxation)
        values |= {"unknowns": unknowns, "least_ratio": (unknowns + runs * order) / samples}
        # NetCDF has no booleans.
        return {k: int(v) if isinstance(v, bool | np.bool_) else v for k, v in values.items()}


@dataclass(frozen=True, eq=False)
class Simulated(Subject):
    """The systems of Section 3.3. The seed picks the system and the samples that are kept."""

    n: int
    m: int
    steps: int
    scores: ClassVar = {"error": "distance (59) from the true A and B"}

    def _solve(self, cell: Cell) -> Outcome:
        case = lqr_case(
            n=self.n,
            m=self.m,
            steps=self.steps,
            ratio=cell.ratio,
            pattern=cell.pattern,
            sensor_noise=cell.noise,
            seed=cell.seed,
        )
        answer = estimate(cell.method, [case.log], self.settings)
        reached = np.isfinite(case.log.states).mean()
        return _outcome(answer, reached=reached, error=model_error(answer.model, case.truth))

    def check(self, grid: Grid) -> None:
        ratio, rng = min(grid.axes["ratio"]), np.random.default_rng(0)
        for pattern in grid.axes["pattern"]:
            if not kept_cells((self.steps, self.n), ratio, pattern, rng)[1:].any():
                raise _too_few(ratio, self.steps)

    def attributes(self) -> dict[str, Any]:
        sizes = self._attributes(self.n, self.m, self.steps, self.steps * self.n, runs=1)
        return {"source": "simulation", **sizes}


@dataclass(frozen=True, eq=False)
class Thinned(Subject):
    """A log of which `ratio` of the samples are kept, and the others held out for the score."""

    runs: tuple[Log, ...]
    scores: ClassVar = {
        "error": "relative error of the estimated states at the samples held out",
        "simulation_error": "relative error of a free simulation at the samples held out",
    }

    def _solve(self, cell: Cell) -> Outcome:
        thinned, held_out = thin(self.runs, cell.ratio, cell.pattern, cell.seed)
        answer = estimate(cell.method, thinned, self.settings)
        starts = np.cumsum([0, *(len(run.states) for run in thinned)])
        simulated = [
            answer.model.simulate(run.inputs, answer.states[start])
            for run, start in zip(thinned, starts, strict=False)
        ]
        spread = np.nanstd(np.vstack([run.states for run in self.runs]), axis=0)
        kept = sum(np.isfinite(run.states).sum() for run in thinned)
        return _outcome(
            answer,
            reached=kept / (kept + np.isfinite(held_out).sum()),
            error=_relative_error(answer.states, held_out, spread),
            simulation_error=_relative_error(np.vstack(simulated), held_out, spread),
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
            if not any(
                np.isfinite(run.states[1:]).any() for run in thin(self.runs, low, pattern)[0]
            ):
                raise _too_few(low, max(len(run.states) for run in self.runs))
            if np.isnan(thin(self.runs, high, pattern)[1]).all():
                raise InputError(
                    f"The ratio {high:g} with the pattern {pattern!r} keeps every sample, so none "
                    "is held out for the score. Use smaller ratios."
                )

    def attributes(self) -> dict[str, Any]:
        digest = hashlib.sha256()
        for run in self.runs:
            digest.update(repr((run.states.shape, run.inputs.shape)).encode())
            digest.update(np.nan_to_num(np.hstack([run.states, run.inputs]), nan=np.inf).tobytes())
        first = self.runs[0]
        sizes = self._attributes(
            first.states.shape[1],
            first.inputs.shape[1],
            steps=sum(len(run.states) for run in self.runs),
            samples=sum(int(np.isfinite(run.states).sum()) for run in self.runs),
            runs=len(self.runs),
        )
        return {"source": "log", **sizes, "dt": first.dt, "log_sha256": digest.hexdigest()}


def thin(runs: Sequence[Log], ratio: float, pattern: str, seed: int = 0) -> tuple[list[Log], Array]:
    """The thinned runs, each from its first sample on, and what was taken out of them.

    The pattern is laid over the rows that have a sample. A regular one has nothing random in it,
    so there the seed picks the row that it starts on.
    """
    rng = np.random.default_rng(seed)
    thinned, held_out = [], []
    for run in runs:
        rows = np.flatnonzero(np.isfinite(run.states).any(axis=1))
        if len(rows) < 2:
            continue  # one row says nothing about the dynamics, and leaves nothing to hold out
        if pattern == "regular":
            every = min(round(1 / ratio), len(rows))
            rows = rows[seed % max(min(every, len(rows) - every), 1) :]
        kept = np.zeros(run.states.shape, dtype=bool)
        kept[rows] = kept_cells((len(rows), len(run.state_names)), ratio, pattern, rng)
        kept, states, inputs = kept[rows[0] :], run.states[rows[0] :], run.inputs[rows[0] :]
        names: dict[str, Any] = {"state_names": run.state_names, "input_names": run.input_names}
        thinned.append(Log(np.where(kept, states, np.nan), inputs, run.dt, **names))
        held_out.append(np.where(kept, np.nan, states))
    return thinned, np.vstack(held_out) if held_out else np.empty(0)


def _relative_error(estimates: Array, held_out: Array, spread: Array) -> float:
    """RMS, in units of each state's standard deviation; infinite if the estimates overflow."""
    with np.errstate(over="ignore", invalid="ignore"):
        misses = (estimates[:, : len(spread)] - held_out) / spread
        error = np.sqrt(np.mean(misses[np.isfinite(held_out)] ** 2))
    return np.inf if np.isnan(error) else float(error)


def _outcome(answer: Answer, **scores: float) -> Outcome:
    return Outcome(
        answer.status, answer.reason, rounds=answer.rounds, seconds=answer.seconds, **scores
    )


def _too_few(ratio: float, steps: int) -> InputError:
    return InputError(
        f"The ratio {ratio:g} keeps only the first of {steps:,} rows, and a model needs samples at "
        "two times at least. Use larger ratios or a longer log."
    )
