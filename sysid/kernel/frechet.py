"""How the matrices of `discretisation.py` move with the plant: their Fréchet derivatives.

The same series and the same doubling are carried out on matrices that bring their derivatives
along. The durations of one plant share the powers of its A.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sysid.common.checks import Array, Index

_REACH = 3.0  # the largest ‖A h‖ that the series takes
_LEFT_OUT = 1e-12  # the size of its last term
_MOST_DOUBLINGS = 60


@dataclass(frozen=True)
class Dual:
    """A stack of matrices (…, i, j) with their derivatives (…, i, parameter, j). In that order a
    product from either side is one large product, and not one for each parameter."""

    value: Array
    slopes: Array

    def __add__(self, other: "Dual") -> "Dual":
        return Dual(self.value + other.value, self.slopes + other.slopes)

    def __matmul__(self, other: "Dual") -> "Dual":
        count, rows, parameters, inner = self.slopes.shape
        columns = other.value.shape[-1]
        slopes = self.slopes.reshape(count, rows * parameters, inner) @ other.value
        slopes = slopes.reshape(count, rows, parameters * columns)
        slopes += self.value @ other.slopes.reshape(count, inner, parameters * columns)
        return Dual(self.value @ other.value, slopes.reshape(count, rows, parameters, columns))

    def times(self, factors: Array | float) -> "Dual":
        """Each matrix of the stack by its factor."""
        factors = np.reshape(factors, (-1, 1, 1))
        return Dual(factors * self.value, factors[..., None] * self.slopes)

    @property
    def T(self) -> "Dual":
        return Dual(self.value.mT, np.ascontiguousarray(self.slopes.transpose(0, 3, 2, 1)))

    def __getitem__(self, which: Index) -> "Dual":
        return Dual(self.value[which], self.slopes[which])

    def __setitem__(self, which: Index, other: "Dual") -> None:
        self.value[which], self.slopes[which] = other.value, other.slopes


class DualStep(NamedTuple):
    """As `discretisation.Step`, with the integrals multiplied by B."""

    Phi: Dual
    held: Dual
    ramped: Dual
    Q: Dual


def discretise_duals(A: Dual, B: Dual, W: Dual, groups: Index, durations: Array) -> DualStep:
    """For each duration, with the plant of its group. The groups must rise."""
    reach = np.linalg.norm(np.nan_to_num(A.value), 2, axis=(1, 2))[groups] * durations
    doublings = np.clip(np.ceil(np.log2(reach / _REACH + 1e-300)), 0, _MOST_DOUBLINGS)
    h = durations / 2.0**doublings
    terms = _terms_for(min(reach.max(initial=0), _REACH))
    # In units of each plant's longest step, so that no power overflows.
    longest = np.full(len(A.value), np.finfo(float).tiny)
    np.maximum.at(longest, groups, h)
    A, B, W = (matrix.times(longest) for matrix in (A, B, W))

    # The terms of e^{Ah} − I, of ∫ e^{As} B ds and of Q: each is the coefficient of h^k/k!.
    of_change, of_held, of_noise = [A], [B], [W]
    for _ in range(terms - 1):
        of_change.append(A @ of_change[-1])
        of_held.append(A @ of_held[-1])
        half = A @ of_noise[-1]
        of_noise.append(half + half.T)
    powers = np.cumprod((h / longest[groups])[:, None] / np.arange(1, terms + 2), axis=1)
    change, held, Q = (
        _series(series, powers[:, :-1], groups) for series in (of_change, of_held, of_noise)
    )
    ramped = _series(of_held, powers[:, 1:] * longest[groups, None], groups)

    identity = np.eye(A.value.shape[-1])
    for done in range(int(doublings.max(initial=0))):
        short = np.flatnonzero(doublings > done)
        before, own_held, own_Q = change[short], held[short], Q[short]
        Phi = Dual(identity + before.value, before.slopes)
        plus_one = Dual(identity + Phi.value, before.slopes)
        Q[short] = Phi @ own_Q @ Phi.T + own_Q
        ramped[short] = plus_one @ ramped[short] + own_held.times(h[short] * 2.0**done)
        held[short] = plus_one @ own_held
        change[short] = plus_one @ before  # Φ − I keeps a slow mode's digits beside a fast one
    return DualStep(Dual(identity + change.value, change.slopes), held, ramped, Q)


def _terms_for(reach: float) -> int:
    """Those of Q grow like (2‖A h‖)ᵏ/k!."""
    terms, size = 2, 1.0
    while size > _LEFT_OUT:
        size *= 2 * reach / terms
        terms += 1
    return terms


def _series(terms: list[Dual], coefficients: np.ndarray, groups: Index) -> Dual:
    """Σ_k coefficients[:, k] · terms[k][groups], as one product for each group."""
    place = np.arange(len(groups)) - np.searchsorted(groups, groups)
    by_group = np.zeros((len(terms[0].value), place.max(initial=0) + 1, len(terms)))
    by_group[groups, place] = coefficients

    def summed(arrays: list[Array]) -> Array:
        stack = np.stack(arrays, axis=1)
        sums = by_group @ stack.reshape(len(stack), len(terms), -1)
        return (sums[groups, place] if len(stack) > 1 else sums).reshape(
            len(groups), *stack.shape[2:]
        )

    return Dual(summed([term.value for term in terms]), summed([term.slopes for term in terms]))
