"""Equations read against one log: which names are its channels, and the matrices that result."""

import math
import re
from collections.abc import Mapping, Sequence
from difflib import SequenceMatcher

import numpy as np

from sysid.common.checks import Array
from sysid.common.errors import InputError
from sysid.data.equations.equations import Equations, is_discrete, suggestion
from sysid.data.equations.roles import Roles, roles, sum_of
from sysid.data.equations.tree import (
    FUNCTIONS,
    Call,
    Late,
    Node,
    Power,
    Product,
    Sum,
    fault,
    names_in,
    nodes_in,
)
from sysid.data.log import Log

_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]\s*$")
_ALIKE = 0.8  # difflib's ratio: a letter dropped or doubled, but not Ta against Ti


class Binding:
    """Names are as the text spells them, apart from `state_names`. Measured states come first."""

    def __init__(self, equations: Equations, log: Log) -> None:
        self.equations, self.statements, self.log = equations, equations._statements, log
        self.discrete = is_discrete(equations)
        self._lines = {statement.left: statement.line for statement in self.statements}
        self._used: dict[str, int] = {}
        for statement in sorted(self.statements, key=lambda one: one.line):
            for name in names_in(statement.right):
                self._used.setdefault(name, statement.line)

        self.sensors = _spellings(log.state_names, self._lines)
        self.inputs = _spellings(log.input_names, self._lines | self._used)
        written = [one.name for one in self.statements if one.kind not in ("static", "first")]
        self.initial = [one.name for one in self.statements if one.kind == "first"]
        self.measured = [name for name in self.sensors if name in written]
        self.states = [*self.measured, *(name for name in written if name not in self.measured)]
        self.read = [
            self.sensors.index(name) for name in self.measured
        ]  # the first states' sensors
        self.computed = [k for k in range(len(self.sensors)) if k not in self.read]
        channels = dict(zip(self.sensors, log.state_names, strict=True))
        self.state_names = [channels.get(name, name) for name in self.states]
        stated = equations.bounds.keys() | equations.guess.keys()
        self.timed = "t" in self._used.keys() - {*self._lines, *self.inputs}
        self.roles = roles(self.statements, [*self.states, *self.inputs, *["t"] * self.timed])
        self._check_left_sides()

        whole = sum_of(self.roles.values())
        given = {"pi": math.pi, "π": math.pi, "dt": log.dt}
        self.constants = {name: given[name] for name in whole.constants & given.keys() - stated}
        self.parameters = [
            n for n in self._used if n in whole.constants and n not in self.constants
        ]
        self.scales = np.isin(self.parameters, list(whole.scales))
        self.offsets = ~np.isin(self.parameters, list(whole.weights))  # in constant terms alone
        self.lags, self.linear = np.isin(self.parameters, list(whole.lags)), not whole.nonlinear
        self.late = {
            node: one
            for one in self.statements
            for node in nodes_in(one.right)
            if isinstance(node, Late)
        }
        self.holds = self._holds()
        self.derived = [
            name
            for name in sorted(self._lines, key=self._lines.__getitem__)
            if name not in (*self.states, *self.sensors, *(f"{x}(0)" for x in self.initial))
            and not self.roles[name].signals
            and self.roles[name].constants.intersection(self.parameters)
        ]
        self.unused = [
            channel
            for channel, name in zip(log.input_names, self.inputs, strict=True)
            if name not in whole.signals
        ]
        self._check_parameters(stated)
        self._check_hidden_states()
        self._check_timing()
        self._check_impulses()

        signals = np.eye(len(self.states) + len(self.inputs) + 1)
        self._one = signals[-1]
        self._known = dict(zip([*self.states, *self.inputs], signals, strict=False))
        self._known |= {name: np.array([value]) for name, value in self.constants.items()}

    @property
    def time_invariant_linear(self) -> bool:
        return self.linear and not self.timed

    @property
    def plain(self) -> bool:
        """Whether `matrices` and one hold say it all."""
        special = self.late or self.initial or self.timed or self.equations.per_run
        return self.linear and not special and set(self.holds) in (set(), {"zero"}, {"linear"})

    def check_continuous(self) -> None:
        """For a log with uneven times."""
        if self.discrete:
            raise InputError(
                "x[t+1] = ... needs rows at equal steps, and the log has uneven times. Write the "
                "equations as dx/dt = ..., or read the log on a grid, with dt (--dt)."
            )

    def derive(self, values: Array) -> Array:
        """The lines that hold only parameters, which lie along the last axis."""
        known = self._constant_lines(values)
        return np.concatenate([values[..., :0], *(known[name] for name in self.derived)], axis=-1)

    def longest_lags(self, values: Array) -> Array:
        """Of each input, in steps, for one set of parameters. A NaN among them counts for none."""
        known, longest = self._constant_lines(values), np.zeros(len(self.inputs))
        for late in self.late:
            j = self.inputs.index(late.name)
            longest[j] = np.fmax(longest[j], self._value(late.lag, known).item() / self.log.dt)
        return longest

    def matrices(self, values: Array) -> Array:
        """[[A B offset], [C D sensor_offset]] as written, for parameters along the last axis."""
        known = self._with(values)
        moving: dict[str, Array] = {}
        for statement in self.statements:
            value = self._value(statement.right, known)
            (known if statement.kind == "static" else moving)[statement.name] = value
        rows = [*(moving[name] for name in self.states), *(known[name] for name in self.sensors)]
        matrices = np.empty((*values.shape[:-1], len(rows), len(self._one)))
        for i, row in enumerate(rows):
            matrices[..., i, :] = self._form(row)
        return matrices

    def line_of(self, row: int) -> int:
        """Of that row of `matrices`."""
        return self._lines[[*self.states, *self.sensors][row]]

    def reaching(self, name: str) -> list[int]:
        """The sensors that this state or definition acts on."""
        return [k for k, sensor in enumerate(self.sensors) if name in self._behind([sensor])]

    def _behind(self, names: Sequence[str]) -> set[str]:
        uses = {
            one.name: set(names_in(one.right)) for one in self.statements if one.kind != "first"
        }
        seen = set(names)
        while new := set().union(*(uses[name] for name in seen & uses.keys())) - seen:
            seen |= new
        return seen

    def _with(self, values: Array) -> dict[str, Array]:
        return self._known | {name: values[..., k, None] for k, name in enumerate(self.parameters)}

    def _constant_lines(self, values: Array) -> dict[str, Array]:
        known = self._with(values)
        for one in self.statements:
            if one.kind == "static" and not self.roles[one.name].signals:
                known[one.name] = self._value(one.right, known)
        return known

    def _value(self, node: Node, known: Mapping[str, Array]) -> Array:
        """A signal is a row of coefficients along the last axis, and a constant has length 1."""
        match node:
            case str():
                return known[node]
            case Product(factors, divisors):
                value = self._value(factors[0], known)
                for factor in factors[1:]:
                    value = value * self._value(factor, known)
                for divisor in divisors:
                    value = value / self._value(divisor, known)
                return value
            case Sum(terms):
                parts = [self._value(term, known) for term in terms]
                if len({part.shape[-1] for part in parts}) > 1:
                    parts = [self._form(part) for part in parts]
                return sum(parts[1:], parts[0])
            case Power(base, exponent):
                return self._value(base, known) ** self._value(exponent, known)
            case Call(function, arguments):
                return FUNCTIONS[function](*(self._value(one, known) for one in arguments))
        return np.array([node])

    def _form(self, value: Array) -> Array:
        return value * self._one if value.shape[-1] == 1 else value

    def _check_left_sides(self) -> None:
        for name in self._lines.keys() & self.inputs:
            raise fault(
                self._lines[name],
                f"{name!r} has an equation, but the log has it as an input. Read it as a state.",
            )
        names = [one.name for one in self.statements if one.kind != "first"]
        spare = [name for name in names if name not in self.sensors]
        for channel in (name for name in self.sensors if name not in self._lines):
            cure = (
                f"the log measures {channel!r}, which has no equation. Write one, or read the log "
                "with it as an input or without it (states, --states)."
            )
            if channel in self._used:
                raise fault(self._used[channel], cure)
            name = _nearest(channel, spare or names)
            hint = f" Is {name!r} meant for it?" * bool(spare)
            raise fault(self._lines[name], cure + hint)
        plant = [*self.states, *self.sensors, *(f"{name}(0)" for name in self.initial)]
        acting = sum_of([self.roles[name] for name in plant]).constants
        for name in (n for n in spare if n not in self._used and n not in self.states):
            own = self.roles[name]
            stray = sorted(own.constants - acting - {"pi", "π", "dt"})
            if own.signals or not own.constants or stray:
                others = [one for one in (*self._used, *self.sensors) if one not in stray]
                cure = suggestion(name, others) or " Remove the line."
                if stray and not own.signals:
                    cure = f" It holds {stray[0]!r}, which the plant does not.{cure}"
                raise fault(
                    self._lines[name],
                    f"{name!r} is not in the log, and no other line uses it.{cure}",
                )

    def _check_parameters(self, stated: set[str]) -> None:
        """A misspelt signal would pass for a parameter in a constant term."""
        for name in sorted(stated.intersection(self.inputs)):
            raise InputError(f"{name!r} is an input of the log, so it takes no bounds or guess.")
        for name in sorted(set(self.equations.per_run) - set(self.parameters)):
            raise InputError(f"per_run names {name!r}, which is not a parameter of the equations.")
        alone = np.flatnonzero(self.offsets & ~self.lags)
        loose = [self.parameters[k] for k in alone if self.parameters[k] not in stated]
        signals = [*self.states, *self.inputs, *self.sensors]
        pairs = [(name, meant) for name in loose for meant in signals if _misspelt(name, meant)]
        pairs += [(_nearest(channel, loose), channel) for channel in self.unused if loose]
        for name, meant in pairs:
            raise fault(
                self._used[name],
                f"{name!r} is neither a state nor an input of the log. Did you mean {meant!r}"
                f"{', which no line uses' * (meant in self.unused)}? If it is a constant to "
                "estimate, give it a guess or bounds (--guess, --bounds).",
            )

    def _check_hidden_states(self) -> None:
        seen = self._behind(self.sensors)
        for name in (name for name in self.states if name not in seen):
            raise fault(
                self._lines[name],
                f"{name!r} is not in the log, and acts on nothing that is. Check its spelling on "
                "every line, or remove it.",
            )

    def _check_timing(self) -> None:
        for late, statement in self.late.items():
            if late.name not in self.inputs:
                raise fault(
                    statement.line,
                    f"only an input can have a dead time, and {late.name!r} is none. For a late "
                    "sensor give delay (--delay), and to multiply write *.",
                )
            for name in names_in(late.lag):
                own = self.roles.get(name, Roles())
                if own.signals or name in (*self.states, *self.inputs, *["t"] * self.timed):
                    raise fault(statement.line, f"a dead time cannot depend on {name!r}.")
        for name in self.initial:
            for other in sorted(self.roles[f"{name}(0)"].signals.intersection(self.states)):
                raise fault(
                    self._lines[f"{name}(0)"],
                    f"an initial state cannot depend on the state {other!r}. Write {other}(0) = "
                    f"{other}0, and use {other}0 here.",
                )

    def _check_impulses(self) -> None:
        doses = {
            name for name, hold in zip(self.inputs, self.holds, strict=True) if hold == "impulse"
        }
        for one in self.statements if doses and not self.discrete else ():
            for node in (node for node in nodes_in(one.right) if isinstance(node, Power | Call)):
                for name in sorted(doses.intersection(names_in(node))):
                    raise fault(
                        one.line,
                        f"the impulse {name!r} takes no time, so it cannot lie under a power or a "
                        "function. Apply that to its column in the log.",
                    )

    def _holds(self) -> list[str]:
        """Of each input."""
        if isinstance(stated := self.equations.hold, str):
            return [stated] * len(self.inputs)
        for name in sorted(map(str, stated.keys() - {*self.inputs, *self.log.input_names})):
            raise InputError(
                f"hold names {name!r}, which is not among the log's inputs "
                f"{list(self.log.input_names)}." + suggestion(name, self.inputs)
            )
        spellings = zip(self.inputs, self.log.input_names, strict=True)
        return [stated.get(name, stated.get(channel, "zero")) for name, channel in spellings]


