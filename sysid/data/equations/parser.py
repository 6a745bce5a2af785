"""From text to statements, by recursive descent. Nothing here or later executes the text.

statement = ([product "*"] rate | name ["[t+1]" | "(0)"]) "=" sum
rate      = "d" name "/dt" | name "'"
sum       = product {("+" | "-") product}
product   = signed {("*" | "/") signed}
signed    = ("+" | "-") signed | atom ["^" signed]
atom      = number | name ["[t]" | "(t" ["-" sum] ")"] | [function] "(" sum {"," sum} ")"
"""

import math
import re
import unicodedata
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

from sysid.common.errors import InputError
from sysid.data.equations.tree import (
    FUNCTIONS,
    Call,
    Kind,
    Late,
    Node,
    Power,
    Product,
    Statement,
    Sum,
    fault,
    literal,
)

MOST_CHARACTERS = 20_000
MOST_DEPTH = 30  # of brackets, signs and powers

_TOKEN = re.compile(
    r"""(?P<space>\s+|\#.*)
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
      | (?P<raised>⁻?[⁰¹²³⁴-⁹]+)
      | (?P<fraction>[¼-¾⅐-⅞])
      | (?P<name>[^\W\d⁰¹²³⁴-⁹][^\W⁰¹²³⁴-⁹]*)
      | (?P<prime>(?<=[\w"`])['′’](?=\s*(?:\(t\)\s*)?=))
      | (?P<quoted>"[^"]+"|'[^']+'|`[^`]+`)
      | (?P<index>\[[^\]]{0,20}\])
      | (?P<sign>\*\*|[-+*/^()=;,−·×])""",
    re.VERBOSE,
)
_SPELLINGS = {"**": "^", "−": "-", "·": "*", "×": "*"}
_NOW, _NEXT = ("[t]", "[k]", "[n]"), ("[t+1]", "[k+1]", "[n+1]")
_AT: dict[str, Kind] = {"0": "first", "t": "static", "t+1": "discrete"}
_OPERATORS = ("+", "-", "*", "/", "^")


class _Token(NamedTuple):
    kind: str  # a sign is its own kind
    text: str
    line: int


def parse(text: str) -> tuple[Statement, ...]:
    if len(text) > MOST_CHARACTERS:
        raise fault(
            text.count("\n", 0, MOST_CHARACTERS) + 1,
            f"the text passes the limit of {MOST_CHARACTERS:,} characters. Shorten it.",
        )
    statements = tuple(
        _statement(tokens) for tokens in _split(text.removeprefix("\ufeff")) if tokens
    )
    if not statements:
        raise InputError("The equations are empty. Write a line such as dx/dt = -x/tau + k*u.")
    return statements


def _split(text: str) -> list[list[_Token]]:
    """A statement ends at a semicolon, or with its line unless an operator joins it to the next."""
    statements: list[list[_Token]] = [[]]
    for number, line in enumerate(re.split(r"\r\n?|\n", text), start=1):
        for token in _tokens(line, number):
            last = statements[-1][-1] if statements[-1] else token
            joined = last.kind in (*_OPERATORS, "(", "=", ",") or token.kind in (*_OPERATORS, ")")
            if token.kind == ";" or (last.line < number and not joined):
                statements.append([])
            if token.kind != ";":
                statements[-1].append(token)
    return statements


def _tokens(line: str, number: int) -> Iterator[_Token]:
    at = 0
    while at < len(line):
        if not (match := _TOKEN.match(line, at)):
            raise fault(number, _stray(line, at))
        kind, text, at = str(match.lastgroup), match[0], match.end()
        if kind == "sign":
            yield _Token(_SPELLINGS.get(text, text), text, number)
        elif kind == "quoted":
            yield _Token("name", text[1:-1], number)
        elif kind == "raised":
            yield _Token("^", "^", number)
            yield _Token("number", unicodedata.normalize("NFKC", text).replace("−", "-"), number)
        elif kind == "fraction":
            yield _Token("number", repr(unicodedata.numeric(text)), number)
        elif kind == "name" and len(text) > 1 and text.startswith("π") and text[1].isalpha():
            raise fault(number, f"write π*{text[1:]} for a product, or quote {text!r} as a name.")
        elif kind != "space":
            yield _Token(kind, "".join(text.split()), number)


