"""The part that each name plays, and whether the equations are linear in their signals."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from sysid.data.equations.tree import Call, Late, Node, Power, Product, Statement, Sum, children


@dataclass(frozen=True)
class Roles:
    """The names that an expression depends on, through definitions too."""

    signals: frozenset[str] = frozenset()
    nonlinear: frozenset[str] = frozenset()  # signals in terms that are not linear
    constants: frozenset[str] = frozenset()  # every other name
    weights: frozenset[str] = frozenset()  # constants that multiply, divide or bend a signal
    scales: frozenset[str] = frozenset()  # constants that divide, or lie under a power or a root
    plain: frozenset[str] = frozenset()  # constants behind no minus and no function
    lags: frozenset[str] = frozenset()  # constants in dead times

    def __or__(self, other: "Roles") -> "Roles":
        return Roles(
            *(a | b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


def roles(statements: Sequence[Statement], signals: Collection[str]) -> dict[str, Roles]:
    """Of each right side, by its left. A definition must come before its uses."""
    known = {name: Roles(signals=frozenset([name])) for name in signals}
    found = {}
    for statement in statements:
        own = _roles(statement.right, known)
        first = Roles(weights=own.constants) if statement.kind == "first" else Roles()
        found[statement.left] = own | first
        if statement.kind == "static":
            known[statement.name] = own
    return found


def _roles(node: Node, known: dict[str, Roles]) -> Roles:
    if isinstance(node, str):
        return known.get(node) or Roles(constants=frozenset([node]), plain=frozenset([node]))
    parts = [_roles(child, known) for child in children(node)]
    whole = sum_of(parts)
    if isinstance(node, float | Sum):
        return whole
    if isinstance(node, Late):
        return replace(whole, lags=parts[1].constants, plain=frozenset())
    factors = len(node.factors) if isinstance(node, Product) else 0
    carriers = [part for part in parts if part.signals]
    if len(carriers) > 1 or sum_of(parts[factors:]).signals:
        inside = whole.constants - whole.lags if not factors else sum_of(parts[factors:]).constants
        whole |= Roles(nonlinear=whole.signals, weights=inside)
    scaled = parts[factors:]
    if isinstance(node, Power):
        scaled = [] if parts[0].signals else parts[:1]
    if isinstance(node, Call) and node.function not in ("sqrt", "log", "abs")[: 3 - bool(carriers)]:
        scaled = []
    whole |= Roles(
        weights=sum_of([part for part in parts if carriers and not part.signals]).constants,
        scales=frozenset().union(*(one.plain if one.signals else one.constants for one in scaled)),
    )
    kept = isinstance(node, Product) and node.factors[0] != -1.0
    return whole if kept else replace(whole, plain=frozenset())


def sum_of(parts: Collection[Roles]) -> Roles:
    whole = Roles()
    for part in parts:
        whole |= part
    return whole