def _spellings(channels: Sequence[str], written: Mapping[str, int]) -> list[str]:
    """Each channel's name in the text: its own, or that without its unit, or with _ for spaces."""

    def forms(channel: str) -> list[str]:
        bare = _UNIT.sub("", channel)
        return [channel, bare, re.sub(r"\W+", "_", bare.strip())]

    spellings = []
    for channel in channels:
        own = (n for n in forms(channel) if n in written and (n == channel or n not in channels))
        name, *others = dict.fromkeys(own) or [channel]
        if others:
            raise fault(written[name], f"{name!r} and {others[0]!r} are one channel. Use one name.")
        if name in spellings:
            raise fault(written[name], f"{name!r} fits several channels. Quote its whole name.")
        spellings.append(name)
    return spellings


def _likeness(one: str, other: str) -> float:
    return SequenceMatcher(None, one[:100].casefold(), other[:100].casefold()).ratio()


def _nearest(name: str, among: Sequence[str]) -> str:
    return max(among, key=lambda other: _likeness(name, other))


def _misspelt(name: str, meant: str) -> bool:
    """x0 is the usual name for a level of x."""
    shuffled = sorted(name) == sorted(meant)
    return not name.endswith("0") and (shuffled or _likeness(name, meant) >= _ALIKE)