def _stray(line: str, at: int) -> str:
    if line[at] in "'′’″" and line[:at].rstrip()[-1:].isalnum():
        return (
            "a prime can only be a first derivative on the left, as in x' = v. Write a second "
            "derivative as two lines, and on a right side put in what it equals."
        )
    return (
        f"{line[at]!r} has no meaning here. Use numbers, names, + - * / ^ and round brackets, and "
        'put a name that holds other characters in quotes, as "Flow (l/s)".'
    )


def _statement(tokens: list[_Token]) -> Statement:
    line, kinds = tokens[0].line, [token.kind for token in tokens]
    if kinds.count("=") != 1:
        raise fault(
            line,
            "an equation needs exactly one '=', as in dx/dt = -x/tau + k*u, and must not end with "
            "an operator.",
        )
    at = kinds.index("=")
    right = _Parser(tokens[at + 1 :], tokens[-1].line).whole()
    pairs = [(token.kind, token.text) for token in tokens[:at]]
    for place in range(len(pairs) - 3, 0, -1):  # x(t) is x
        if [text for _, text in pairs[place : place + 3]] == ["(", "t", ")"] and pairs[0][1] != "d":
            del pairs[place : place + 3]
    match pairs:
        case [("name", name)]:
            return Statement(line, "static", name, right)
        case [("name", name), ("index", index)] if index in _NOW + _NEXT:
            return Statement(line, "discrete" if index in _NEXT else "static", name, right)
        case [("name", name), ("(", _), *inside, (")", _)] if when := _AT.get(
            "".join(text for _, text in inside).removesuffix(".0")
        ):
            return Statement(line, when, name, right)
        case _ if derivative := _differentiated(pairs):
            name, before = derivative
            if not before:
                return Statement(line, "continuous", name, right)
            if kinds[before - 1] == "*":
                factor = _Parser(tokens[: before - 1], line).whole(sums=False)
                return Statement(line, "continuous", name, Product((right,), (factor,)))
    raise fault(
        line,
        "the left side must be dx/dt, C*dx/dt, x', x[t+1], x(0) or a single name. Write a second "
        "derivative as two lines, such as dx/dt = v and dv/dt = ...",
    )


def _differentiated(left: list[tuple[str, str]]) -> tuple[str, int] | None:
    """The x of a closing x', dx/dt, d"x"/dt or d(x)/dt, and the number of tokens before that."""
    match left:
        case [*before, ("name", name), ("prime", _)]:
            return name, len(before)
        case [*before, ("name", "d"), ("name", name), ("/", _), ("name", "dt")]:
            return name, len(before)
        case [*before, ("name", "d"), ("(", _), ("name", name), (")", _), ("/", _), ("name", "dt")]:
            return name, len(before)
        case [*before, ("name", word), ("/", _), ("name", "dt")] if word[0] == "d" and word[1:]:
            return word[1:], len(before)
    return None


