"""The part that each name plays, and the proof that the equations are linear in their signals."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from sysid.data.equations.tree import Call, Node, Power, Product, Statement, Sum, children, fault


@dataclass(frozen=True)
class Roles:
    """The names that an expression depends on, through definitions too."""

    signals: frozenset[str] = frozenset()
    constants: frozenset[str] = frozenset()  # every other name
    weights: frozenset[str] = frozenset()  # constants that multiply or divide a signal
    scales: frozenset[str] = frozenset()  # constants that divide, or lie under a power or a root

    def __or__(self, other: "Roles") -> "Roles":
        return Roles(
            *(a | b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


def roles(statements: Sequence[Statement], signals: Collection[str]) -> dict[str, Roles]:
    """Of each right side, by the name on its left. A definition must come before its uses."""
    known = {name: Roles(signals=frozenset([name])) for name in signals}
    found = {}
    for statement in statements:
        found[statement.name] = _roles(statement.right, known, statement.line)
        if statement.kind == "static":
            known[statement.name] = found[statement.name]
    return found


def _roles(node: Node, known: dict[str, Roles], line: int) -> Roles:
    if isinstance(node, str):
        return known.get(node) or Roles(constants=frozenset([node]))
    parts = [_roles(child, known, line) for child in children(node)]
    whole = sum_of(parts)
    if isinstance(node, float | Sum):
        return whole
    factors = len(node.factors) if isinstance(node, Product) else 0
    carriers = [part for part in parts if part.signals]
    if len(carriers) > 1 or sum_of(parts[factors:]).signals:
        culprits = " and ".join(dict.fromkeys(repr(min(part.signals)) for part in carriers[:2]))
        raise fault(
            line,
            f"a term is not linear in {culprits}. A state or an input may only be multiplied or "
            "divided by parameters and numbers. Linearise the term, or log it as an input.",
        )
    plain = sum_of([part for part in parts if not part.signals])
    scaled = parts[:1] if isinstance(node, Power) else parts[factors:]
    if isinstance(node, Call) and node.function not in ("sqrt", "log", "abs"):
        scaled = []
    weights = plain.constants if carriers else frozenset()
    return whole | Roles(weights=weights, scales=sum_of(scaled).constants)


def sum_of(parts: Collection[Roles]) -> Roles:
    whole = Roles()
    for part in parts:
        whole |= part
    return whole
