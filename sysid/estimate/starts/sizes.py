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

_FIRM, _FAINT = 1e2, 1e-3  # weights of a value that must hold, and of one that only breaks ties


class Sizes(NamedTuple):
    """The logarithms of the parameters' sizes and then the states' are base + slope·log(rate)."""

    base: Array
    slope: Array

    def at(self, rate: float) -> Array:
        """For states that change at that rate a step."""
        return np.exp(self.base + self.slope * np.log(rate))


class _Size(NamedTuple):
    form: Array  # the logarithm's coefficients on the unknowns, log(rate) and 1; NaN for a zero
    signal: bool
    mean: float = np.nan  # where the log or the text shows it
    spread: float = np.nan


def natural_sizes(binding: Binding, scaling: Scaling, known: Mapping[str, float]) -> Sizes:
    """With some parameters `known`."""
    balance = _Balance(binding, scaling)
    stated = binding.equations
    for name, (low, high) in stated.bounds.items():
        if ends := [abs(end) for end in (low, high) if 0 < abs(end) < np.inf]:
            balance.pin(name, np.exp(np.log(ends).mean()), _FIRM if low == high else _FAINT)
    for values, weight in ((stated.guess, _FAINT), (known, _FIRM)):
        for name, value in values.items():
            balance.pin(name, value, weight)
    rows = np.array(balance.rows)
    rows = rows[np.isfinite(rows).all(axis=1)]
    slope, base = np.linalg.lstsq(rows[:, :-2], -rows[:, -2:], rcond=1e-9)[0].T
    return Sizes(base, slope)


class _Balance:
    """`rows` are forms that should be zero."""

    def __init__(self, binding: Binding, scaling: Scaling) -> None:
        unknowns = [*binding.parameters, *binding.states]
        *own, rate, self._one = np.eye(len(unknowns) + 2)
        self.rows: list[Array] = []
        self._known = {
            name: _Size(form, name in binding.states)
            for name, form in zip(unknowns, own, strict=True)
        }
        for name, value in binding.constants.items():
            self._known[name] = self._size(value)
        self._linear, self._dt = binding.linear, np.log(binding.log.dt) * self._one
        spreads = scaling.scale
        sizes = spreads if self._linear else np.hypot(spreads, scaling.centre)
        for name, size, hold in zip(
            binding.inputs, sizes[scaling.n :], binding.holds, strict=False
        ):
            self._known[name] = _Size(
                np.log(size) * self._one - self._dt * (hold == "impulse"), True
            )
        self._moves: dict[str, Array] = {}  # the logarithm of a state's spread over its size
        for k, name in [*enumerate(binding.sensors), *enumerate(binding.inputs, scaling.n)]:
            self._moves[name] = np.log(spreads[k] / sizes[k]) * self._one
            if name in self._known:
                self._known[name] = self._known[name]._replace(
                    mean=scaling.centre[k], spread=spreads[k]
                )
        if binding.timed:
            self._known["t"] = _Size(self._dt - rate, True)
        per_time = 0 if binding.discrete else rate - self._dt
        rates = {}
        for statement in binding.statements:
            size, name = self._size(statement.right), statement.name
            if statement.kind == "static":
                self._known[name] = size
            elif statement.kind == "first":
                self.rows.append(size.form - self._known[name].form)
            else:
                rates[name] = size.form - self._known[name].form - per_time
        for name, form in rates.items():
            self.rows.append(form - self._moves.get(name, 0) * (not binding.discrete))
        for name, size in zip(binding.sensors, sizes, strict=False):
            self.pin(name, size, _FIRM if name in binding.states else 1.0)

    def pin(self, name: str, value: float, weight: float) -> None:
        self.rows.append(weight * (self._known[name].form - self._size(float(value)).form))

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
                form = np.sum(
                    [part.form for part in above] + [-part.form for part in below], axis=0
                )
                return _Size(form, any(part.signal for part in above))
            case Power(base, exponent) if (power := literal(exponent)) is not None:
                size = self._size(base)
                return _Size(power * size.form, size.signal)
            case Late(name, lag):
                self.rows.append(self._size(lag).form - self._dt)
                return self._known[name]
            case Call("sqrt" | "abs" as function, (argument,)):
                size = self._size(argument)
                return _Size(size.form / (1 + (function == "sqrt")), size.signal)
            case Call("min" | "max", arguments):
                return self._sum([self._size(argument) for argument in arguments])
            case Call("sign", (argument,)):
                return _Size(0 * self._one, self._size(argument).signal)
            case Power(base, exponent) if self._size(base).signal:  # which is taken to be near 1
                self.rows.append(self._size(exponent).form)
                return self._size(base)
            case Power(_, argument) | Call(_, (argument,)):  # which must be a pure number
                self.rows.append((size := self._size(argument)).form)
                return _Size(0 * self._one, size.signal)
        return _Size(np.log(abs(literal(node) or np.nan)) * self._one, False, literal(node) or 0, 0)

    def _difference(self, *nodes: Node) -> _Size:
        """A level that both share cancels, as in kelvin. An unknown is taken to share it."""
        left, right = sides = [self._size(node) for node in nodes]
        mean, spread = left.mean - right.mean, np.hypot(left.spread, right.spread)
        if spread > 0:
            return _Size(np.log(np.hypot(mean, spread)) * self._one, True, mean, spread)
        whole = self._sum(sides)
        for known, other in zip(sides, nodes[::-1], strict=True):
            if known.spread > 0 and isinstance(other, str):
                share = np.log(known.spread / np.hypot(known.mean, known.spread)) * self._one
                self._moves.setdefault(other, share)
                return whole._replace(form=whole.form + share)
        return whole

    def _sum(self, terms: list[_Size]) -> _Size:
        """Beside signals a plain number is a level, which says nothing of how far they move."""
        terms = [term for term in terms if np.isfinite(term.form).all()] or terms
        leading = [term for term in terms if term.signal and self._linear] or terms
        mean = np.mean([term.form for term in leading], axis=0)
        for term in terms:
            if term.signal == leading[0].signal or term.form[:-1].any() or not self._linear:
                self.rows.append(term.form - mean)
        return _Size(mean + np.log(len(leading)) * self._one, any(term.signal for term in terms))
