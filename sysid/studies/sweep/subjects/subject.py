"""What a sweep asks of whatever it sweeps."""

import hashlib
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.common.errors import InputError
from sysid.common.threads import cores
from sysid.data.log import Log, censored, uneven
from sysid.studies.patterns import kept_cells
from sysid.studies.sweep.grid import Cell, Grid, Outcome
from sysid.studies.sweep.methods import Answer, Request

LEAST_ERROR = "the error that the Fisher information predicts"


@dataclass(frozen=True, eq=False)
class Subject(ABC):
    request: Request

    def solve(self, cell: Cell) -> Outcome:
        """Whatever goes wrong becomes the cell's outcome, so that the others go on."""
        least = math.nan
        try:
            with cores(1):  # the other cells have the other cores
                least = self.least_error(cell)
                outcome = self._solve(cell)
        except Exception as error:
            kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
            outcome = Outcome.failure(f"{kind}{error}")
        return outcome._replace(least_error=least)

    def least_error(self, cell: Cell) -> float:
        """NaN unless the true system is known."""
        return math.nan

    @property
    @abstractmethod
    def scores(self) -> dict[str, str]:
        """The fields of `Outcome` that it fills, described."""

    @abstractmethod
    def _solve(self, cell: Cell) -> Outcome: ...

    @abstractmethod
    def check(self, grid: Grid) -> None:
        """Refuse the cells that cannot be scored, before any is solved."""

    @abstractmethod
    def attributes(self) -> dict[str, Any]:
        """Everything but the cell that an outcome depends on."""

    def _attributes(self, n: int, m: int, steps: int, thin: Sequence[str] = ()) -> dict[str, Any]:
        settings = self.request.settings
        names = ("offset", "hidden", "direct", "baselines", "drift")
        values = {name: getattr(settings, name) for name in names} | asdict(settings.relaxation)
        sought = {name: span or "auto" for name, span in self.request.sought_delays.items()}
        delay = {**settings.delay, **sought}
        named = {"delay": delay, "average": dict(settings.average), "thin": list(thin)}
        named["level_steps"] = list(settings.level_steps)
        return {
            "n": n,
            "m": m,
            "steps": steps,
            # NetCDF has no booleans, and its strings cannot hold every character.
            **{k: int(v) if isinstance(v, bool | np.bool_) else v for k, v in values.items()},
            **{name: json.dumps(value, sort_keys=True) for name, value in named.items()},
        }

    def _unknowns(self, n: int, m: int) -> int:
        """The basis of the hidden states is free."""
        settings = self.request.settings
        order, offset = n + settings.hidden, int(settings.offset)
        entries = order * (order + m + offset) + n * m * int(settings.direct)
        return entries - settings.hidden * (order + offset)


def least_ratio(unknowns: int, first_states: int, samples: int, staying: int = 0) -> dict[str, Any]:
    """The share of `samples` that, with those that stay, gives as many equations as unknowns."""
    needed = max(unknowns + first_states - staying, 0)
    return {"unknowns": unknowns, "least_ratio": needed / samples}


def thinned_columns(run: Log, thin: Sequence[str]) -> Mask:
    return np.array([not thin or name in thin for name in run.state_names])


def sampling_of(log: Log) -> list[np.ndarray]:
    """How the samples were taken, for a digest. It is empty for a log that does not say."""
    sides = censored(log)[1]
    series = (
        log.accuracy,
        sides if sides.any() else None,
        log.unlogged,
        log.times if uneven([log]) else None,
    )
    return [values for values in series if values is not None]


def digest(parts: Iterable[Array | tuple]) -> str:
    """Of arrays, and of the tuples that say how they are shaped."""
    total = hashlib.sha256()
    for part in parts:
        shape = isinstance(part, tuple)
        total.update(repr(part).encode() if shape else np.nan_to_num(part, nan=np.inf).tobytes())
    return total.hexdigest()


def outcome_of(answer: Answer, **scores: float) -> Outcome:
    return Outcome(
        answer.status, answer.reason, rounds=answer.rounds, seconds=answer.seconds, **scores
    )


def too_few(ratio: float, steps: int) -> InputError:
    return InputError(
        f"The ratio {ratio:g} keeps only the first of {steps:,} rows, and a model needs samples at "
        "two times at least. Use larger ratios or a longer log."
    )


def check_ratios(grid: Grid, shape: tuple[int, int]) -> None:
    ratio, rng = min(grid.axes["ratio"]), np.random.default_rng(0)
    for pattern in grid.axes["pattern"]:
        if not kept_cells(shape, ratio, pattern, rng)[1:].any():
            raise too_few(ratio, shape[0])
