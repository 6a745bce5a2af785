"""What the user knows of the physics, checked as far as it can be without a log."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from graphlib import CycleError, TopologicalSorter
from numbers import Real
from typing import Any

from sysid.common.checks import one_of
from sysid.common.errors import InputError
from sysid.data.equations.parser import parse
from sysid.data.equations.roles import roles, sum_of
from sysid.data.equations.tree import Statement, fault, names_in

HOLDS = ("zero", "linear", "impulse")
MOST_STATES = 30
MOST_NAMES = 200  # of parameters and inputs together


@dataclass(frozen=True, init=False)
class Equations:
    """A plant as text, with any arithmetic of states, inputs, named parameters and the time `t`.

        dTi/dt = (Tw - Ti)/(Ri*Ci) + P/Ci
        dTw/dt = (To - Tw)/(Ro*Cw) + (Ti - Tw)/(Ri*Cw)

    A name on a left side is a state, measured if the log has it and hidden if not. `x[t+1] = ...`
    is the discrete form. `y = x1 + k*x2` defines a sensor if the log has y, and otherwise a name
    for other lines to use. The log's inputs are inputs, and every other name is a parameter. Put a
    name that holds spaces in quotes. Time is in the unit of the log's `dt`. `u(t - L)` is an input
    with a dead time, and `x(0) = ...` the state at each run's first row.

    Args:
        bounds: (lower, upper) by parameter, with None for no bound. Equal bounds fix it. A
            parameter that divides, or lies under a power or a root, is positive unless its bounds
            or its guess say otherwise.
        guess: values to try first. None is needed.
        hold: between rows the inputs stay as they are ("zero") or move in a line ("linear"). An
            "impulse" is an amount given at once, just after its row's sample. A dict is by input.
        per_run: the parameters that each run has its own value of.
    """

    text: str
    bounds: Mapping[str, tuple[float, float]]
    guess: Mapping[str, float]
    hold: str | Mapping[str, str]
    per_run: tuple[str, ...]
    _statements: tuple[Statement, ...] = field(init=False, repr=False, compare=False)

    def __init__(
        self,
        text: str,
        *,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        guess: Mapping[str, float] | None = None,
        hold: str | Mapping[str, str] = "zero",
        per_run: Iterable[str] = (),
    ) -> None:
        if not isinstance(text, str):
            raise InputError(f"The equations must be text, not {type(text).__name__}.")
        written = parse(text)
        states = _states(written)
        statements = _definitions_first(written)
        names = sum_of(roles(statements, states).values()).constants
        if len(names) > MOST_NAMES:
            raise fault(
                written[-1].line,
                f"there are {len(names)} parameters and inputs, and the limit is {MOST_NAMES}.",
            )
        hold = dict(hold) if isinstance(hold, Mapping) else hold
        for way in hold.values() if isinstance(hold, dict) else [hold]:
            if one_of("hold", way, HOLDS) != "zero" and statements[-1].kind == "discrete":
                raise InputError(
                    f'hold="{way}" (--hold {way}) says what happens between rows, so it needs '
                    "equations in continuous time. Drop it, or write dx/dt = ..."
                )
        if not isinstance(per_run, Iterable):
            raise InputError(f"per_run must be a list of parameters, not {per_run!r}.")
        own = dict.fromkeys([per_run] if isinstance(per_run, str) else per_run)
        _by_name("per_run", own, names)
        limits = {name: _limits(name, pair) for name, pair in _by_name("bounds", bounds, names)}
        guesses = {name: _guess(name, at, limits) for name, at in _by_name("guess", guess, names)}
        self.__dict__.update(text=text, bounds=limits, guess=guesses, hold=hold, per_run=tuple(own))
        self.__dict__["_statements"] = statements


def is_discrete(equations: Equations) -> bool:
    return equations._statements[-1].kind == "discrete"


def suggestion(name: str, among: Sequence[str]) -> str:
    folded = {other.casefold(): other for other in among}
    close = get_close_matches(name.casefold(), folded, 1, 0.5)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def _states(statements: Sequence[Statement]) -> list[str]:
    lines: dict[str, int] = {}
    moving = [statement for statement in statements if statement.kind not in ("static", "first")]
    states = [statement.name for statement in moving]
    if not moving:
        raise fault(statements[0].line, "there is no state. Write dx/dt = ... or x[t+1] = ...")
    if len(moving) > MOST_STATES:
        raise fault(moving[MOST_STATES].line, f"the limit is {MOST_STATES} states.")
    for statement in statements:
        line, used = statement.line, set(names_in(statement.right))
        if statement.left in lines:
            raise fault(
                line,
                f"{statement.left!r} already has an equation, on line {lines[statement.left]}.",
            )
        lines[statement.left] = line
        if statement.kind == "first" and statement.name not in states:
            raise fault(
                line,
                f"{statement.name!r} is not a state, so it has no first value."
                + suggestion(statement.name, states),
            )
        if statement.kind not in ("static", "first", moving[0].kind):
            raise fault(line, "dx/dt and x[t+1] cannot be mixed. Use one form throughout.")
        if "dt" in used and (rates := sorted(used & {f"d{name}" for name in states})):
            raise fault(line, f"{rates[0]}/dt cannot stand on a right side. Put in what it equals.")
    return states


def _definitions_first(statements: Sequence[Statement]) -> tuple[Statement, ...]:
    """Each after those that it uses, then the initial states, and then the states as written."""
    static = {statement.name: statement for statement in statements if statement.kind == "static"}
    uses = {name: [n for n in names_in(one.right) if n in static] for name, one in static.items()}
    try:
        ordered = [static[name] for name in TopologicalSorter(uses).static_order()]
    except CycleError as error:
        name = error.args[1][0]
        raise fault(
            static[name].line,
            f"{name!r} is defined by itself. For a state, write d{name}/dt or {name}[t+1].",
        ) from None
    others = (statement for statement in statements if statement.kind != "static")
    return (*ordered, *sorted(others, key=lambda statement: statement.kind != "first"))


def _by_name(option: str, given: Any, names: frozenset[str]) -> list[tuple[str, Any]]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{option} must be a dict by the name of the parameter, not {given!r}.")
    for name in given or ():
        if name == "t":
            raise InputError(f"{option} names 't', which is the time. Rename that parameter.")
        if name not in names:
            raise InputError(
                f"{option} names {name!r}, which is not a parameter of the equations."
                + suggestion(str(name), sorted(names))
            )
    return list((given or {}).items())


def _limits(name: str, pair: Any) -> tuple[float, float]:
    if isinstance(pair, tuple | list) and len(pair) == 2:
        low = -math.inf if pair[0] is None else pair[0]
        high = math.inf if pair[1] is None else pair[1]
        if _is_number(low) and _is_number(high) and math.inf > low <= high > -math.inf:
            return float(low), float(high)
    raise InputError(
        f"The bounds of {name!r} must be a pair (lower, upper) in rising order, with None for no "
        f"bound, not {pair!r}."
    )


def _guess(name: str, value: Any, limits: Mapping[str, tuple[float, float]]) -> float:
    low, high = limits.get(name, (-math.inf, math.inf))
    if not (_is_number(value) and math.isfinite(value) and low <= value <= high):
        raise InputError(
            f"The guess of {name!r} must be a finite number between its bounds {low:g} and "
            f"{high:g}, not {value!r}."
        )
    return float(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
