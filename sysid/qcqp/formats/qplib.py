"""Reading the QPLIB text format."""

import math
import os
import re
from pathlib import Path

import numpy as np
from scipy import sparse

from sysid.common.checks import Array, Mask
from sysid.common.errors import InputError
from sysid.qcqp.formats.qplib_lines import Records, Vector
from sysid.qcqp.problem import QCQP, Indices

Term = tuple[int, int, float]  # function, column of the stacked form, value in the file


def read_qplib(path: str | os.PathLike[str]) -> QCQP:
    """Read a .qplib file. Binaries become x² = x, and other integers are refused.

    A constraint with two different limits becomes two inequalities. The starting point is kept for
    `solve`; the starting multipliers and the names are checked and not kept. A line `i j v` adds
    ½·v·xᵢ·xⱼ and is not mirrored, as in the library's own instances. An integer within [0, 1] is a
    binary, and a fixed one is allowed. A fault is reported with its line.
    """
    try:
        text = Path(path).read_text(encoding="utf-8-sig", errors="replace")
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    file = Records(str(path), text)

    name = file.word("the problem's name")
    code = file.word("the type code").upper()
    if not re.fullmatch("[LDCQ][CBMIG][NBLDCQ]", code):
        raise file.error(f"expected a type code of three letters, such as QCQ, not {code[:20]!a}")
    objective, variables, constraints = code[0], code[1], code[2]
    sense = file.word("minimize or maximize").lower()
    if sense not in ("minimize", "maximize", "minimise", "maximise"):
        raise file.error(f"expected minimize or maximize, not {sense[:20]!a}")
    constrained = constraints not in "NB"
    n = file.size("variables", least=1)
    m = file.size("constraints", least=0) if constrained else 0

    A: list[Term] = []
    B: list[Term] = []
    if objective != "L":
        for (i, j), v in file.entries("quadratic terms of the objective", n, n):
            A.append((0, i * n + j, v))
    slopes = file.vector("linear terms of the objective", n)
    constant = file.number("the objective's constant")
    if constraints in "DCQ":
        for (k, i, j), v in file.entries("quadratic terms of the constraints", m, n, n):
            A.append((k + 1, i * n + j, v))
    if constrained:
        for (k, j), v in file.entries("linear terms of the constraints", m, n):
            B.append((k + 1, j, v))
    infinity = file.number("the value that means infinity", finite=False)
    if infinity <= 0:
        raise file.error("the value that means infinity must be positive")

    low, high = np.zeros((2, 0))
    if constrained:
        low, high = _ranges(file, "constraint", m, infinity)
    lower, upper = (np.zeros(n), np.ones(n))
    if variables != "B":
        lower, upper = _ranges(file, "variable", n, infinity)
    binary = _binaries(file, variables, lower, upper)
    start = file.vector("starting values", n).values
    if constrained:
        file.vector("starting constraint multipliers", m)
    file.vector("starting bound multipliers", n)
    file.names("variable names", n)
    if m or not file.finished:
        file.names("constraint names", m)
    file.close()

    B.extend((0, int(j), slopes.values[j]) for j in np.flatnonzero(slopes.values))
    functions, signs, offsets, equality = _one_sided(low, high)
    problem = QCQP._from_stacked(
        (n,),
        _stacked(A, (m + 1, n * n), functions, signs),
        _stacked(B, (m + 1, n), functions, signs),
        np.append(constant, offsets),
        equality,
        lower=lower,
        upper=upper,
        binary=binary,
        maximise=sense.startswith("max"),
        name=name,
    )
    return problem._guided(start if start.any() else None, None)


def _ranges(file: Records, kind: str, size: int, infinity: float) -> tuple[Array, Array]:
    first, second = (
        file.vector(f"{side} limits of the {kind}s", size, finite=False)
        for side in ("lower", "upper")
    )
    low, high = (
        np.where(abs(values) >= infinity, np.copysign(math.inf, values), values)
        for values in (first.values, second.values)
    )
    for k in np.flatnonzero((low > high) | (low == math.inf) | (high == -math.inf))[:1]:
        raise file.error(
            f"{kind} {k + 1} has the limits {low[k]:g} and {high[k]:g}, which no number is between",
            first.lines[k] if low[k] == math.inf else second.lines[k],
        )
    return low, high


def _binaries(file: Records, variables: str, lower: Array, upper: Array) -> Mask:
    """Which variables are binary. The bounds of integers are moved in to whole numbers."""
    n = len(lower)
    if variables in "MG":
        types = file.vector("variable types", n)
    else:
        types = Vector(np.full(n, float(variables != "C")), np.full(n, file.line_of(1)))
    for k in np.flatnonzero(~np.isin(types.values, (0, 1, 2)))[:1]:
        raise file.error(f"a variable's type is 0, 1 or 2, not {types.values[k]:g}", types.lines[k])
    whole, declared = types.values > 0, types.values == 2
    lower[whole], upper[whole] = np.ceil(lower[whole]), np.floor(upper[whole])
    lower[declared], upper[declared] = lower[declared].clip(min=0), upper[declared].clip(max=1)
    for k in np.flatnonzero(lower > upper)[:1]:
        raise file.error(f"variable {k + 1} has no whole number within its bounds", types.lines[k])
    binary = whole & (lower >= 0) & (upper <= 1)
    for k in np.flatnonzero(whole & ~binary & (lower < upper))[:1]:
        raise file.error(
            f"variable {k + 1} is a general integer, from {lower[k]:g} to {upper[k]:g}. Only "
            "continuous and binary variables are supported: write it as a sum of binaries, or use "
            "a mixed-integer solver",
            types.lines[k],
        )
    return binary


def _one_sided(low: Array, high: Array) -> tuple[Indices, Array, Array, Mask]:
    """low ≤ f ≤ high as equalities, then inequalities ±f + offset ≤ 0, each in the file's order."""
    sides = [(k + 1, 1, -high[k]) for k in np.flatnonzero(low == high)]
    equalities = len(sides)
    for k in np.flatnonzero(low < high):
        both = (k + 1, -1, low[k]), (k + 1, 1, -high[k])
        sides += [side for side in both if math.isfinite(side[2])]
    functions, signs, offsets = np.array([(0, 1, 0), *sides]).T
    return functions.astype(np.intp), signs, offsets[1:], np.arange(len(sides)) < equalities


def _stacked(
    terms: list[Term], shape: tuple[int, int], functions: Indices, signs: Array
) -> sparse.csr_array:
    table = np.array(terms, dtype=[("k", np.intp), ("column", np.intp), ("value", float)])
    rows = sparse.csr_array((table["value"], (table["k"], table["column"])), shape)[functions]
    # A line adds ½·v·x_i·x_j, unmirrored, or v·x_j. (1) has xᵀAx and 2Bᵀx, so both are halved.
    rows.data *= np.repeat(signs / 2, np.diff(rows.indptr))
    return rows
