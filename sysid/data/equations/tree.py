"""Expressions as trees. Sums and products are flat, so only brackets and powers add depth."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sysid.common.errors import InputError

_OF_ONE = ("sqrt", "exp", "log", "sin", "cos", "tan", "tanh", "abs", "sign")
FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    **{name: getattr(np, name) for name in _OF_ONE},
    "min": np.minimum,
    "max": np.maximum,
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
    arguments: tuple["Node", ...]


@dataclass(frozen=True)
class Late:
    """An input as it was so long before."""

    name: str
    lag: "Node"


Node = float | str | Sum | Product | Power | Call | Late  # text is a name
Kind = Literal["continuous", "discrete", "static", "first"]


@dataclass(frozen=True)
class Statement:
    """d`name`/dt, `name`[t+1], `name` itself or `name`(0) equals `right`."""

    line: int
    kind: Kind
    name: str
    right: Node

    @property
    def left(self) -> str:
        return f"{self.name}(0)" if self.kind == "first" else self.name


def children(node: Node) -> tuple[Node, ...]:
    match node:
        case Sum(terms):
            return terms
        case Product(factors, divisors):
            return factors + divisors
        case Power(base, exponent):
            return base, exponent
        case Call(_, arguments):
            return arguments
        case Late(name, lag):
            return name, lag
    return ()


def nodes_in(node: Node) -> Iterator[Node]:
    yield node
    for child in children(node):
        yield from nodes_in(child)


def names_in(node: Node) -> Iterator[str]:
    return (part for part in nodes_in(node) if isinstance(part, str))


def literal(node: Node) -> float | None:
    """The value of a number such as 2, −1 or 1/3."""
    if not isinstance(node, Product):
        return node if isinstance(node, float) else None
    above, below = (
        np.array([*map(literal, side)], float) for side in (node.factors, node.divisors)
    )
    return None if np.isnan(value := above.prod() / (below.prod() or np.nan)) else float(value)


def fault(line: int, message: str) -> InputError:
    return InputError(f"Line {line} of the equations: {message}")
