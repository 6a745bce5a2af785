"""The cells of a sweep, and what each one gives."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from sysid.common.checks import one_of, positive_number, whole_number
from sysid.common.errors import InputError
from sysid.data.limits import MAX_ROWS
from sysid.studies.patterns import PATTERNS
from sysid.studies.sweep.methods import METHODS

MAX_CELLS = 100_000
PENDING = "pending"


class Cell(NamedTuple):
    ratio: float
    seed: int
    pattern: str
    noise: float
    method: str


class Outcome(NamedTuple):
    status: str = PENDING
    reason: str = ""
    error: float = math.nan
    simulation_error: float = math.nan
    least_error: float = math.nan
    reached: float = math.nan
    rounds: int = 0
    seconds: float = math.nan

    @classmethod
    def failure(cls, reason: str) -> "Outcome":
        return cls("failed", reason)

    @property
    def scored(self) -> bool:
        return not math.isnan(self.error)


@dataclass(frozen=True)
class Grid:
    axes: dict[str, tuple[Any, ...]]  # the values of each field of `Cell`, in its order
    dimensions: tuple[str, ...]  # the axes that were asked for as lists

    @classmethod
    def of(cls, ratios: Any, seeds: Any, patterns: Any, noises: Any, methods: Any) -> "Grid":
        if not _is_list(seeds):
            seeds = range(whole_number("seeds", seeds, least=1))
        axes = {
            "ratio": _axis("ratios", ratios, _ratio),
            "seed": _axis("seeds", seeds, _seed),
            "pattern": _axis("patterns", patterns, partial(one_of, "pattern", choices=PATTERNS)),
            "noise": _axis("noises", noises, partial(positive_number, "noise", or_zero=True)),
            "method": _axis("methods", methods, partial(one_of, "method", choices=METHODS)),
        }
        if math.prod(map(len, axes.values())) > MAX_CELLS:
            raise InputError(
                f"A sweep can have at most {MAX_CELLS:,} cells. Use fewer seeds or ratios, or "
                "split it into several sweeps."
            )
        optional = {"pattern": patterns, "noise": noises, "method": methods}
        return cls(
            axes, ("ratio", "seed", *(name for name in optional if _is_list(optional[name])))
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(self.axes[name]) for name in self.dimensions)

    def cells(self) -> list[Cell]:
        """In the order of a flattened array."""
        return [Cell(*values) for values in itertools.product(*self.axes.values())]


def _is_list(values: Any) -> bool:
    return (
        isinstance(values, Iterable)
        and not isinstance(values, str)
        and getattr(values, "ndim", 1) > 0
    )


def _axis(name: str, values: Any, checked: Callable[[Any], Any]) -> tuple[Any, ...]:
    given = itertools.islice(values, MAX_CELLS + 1) if _is_list(values) else [values]
    # The coordinates of an earlier sweep yield arrays with no dimensions.
    axis = tuple(checked(v.item() if getattr(v, "ndim", None) == 0 else v) for v in given)
    if not axis:
        raise InputError(f"{name} is empty. Give at least one value.")
    value, count = Counter(axis).most_common(1)[0]
    if count > 1:
        raise InputError(f"{name} holds {value!r} more than once. Give each value once.")
    return axis


def _ratio(value: Any) -> float:
    ratio = positive_number("A ratio", value)
    if ratio > 1:
        raise InputError(
            f"A ratio is the share measured, so at most 1, not {ratio:g}. One in four is 0.25."
        )
    if ratio < 1 / MAX_ROWS:
        raise InputError(f"The ratio {ratio:g} keeps only the first row of any log. Raise it.")
    return ratio


def _seed(value: Any) -> int:
    seed = whole_number("A seed", value, least=0)
    if seed >= 2**63:
        raise InputError(f"A seed must be below 2**63, not {seed}.")
    return seed
