"""One step of dx = (A x + B u) dt + dw exactly, where w has the intensity W.

    Φ = e^{Ah}    held = ∫ e^{As} ds    ramped = ∫ e^{As} (h − s) ds    Q = ∫ e^{As} W e^{Aᵀs} ds

over 0 ≤ s ≤ h. Van Loan's block exponential (IEEE Trans. Automat. Control 23, 1978) holds e^{−A},
which overflows for a stiff plant. So the series are summed over a short step, and that is doubled.

The matrices are small and the steps many, so they lie in one stack M and are named by their place.
"""

from typing import NamedTuple

import numpy as np

from sysid.common.checks import Array
from sysid.common.compiled import compiled, inner
from sysid.kernel.updates import BLAS_FROM

DRIFT, INTENSITY, SPARE, OTHER, FREE = range(5)  # A, W, two for scratch, and the first unused place
PHI, HELD, RAMPED, NOISE = range(4)  # from wherever a step is put

ROUNDING = 1e-17
_SHORT = 1 / 8  # the norm of A times the short step
_STIFFEST = 1e15  # beyond this norm nothing is left of the slow modes


class Step(NamedTuple):
    """x(h) = Φ x(0) + held·B u(0) + ramped·B du/dt + N(0, Q), under a linear hold."""

    Phi: Array
    held: Array
    ramped: Array
    Q: Array


def discretise(A: Array, W: Array, h: Array | float = 1.0) -> Step:
    """On the last two axes, with one h for all or one for each. A plant that is not finite gives
    NaN."""
    stacks = np.empty((*A.shape[:-2], FREE + len(Step._fields), *A.shape[-2:]))
    stacks[..., DRIFT, :, :], stacks[..., INTENSITY, :, :] = A, W
    _put_steps(stacks.reshape(-1, *stacks.shape[-3:]), np.full(A.shape[:-2], h, float).ravel())
    return Step._make(stacks[..., FREE + part, :, :] for part in (PHI, HELD, RAMPED, NOISE))


@inner
def product(M: Array, out: int, left: int, right: int) -> None:
    n = M.shape[1]
    if n >= BLAS_FROM:  # in the order that vectorises
        for i in range(n):
            for j in range(n):
                M[out, i, j] = 0.0
            for k in range(n):
                weight = M[left, i, k]
                for j in range(n if weight else 0):
                    M[out, i, j] += weight * M[right, k, j]
        return
    for i in range(n):
        for j in range(n):
            total = 0.0
            for k in range(n):
                total += M[left, i, k] * M[right, k, j]
            M[out, i, j] = total


@inner
def carry(M: Array, noise: int, Phi: int, added: int) -> None:
    """noise ← Φ·noise·Φᵀ + added."""
    product(M, SPARE, Phi, noise)
    for i in range(M.shape[1]):
        for j in range(i + 1):
            total = M[added, i, j]
            for k in range(M.shape[1]):
                total += M[SPARE, i, k] * M[Phi, j, k]
            M[noise, i, j] = M[noise, j, i] = total


@compiled
def _put_steps(stacks: Array, lengths: Array) -> None:
    for k in range(len(stacks)):
        put_step(stacks[k], FREE, lengths[k], ROUNDING)


@inner
def put_step(M: Array, at: int, h: float, accuracy: float) -> None:
    """The series end once their terms are below `accuracy`."""
    n, norm = M.shape[1], 0.0
    Phi, held, ramped, Q = at + PHI, at + HELD, at + RAMPED, at + NOISE
    for i in range(n):
        for j in range(n):
            norm += M[DRIFT, i, j] ** 2
            M[ramped, i, j], M[Q, i, j] = i == j, M[INTENSITY, i, j]
    norm, doublings, terms = h * np.sqrt(norm), 0, 0
    if not norm < _STIFFEST:
        norm, h = 0.0, np.nan
    while norm > _SHORT:
        norm, h, doublings = norm / 2, h / 2, doublings + 1
    term = norm
    while term > accuracy:
        term, terms = term * 2 * norm / (terms + 3), terms + 1

    for k in range(terms, 0, -1):  # Horner's rule
        product(M, SPARE, DRIFT, ramped)
        product(M, OTHER, DRIFT, Q)
        of_ramp, of_noise = h / (k + 2), h / (k + 1)
        for i in range(n):
            for j in range(n):
                M[ramped, i, j] = (i == j) + M[SPARE, i, j] * of_ramp
                M[Q, i, j] = M[INTENSITY, i, j] + (M[OTHER, i, j] + M[OTHER, j, i]) * of_noise
    product(M, held, DRIFT, ramped)
    for i in range(n):
        for j in range(n):
            M[held, i, j] = h * (i == j) + M[held, i, j] * (h * h / 2)
            M[ramped, i, j] *= h * h / 2
            M[Q, i, j] *= h
    change = OTHER  # Φ − I, which keeps a slow mode's digits beside a fast one
    product(M, change, DRIFT, held)

    for doubled in range(doublings + 1):
        for i in range(n):
            for j in range(n):
                M[Phi, i, j] = (i == j) + M[change, i, j]
        if doubled == doublings:
            return
        carry(M, Q, Phi, Q)
        for part in (ramped, held, change):
            product(M, SPARE, change, part)
            weight = h * (part == ramped)
            for i in range(n):
                for j in range(n):
                    M[part, i, j] = 2 * M[part, i, j] + M[SPARE, i, j] + weight * M[held, i, j]
        h *= 2
