"""Loops along time for the arrow system; `system.py` defines it.

Block t holds the unknown entries of (x[t], ξ[t]): `slots[t, :sizes[t]]` lists them, and the factors
are stored compressed to those. A fully measured row has size zero and costs nothing.
"""

import numpy as np
from numpy.typing import NDArray

from sysid.common.checks import Array
from sysid.common.compiled import compiled

Index = NDArray[np.int32]


@compiled
def factor_chain(
    A: Array,
    rr: Array,
    rs: Array,
    ss: Array,
    diagonal: Array,
    slots: Index,
    sizes: Index,
    inverse: Array,
    link: Array,
) -> bool:
    """Block Cholesky along time; False if a pivot is not positive.

    With L[t] the diagonal and G[t] the subdiagonal blocks of the factor, this stores
    inverse[t] = L[t]⁻¹ and link[t] = −L[t]⁻¹ G[t]. A forward substitution is then
    v[t] = inverse[t] b[t] + link[t] v[t−1].
    """
    n = len(A)
    width = inverse.shape[1]
    by_residual = np.zeros((width, n))
    earlier = np.zeros((width, n))
    columns = np.zeros((width, n))
    G = np.zeros((width, width))
    L = np.zeros((width, width))
    for t in range(len(sizes)):
        size = sizes[t]
        before = sizes[t - 1] if t else 0
        earlier, by_residual = by_residual, earlier
        for i in range(size):
            if slots[t, i] < n:
                for k in range(n):
                    columns[i, k] = A[k, slots[t, i]]
                    by_residual[i, k] = -rr[t, k] * columns[i, k]
            else:
                for k in range(n):
                    by_residual[i, k] = rs[t, k]

        for i in range(size):
            slot = slots[t, i]
            for j in range(before):
                total = 0.0
                if slot < n:
                    for h in range(j + 1):
                        total += earlier[h, slot] * inverse[t - 1, j, h]
                G[i, j] = total
            for j in range(i + 1):
                total = 0.0
                if slots[t, j] < n:
                    for k in range(n):
                        total -= by_residual[i, k] * columns[j, k]
                else:
                    for k in range(n):
                        total += ss[t, k]
                if i == j:
                    total += diagonal[t, slot] + (rr[t - 1, slot] if t and slot < n else 0.0)
                for h in range(before):
                    total -= G[i, h] * G[j, h]
                for h in range(j):
                    total -= L[i, h] * L[j, h]
                if j < i:
                    L[i, j] = total / L[j, j]
                elif total > 0:
                    L[i, i] = np.sqrt(total)
                else:
                    return False

            for j in range(size):
                inverse[t, i, j] = 1.0 if i == j else 0.0
            for j in range(before):
                link[t, i, j] = -G[i, j]
            for h in range(i):
                weight = L[i, h]
                for j in range(h + 1):
                    inverse[t, i, j] -= weight * inverse[t, h, j]
                for j in range(before):
                    link[t, i, j] -= weight * link[t, h, j]
            reciprocal = 1.0 / L[i, i]
            for j in range(i + 1):
                inverse[t, i, j] *= reciprocal
            for j in range(before):
                link[t, i, j] *= reciprocal
    return True


@compiled
def solve_chain(inverse: Array, link: Array, slots: Index, sizes: Index, right: Array) -> Array:
    """Forward and back substitution with the factors of `factor_chain`."""
    steps = len(sizes)
    v = np.zeros(right.shape)
    for t in range(steps):
        for i in range(sizes[t]):
            total = 0.0
            for j in range(i + 1):
                total += inverse[t, i, j] * right[t, slots[t, j]]
            for j in range(sizes[t - 1] if t else 0):
                total += link[t, i, j] * v[t - 1, j]
            v[t, i] = total
    solution = np.zeros(right.shape)
    for t in range(steps - 1, -1, -1):
        for i in range(sizes[t]):
            value = v[t, i]
            for j in range(i + 1):
                solution[t, slots[t, j]] += inverse[t, i, j] * value
            for j in range(sizes[t - 1] if t else 0):
                v[t - 1, j] += link[t, i, j] * value
    return solution


@compiled
def whiten_border(
    A: Array,
    z: Array,
    rr: Array,
    rs: Array,
    ss: Array,
    cross: Array,
    slots: Index,
    sizes: Index,
    inverse: Array,
    link: Array,
    start: int,
    carry: Array,
    rows: Array,
) -> tuple[int, int]:
    """Fill `rows` with L⁻¹C from step `start` on, where C couples the states to (θ, α).

    Returns the next step and the number of rows filled; `carry` hands the last block to the next
    call. Each block of C is an outer product with z[t] or z[t−1], so L[t]⁻¹ is applied to the small
    factors and C itself is never formed.
    """
    n, d = len(A), z.shape[1]
    stride = rows.shape[1] // n
    plain = np.zeros(n + 1)
    mapped = np.zeros(n)
    filled = 0
    earlier = carry[: sizes[start - 1] if start else 0]
    t = start
    while t < len(sizes) and filled + sizes[t] <= len(rows):
        size = sizes[t]
        block = rows[filled : filled + size]
        if size and len(earlier):
            np.dot(np.ascontiguousarray(link[t, :size, : len(earlier)]), earlier, block)
        else:
            block.fill(0.0)
        now, before = z[t], z[t - 1]  # at t = 0 this wraps to the last row, whose weights are zero
        for i in range(size):
            for j in range(i + 1):
                plain[slots[t, j]] = inverse[t, i, j]
            for k in range(n):
                total = 0.0
                for j in range(n):
                    total += A[k, j] * plain[j]
                mapped[k] = total
            for k in range(n):
                entries = block[i, k * stride : (k + 1) * stride]
                of_now = rr[t, k] * mapped[k] - rs[t, k] * plain[n]
                of_before = rr[t - 1, k] * plain[k]
                for j in range(d):
                    entries[j] += of_now * now[j] - of_before * before[j]
                if stride > d:
                    weight = cross[t, k]
                    for j in range(n):
                        entries[j] += weight * plain[j]
                    entries[d] += (
                        ss[t, k] * plain[n] - rs[t, k] * mapped[k] + rs[t - 1, k] * plain[k]
                    )
        plain.fill(0.0)
        earlier = block
        filled += size
        t += 1
    for i in range(len(earlier)):
        for j in range(rows.shape[1]):
            carry[i, j] = earlier[i, j]
    return t, filled
