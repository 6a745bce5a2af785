"""The parameters' orders of magnitude, by dimensional analysis with the log's own sizes as units.

Terms that are added are of like size, and a state changes by about its own size over a time that
the log can show. In logarithms a product is a sum, so these are linear equations in the sizes of
the parameters and the hidden states. Least squares solves them for every rate of change at once.
A linear plant feels how far its signals move, and a nonlinear one how far they are from zero, or
from what is subtracted from them.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sysid.common.checks import Array
from sysid.data.equations.binding import Binding
from sysid.data.equations.tree import Call, Late, Node, Power, Product, Sum, literal
from sysid.posing.scaling import Scaling

_FIRM = 1e2  # the weight of a value that must hold
_FAINT = 1e-3  # and of one that only breaks ties


class Sizes(NamedTuple):
    """The logarithms of the parameters' sizes and then the states' are base + slope·log(rate)."""

    base: Array
    slope: Array

    def at(self, rate: float) -> Array:
        """For states that change at that rate a step."""
        return np.exp(self.base + self.slope * np.log(rate))


class _Size(NamedTuple):
    logarithm: Array  # its coefficients on the unknowns, log(rate) and 1; NaN for a zero
    signal: bool
    mean: float = np.nan  # where the log or the text shows it
    spread: float = np.nan


def natural_sizes(binding: Binding, scaling: Scaling, known: Mapping[str, float]) -> Sizes:
    """With some parameters `known`."""
    balance = _Balance(binding, scaling)
    stated = binding.equations
    for name, (low, high) in stated.bounds.items():
        ends = [abs(end) for end in (low, high) if 0 < abs(end) < np.inf]
        if ends:
            balance.pin(name, np.exp(np.log(ends).mean()), _FIRM if low == high else _FAINT)
    for values, weight in ((stated.guess, _FAINT), (known, _FIRM)):
        for name, value in values.items():
            balance.pin(name, value, weight)
    rows = np.array(balance.rows)
    rows = rows[np.isfinite(rows).all(axis=1)]
    slope, base = np.linalg.lstsq(rows[:, :-2], -rows[:, -2:], rcond=1e-9)[0].T
    return Sizes(base, slope)


class _Balance:
    """The equations between the sizes. Each of `rows` is a linear expression that should be 0."""

    def __init__(self, binding: Binding, scaling: Scaling) -> None:
        unknowns = [*binding.parameters, *binding.states]
        *of_unknowns, self._rate, self._one = np.eye(len(unknowns) + 2)
        self._dt = np.log(binding.log.dt) * self._one
        self._linear = binding.linear
        self.rows: list[Array] = []
        self._moves: dict[str, Array] = {}  # the logarithm of a state's spread over its size
        self._known = {
            name: _Size(logarithm, signal=name in binding.states)
            for name, logarithm in zip(unknowns, of_unknowns, strict=True)
        }
        for name, value in binding.constants.items():
            self._known[name] = self._size(value)

        sizes = scaling.scale if self._linear else np.hypot(scaling.scale, scaling.centre)
        self._add_channels(binding, scaling, sizes)
        self._add_statements(binding)
        for name, size in zip(binding.sensors, sizes, strict=False):
            self.pin(name, size, _FIRM if name in binding.states else 1.0)

    def _add_channels(self, binding: Binding, scaling: Scaling, sizes: Array) -> None:
        """What the log shows of its inputs, its sensors and its time."""
        inputs = zip(binding.inputs, sizes[scaling.n :], binding.holds, strict=False)
        for name, size, hold in inputs:
            logarithm = np.log(size) * self._one
            if hold == "impulse":  # an amount, which acts like that amount a step
                logarithm = logarithm - self._dt
            self._known[name] = _Size(logarithm, signal=True)
        for k, name in [*enumerate(binding.sensors), *enumerate(binding.inputs, scaling.n)]:
            mean, spread = scaling.centre[k], scaling.scale[k]
            self._moves[name] = np.log(spread / sizes[k]) * self._one
            if name in self._known:
                self._known[name] = self._known[name]._replace(mean=mean, spread=spread)
        if binding.timed:
            self._known["t"] = _Size(self._dt - self._rate, signal=True)

    def _add_statements(self, binding: Binding) -> None:
        """Both sides of each statement are of like size."""
        per_time = 0 if binding.discrete else self._rate - self._dt
        rates = {}
        for statement in binding.statements:
            size, name = self._size(statement.right), statement.name
            if statement.kind == "static":
                self._known[name] = size
            elif statement.kind == "first":
                self.rows.append(size.logarithm - self._known[name].logarithm)
            else:
                rates[name] = size.logarithm - self._known[name].logarithm - per_time
        # Last, since any statement can show how far a state moves.
        for name, row in rates.items():
            self.rows.append(row if binding.discrete else row - self._moves.get(name, 0))

    def pin(self, name: str, value: float, weight: float) -> None:
        """Ask that this name have the size of this value."""
        self.rows.append(
            weight * (self._known[name].logarithm - self._size(float(value)).logarithm)
        )

    def _size(self, node: Node) -> _Size:
        match node:
            case str():
                return self._known[node]
            case Sum((left, Product((-1.0, right), ()))) if not self._linear:
                return self._difference(left, right)
            case Sum(terms):
                return self._sum([self._size(term) for term in terms])
            case Product(factors, divisors):
                above, below = ([self._size(part) for part in side] for side in (factors, divisors))
                logarithm = np.sum(
                    [part.logarithm for part in above] + [-part.logarithm for part in below], axis=0
                )
                return _Size(logarithm, any(part.signal for part in above))
            case Power(base, exponent) if (power := literal(exponent)) is not None:
                size = self._size(base)
                return _Size(power * size.logarithm, size.signal)
            case Late(name, lag):
                self.rows.append(self._size(lag).logarithm - self._dt)
                return self._known[name]
            case Call("sqrt" | "abs" as function, (argument,)):
                size = self._size(argument)
                return _Size(
                    size.logarithm / 2 if function == "sqrt" else size.logarithm, size.signal
                )
            case Call("min" | "max", arguments):
                return self._sum([self._size(argument) for argument in arguments])
            case Call("sign", (argument,)):
                return _Size(0 * self._one, self._size(argument).signal)
            case Power(base, exponent) if self._size(base).signal:  # which is taken to be near 1
                self.rows.append(self._size(exponent).logarithm)
                return self._size(base)
            case Power(_, argument) | Call(_, (argument,)):  # which must be a pure number
                size = self._size(argument)
                self.rows.append(size.logarithm)
                return _Size(0 * self._one, size.signal)
        value = literal(node) or 0
        return _Size(np.log(abs(value or np.nan)) * self._one, signal=False, mean=value, spread=0)

    def _difference(self, *nodes: Node) -> _Size:
        """A level that both share cancels, as in kelvin. An unknown is taken to share it."""
        sides = [self._size(node) for node in nodes]
        left, right = sides
        mean = left.mean - right.mean
        spread = np.hypot(left.spread, right.spread)
        if spread > 0:
            return _Size(np.log(np.hypot(mean, spread)) * self._one, True, mean, spread)
        whole = self._sum(sides)
        for known, other in zip(sides, nodes[::-1], strict=True):
            if known.spread > 0 and isinstance(other, str):
                share = np.log(known.spread / np.hypot(known.mean, known.spread)) * self._one
                self._moves.setdefault(other, share)
                return whole._replace(logarithm=whole.logarithm + share)
        return whole

    def _sum(self, terms: list[_Size]) -> _Size:
        """Beside signals a plain number is a level, which says nothing of how far they move."""
        terms = [term for term in terms if np.isfinite(term.logarithm).all()] or terms
        leading = [term for term in terms if term.signal and self._linear] or terms
        mean = np.mean([term.logarithm for term in leading], axis=0)
        for term in terms:
            if term.signal == leading[0].signal or term.logarithm[:-1].any() or not self._linear:
                self.rows.append(term.logarithm - mean)
        return _Size(mean + np.log(len(leading)) * self._one, any(term.signal for term in terms))
