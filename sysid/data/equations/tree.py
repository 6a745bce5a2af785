"""Expressions as trees. Sums and products are flat, so only brackets and powers add depth."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sysid.common.errors import InputError

FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    name: getattr(np, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "tanh", "abs")
}


@dataclass(frozen=True)
class Sum:
    terms: tuple["Node", ...]


@dataclass(frozen=True)
class Product:
    factors: tuple["Node", ...]
    divisors: tuple["Node", ...] = ()


@dataclass(frozen=True)
class Power:
    base: "Node"
    exponent: "Node"


@dataclass(frozen=True)
class Call:
    function: str
    argument: "Node"


Node = float | str | Sum | Product | Power | Call  # text is a name
Kind = Literal["continuous", "discrete", "static"]


@dataclass(frozen=True)
class Statement:
    """d`name`/dt, `name`[t+1] or `name` itself equals `right`."""

    line: int
    kind: Kind
    name: str
    right: Node


def children(node: Node) -> tuple[Node, ...]:
    match node:
        case Sum(terms):
            return terms
        case Product(factors, divisors):
            return factors + divisors
        case Power(base, exponent):
            return base, exponent
        case Call(_, argument):
            return (argument,)
    return ()


def names_in(node: Node) -> Iterator[str]:
    if isinstance(node, str):
        yield node
    for child in children(node):
        yield from names_in(child)


def fault(line: int, message: str) -> InputError:
    return InputError(f"Line {line} of the equations: {message}")
