"""Arithmetic as data: a list of operations on numbered registers, and its derivatives.

One compiled loop runs every tape, so new equations need no compiler and no text is executed.
"""

from collections.abc import Iterable
from functools import reduce

import numpy as np

from sysid.common.checks import Array, Index
from sysid.common.compiled import compiled, inner

ADD, TIMES, OVER, SHARE, POWER, MAX, MIN, ABOVE = range(8)  # a SHARE of nothing is zero
SQRT, EXP, LOG, SIN, COS, TAN, TANH, ABS, SIGN = range(8, 17)
ZERO, ONE = range(2)  # registers


class Tape:
    """Each method gives the register of its result. Nothing is recorded twice."""

    def __init__(self) -> None:
        self.values = [0.0, 1.0]  # of the registers, before the tape runs
        self._made: dict[int, tuple[int, int, int]] = {}
        self._known: dict[float | tuple[int, int, int], int] = {0.0: ZERO, 1.0: ONE}

    def variable(self) -> int:
        self.values.append(0.0)
        return len(self.values) - 1

    def number(self, value: float) -> int:
        if value not in self._known:
            self._known[value] = self.variable()
            self.values[-1] = value
        return self._known[value]

    def apply(self, operation: int, a: int, b: int = ZERO) -> int:
        a, b = sorted((a, b), reverse=True) if operation in (ADD, TIMES) else (a, b)
        if (operation, b) in ((ADD, ZERO), (TIMES, ONE), (OVER, ONE)):
            return a
        if (operation, b) == (TIMES, ZERO) or (operation in (OVER, SHARE) and a == ZERO):
            return ZERO
        if (key := (operation, a, b)) not in self._known:
            self._known[key] = self.variable()
            self._made[self._known[key]] = key
        return self._known[key]

    def sum(self, *terms: int) -> int:
        return reduce(lambda a, b: self.apply(ADD, a, b), terms, ZERO)

    def product(self, *factors: int) -> int:
        return reduce(lambda a, b: self.apply(TIMES, a, b), factors, ONE)

    def difference(self, a: int, b: int) -> int:
        return self.sum(a, self.product(self.number(-1.0), b))

    def slopes(self, results: list[int], variable: int) -> list[int]:
        """By the chain rule, forwards."""
        slope = {variable: ONE}
        for result in self.behind(results):
            operation, a, b = self._made[result]
            if a in slope or b in slope:
                by = slope.get(a, ZERO), slope.get(b, ZERO)
                slope[result] = self._slope(operation, result, a, b, *by)
        return [slope.get(result, ZERO) for result in results]

    def behind(self, results: Iterable[int]) -> list[int]:
        """The results that these need, and themselves, in the order of their making."""
        needed = set(results)
        for result in reversed(self._made):
            if result in needed:
                needed.update(self._made[result][1:])
        return sorted(needed & self._made.keys())

    def following(self, variables: Iterable[int]) -> set[int]:
        """These, and all that depends on them."""
        moved = set(variables)
        for result, (_, a, b) in self._made.items():
            if a in moved or b in moved:
                moved.add(result)
        return moved

    def code(self, results: Iterable[int]) -> Index:
        return np.array([(k, *self._made[k]) for k in results], dtype=np.intp).reshape(-1, 4)

    def _slope(self, operation: int, y: int, a: int, b: int, da: int, db: int) -> int:
        apply, times, number = self.apply, self.product, self.number

        def either() -> int:
            first = apply(ABOVE, a, b) if operation == MAX else apply(ABOVE, b, a)
            return self.sum(db, times(first, self.difference(da, db)))

        def of_power() -> int:
            logarithm = apply(LOG, apply(MAX, a, number(np.finfo(float).tiny)))
            return self.sum(times(b, apply(SHARE, y, a), da), times(y, logarithm, db))

        return {
            ADD: lambda: self.sum(da, db),
            TIMES: lambda: self.sum(times(da, b), times(a, db)),
            OVER: lambda: apply(OVER, self.difference(da, times(y, db)), b),
            SHARE: lambda: apply(SHARE, self.difference(da, times(y, db)), b),
            POWER: of_power,
            MAX: either,
            MIN: either,
            SQRT: lambda: apply(SHARE, da, self.sum(y, y)),
            EXP: lambda: times(y, da),
            LOG: lambda: apply(OVER, da, a),
            SIN: lambda: times(apply(COS, a), da),
            COS: lambda: times(number(-1.0), apply(SIN, a), da),
            TAN: lambda: times(self.sum(ONE, times(y, y)), da),
            TANH: lambda: times(self.difference(ONE, times(y, y)), da),
            ABS: lambda: times(apply(SIGN, a), da),
            SIGN: lambda: ZERO,
            ABOVE: lambda: ZERO,
        }[operation]()


@compiled
def evaluate_each(code: Index, registers: Array) -> None:
    """All of the code, on each row of registers."""
    for row in registers:
        evaluate(code, 0, len(code), row)


@inner
def evaluate(code: Index, begin: int, end: int, registers: Array) -> None:
    for line in range(begin, end):
        operation, a, b = code[line, 1], registers[code[line, 2]], registers[code[line, 3]]
        if operation == TIMES:
            y = a * b
        elif operation == ADD:
            y = a + b
        elif operation in (OVER, SHARE):
            y = a / b if b != 0 or operation == OVER else 0.0
        elif operation == POWER:
            y = a**b
        elif operation in (MAX, MIN):
            y = a if (a > b) == (operation == MAX) or np.isnan(a) else b
        elif operation == ABOVE:
            y = 1.0 * (a > b)
        elif operation == SQRT:
            y = np.sqrt(a)
        elif operation == EXP:
            y = np.exp(a)
        elif operation == LOG:
            y = np.log(a)
        elif operation == SIN:
            y = np.sin(a)
        elif operation == COS:
            y = np.cos(a)
        elif operation == TAN:
            y = np.tan(a)
        elif operation == TANH:
            y = np.tanh(a)
        else:
            y = abs(a) if operation == ABS else np.sign(a)
        registers[code[line, 0]] = y