class _Parser:
    def __init__(self, tokens: list[_Token], last_line: int) -> None:
        self._rest = [_Token("end", "", last_line), *reversed(tokens)]

    def whole(self, *, sums: bool = True) -> Node:
        node = self._sum(0) if sums else self._product(0)
        self._expect("end", "an operator such as *")
        return node

    def _sum(self, depth: int) -> Node:
        terms = [self._product(depth)]
        while sign := self._take("+", "-"):
            terms.append(_with_sign(sign, self._product(depth)))
        return Sum(tuple(terms)) if len(terms) > 1 else terms[0]

    def _product(self, depth: int) -> Node:
        parts = {"*": [self._signed(depth)], "/": []}
        while operator := self._take("*", "/"):
            parts[operator.kind].append(self._signed(depth))
        factors, divisors = tuple(parts["*"]), tuple(parts["/"])
        return Product(factors, divisors) if factors[1:] or divisors else factors[0]

    def _signed(self, depth: int) -> Node:
        if depth > MOST_DEPTH:
            raise fault(
                self._rest[-1].line,
                f"it is nested more than {MOST_DEPTH} deep. Name a part of it on its own line.",
            )
        if sign := self._take("+", "-"):
            return _with_sign(sign, self._signed(depth + 1))
        base = self._atom(depth)
        return Power(base, self._signed(depth + 1)) if self._take("^") else base

    def _atom(self, depth: int) -> Node:
        if number := self._take("number"):
            if math.isinf(value := float(number.text)):
                raise fault(number.line, f"{number.text[:20]} is too large a number.")
            return value
        if self._take("("):
            return self._bracketed(depth)
        name = self._expect("name", "a number, a name or '('")
        if self._take("("):
            arguments = [self._sum(depth + 1)]
            while self._take(","):
                arguments.append(self._sum(depth + 1))
            self._expect(")", "an operator or ')'")
            return _called(name, arguments)
        if (index := self._take("index")) and index.text not in _NOW:
            raise fault(
                name.line,
                f"a right side can use only [t], not {index.text!r}. For a late input give delay "
                "(--delay) or write u(t - L), for an earlier state add a state that holds it, and "
                "put a name that has a unit in quotes.",
            )
        return name.text

    def _bracketed(self, depth: int) -> Node:
        inside = self._sum(depth + 1)
        self._expect(")", "an operator or ')'")
        return inside

    def _take(self, *kinds: str) -> _Token | None:
        return self._rest.pop() if self._rest[-1].kind in kinds else None

    def _expect(self, kind: str, wanted: str) -> _Token:
        if (token := self._rest.pop()).kind != kind:
            found = repr(token.text[:40]) if token.text else "the end of the line"
            raise fault(token.line, f"expected {wanted}, but found {found}.")
        return token


def _called(name: _Token, arguments: list[Node]) -> Node:
    match name.text, arguments:
        case "clip", [value, low, high]:
            return Call("min", (Call("max", (value, low)), high))
        case ("min" | "max") as function, [_, _, *_] if len(arguments) <= MOST_DEPTH:
            return reduce(lambda one, other: Call(function, (one, other)), arguments)
        case "clip" | "min" | "max", _:
            example = "clip(x, 0, 1)" if name.text == "clip" else f"{name.text}(x, 0)"
            raise fault(name.line, f"{name.text} takes its values as in {example}.")
        case function, [_] if function in FUNCTIONS:
            return Call(function, tuple(arguments))
        case function, _ if function in FUNCTIONS:
            raise fault(name.line, f"{function} takes one value. Write decimals with a point.")
        case signal, ["t"]:
            return signal
        case signal, [Sum(("t", *rest))]:
            lags = [_negated(term) for term in rest]
            if len(lags) == 1 and (literal(lags[0]) or 0) < 0:
                raise fault(name.line, f"{signal!r} cannot act before it is given. Write t - L.")
            return Late(signal, Sum(tuple(lags)) if lags[1:] else lags[0])
    raise fault(
        name.line,
        f"{name.text!r} is not one of the functions {', '.join(FUNCTIONS)} and clip. To multiply, "
        "write *. For a late input write u(t - L), and for an initial state x(0) = x0 and then x0.",
    )


def _negated(node: Node) -> Node:
    if isinstance(node, Product) and node.factors[0] == -1.0 and not node.divisors:
        return node.factors[1] if len(node.factors) == 2 else Product(node.factors[1:])
    return Product((-1.0, node))


def _with_sign(sign: _Token, node: Node) -> Node:
    return Product((-1.0, node)) if sign.kind == "-" else node
