"""The gradient and the information of −log L at one point, in the entries of its parameters."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise

import numpy as np

from sysid.common.checks import Array, Index, Mask
from sysid.common.symmetric import add_gram_on_all_cores, solve, strips, taken
from sysid.kernel import fisher, held_gains
from sysid.kernel.jacobian import OF_C, Jacobian
from sysid.kernel.kalman import Filtered, Smoothed, run_smoother
from sysid.kernel.system import Observations, System
from sysid.model.parameters import Parameters

# The exact information costs n³ a row for each parameter that shapes the covariance.
_EXACT_ROW = 1e5  # such products a row, up to which it shapes the steps: 8 free states
_EXACT_ONCE = 3e8  # and over the log, up to which it gives the standard errors: a tenth of a second

_NEARLY_SETTLED = 3e-3  # which is enough to shape a step
_CHUNK_NUMBERS = 50_000  # of sensitivities at a time, so that they stay in cache
_CHUNK_SAMPLES = 768  # but enough for the product's full rate
_RIDGES = (1e-13, 1e-10, 1e-7, 1e-4)  # relative; the first that rounding leaves definite is taken
_RIDGE = 1e-8  # for the jackknife, whose blocks may each leave a parameter undetermined


class Derivatives:
    """The Jacobian is in the `moving` entries, with Q's lower triangle standing in for the factor.
    All derivatives are zero in the other entries."""

    def __init__(
        self,
        system: System,
        data: Observations,
        at: Parameters,
        moving: Mask,
        jacobian: Jacobian,
        filtered: Filtered | None = None,
    ) -> None:
        self._system, self._data, self._jacobian = system, data, jacobian
        self._at, self._moving = at, moving
        smoothed = run_smoother(system, data, by_C=jacobian.touches(OF_C), filtered=filtered)
        self.filtered = smoothed.filtered
        self._smoothed = smoothed if len(self.filtered.kept.means) else None
        self._set_gradient(jacobian.pull(smoothed.gradient))

    def _set_gradient(self, by_entries: Array) -> None:
        at, self.place = self._at, self._jacobian.place
        self._information: Array | None = None
        self.gradient = np.zeros(len(self._moving))
        self.gradient[self._moving] = by_entries
        if len(at.factor):
            self._factor = slice(-len(at.factor), None)
            self._by_Q, G = self.gradient[self._factor].copy(), at.G
            i, j = self._lower = np.nonzero(np.tri(len(G)))
            self._chain = (i[:, None] == i) * G[j][:, j] + (j[:, None] == i) * G[i][:, j]
            self.gradient[self._factor] = self._by_Q @ self._chain

    @property
    def smoothed(self) -> Smoothed:
        """With all that the filter knew. A long log holds that only once it is asked for."""
        self._smoothed = self._smoothed or run_smoother(self._system, self._data, keep=True)
        return self._smoothed

    def curvature(self) -> Array:
        """For a descent: positive semidefinite, and near enough to the information. Held gains
        are cheaper from 6 states on, but where the noises differ widely their steps are short."""
        if self.cheap:
            return self._in_vector(self._exact(_NEARLY_SETTLED))
        return self._in_vector(self._definite(self._held_gram()))

    @property
    def information(self) -> Array:
        """Fisher's, or for a large model an unbiased estimate of it."""
        if self._information is None:
            placed = self._exact() if self._exact_once() else self._unbiased()
            self._information = self._in_vector(placed)
        return self._information

    def information_on(self, wanted: Index, *, last_use: bool = False) -> Array:
        """On these entries, when the rest are estimated too. A `last_use` needs no more memory."""
        information = self.information
        self._information = None if last_use else information
        return marginal(information, self._moving, wanted, in_place=last_use)

    @property
    def cheap(self) -> bool:
        """Whether the exact information costs no more than a few passes of the filter."""
        return self._exact_within(_EXACT_ROW)

    def by_blocks(self, blocks: int) -> tuple[Index, Array, Array]:
        """Where each of so many blocks of the log ends, and its score and information in the
        places of the Jacobian. A large model's are taken as alike, to save memory."""
        counted = np.cumsum(np.isfinite(self.filtered.variances).sum(axis=1))
        block_of = np.maximum(counted - 1, 0) * blocks // counted[-1]
        ends = np.searchsorted(block_of, np.arange(blocks), side="right")
        size, shaping, chunks = self._jacobian.size, self._jacobian.shaping, self._chunks(ends)
        scores, given = np.zeros((blocks, size)), (self._system, self._data, self._jacobian, chunks)
        if not self._exact_once():
            for rows, de in zip(chunks, held_gains.responses(*given, self.smoothed), strict=True):
                scores[block_of[rows.start]] += self._residuals(rows) @ de
            return ends, scores, self._held_gram()[None, :size, :size] / blocks
        informations = np.zeros((blocks, size, size))
        for rows, (de, dS) in zip(chunks, self._sensitivities(chunks), strict=True):
            e, block = self._residuals(rows), block_of[rows.start]
            scores[block] += e @ de
            scores[block, :shaping] += (1 - e * e) @ dS / np.sqrt(2)
            informations[block] += de.T @ de
            informations[block, :shaping, :shaping] += dS.T @ dS
        return ends, scores, informations

    def jackknife(self, blocks: int) -> Array:
        """For each block of the log, how leaving it out would move θ, by one step of scoring."""
        (_, scores, informations), size = self.by_blocks(blocks), self._jacobian.size
        others = blocks * informations.mean(axis=0) - informations
        ridge = _RIDGE * np.diag(others.mean(axis=0).diagonal() + 1)
        right = (scores - scores.mean(axis=0)).reshape(len(others), -1, size).mT
        placed = np.linalg.solve(others + ridge, right).mT.reshape(blocks, size)
        steps = np.zeros((blocks, len(self._moving)))
        steps[:, self._moving] = placed[:, self._jacobian.place]
        return steps[:, : self._at.theta.size]

    def _sensitivities(self, chunks: list[slice], *settled: float) -> Iterator[tuple[Array, Array]]:
        return fisher.sensitivities(self._system, self._data, self._jacobian, chunks, *settled)

    def _residuals(self, rows: slice) -> Array:
        e, S = self.filtered.innovations[rows], self.filtered.variances[rows]
        return (e / np.sqrt(S))[~np.isnan(S)]

    def _exact_within(self, cost: float) -> bool:
        return len(self._system.A) ** 3 * self._jacobian.shaping <= cost

    def _exact_once(self) -> bool:
        return self._exact_within(max(_EXACT_ROW, _EXACT_ONCE / len(self._data.y)))

    def _exact(self, *settled: float) -> Array:
        """Like the other matrices in the places of the Jacobian, with room for every entry."""
        total, size, shaping = self._zeros(), self._jacobian.size, self._jacobian.shaping
        for de, dS in self._sensitivities(self._chunks(), *settled):
            total[:size, :size] += de.T @ de
            total[:shaping, :shaping] += dS.T @ dS
        return total

    def _unbiased(self) -> Array:
        gram = self._add_held(self._held_gram(), -0.5, b_alone=True)
        placed = np.arange(len(gram)) < self._jacobian.size
        try:
            solve(gram, np.zeros(len(gram)), placed, np.zeros(self._jacobian.size))
        except np.linalg.LinAlgError:  # by chance, along a direction that the log hardly determines
            return self._definite(self._add_held(gram, 0.5, b_alone=True))
        return gram

    def _held_gram(self) -> Array:
        return self._add_held(self._zeros(), 1.0, b_alone=False)

    def _add_held(self, total: Array, weight: float, *, b_alone: bool) -> Array:
        given = self._system, self._data, self._jacobian, self._chunks(), self.smoothed
        add_gram_on_all_cores(total, held_gains.responses(*given, b_alone=b_alone), weight)
        return total

    def _zeros(self) -> Array:
        return np.zeros((len(self._moving),) * 2)

    def _definite(self, gram: Array) -> Array:
        """A variance has b alone, so its information is half of its Gram matrix."""
        weights = np.ones(len(gram))
        weights[self._jacobian.place[self._moving[: self._at.coefficients].sum() :]] = np.sqrt(0.5)
        gram *= weights
        gram *= weights[:, None]
        return gram

    def _chunks(self, step_ends: Index | None = None) -> list[slice]:
        steps, samples = len(self._data.y), int(np.isfinite(self._data.y).sum())
        at_a_time = max(_CHUNK_NUMBERS // max(self._jacobian.size, 1), _CHUNK_SAMPLES)
        length = -(-at_a_time * steps // max(samples, 1))
        edges = np.union1d(
            [*range(0, steps, length), steps], [0] if step_ends is None else step_ends
        )
        return [slice(*ends) for ends in pairwise(edges)]

    def _in_vector(self, placed: Array) -> Array:
        place = np.full(len(self._moving), len(self._moving) - 1)  # a row of zeros, if any is held
        place[self._moving] = self._jacobian.place
        information = taken(placed, place)
        if len(self._at.factor):
            last, (i, j) = self._factor, self._lower
            information[:, last] = information[:, last] @ self._chain
            information[last] = self._chain.T @ information[last]
            # Where Q is singular the information in G vanishes, and only the bend of GGᵀ is left.
            by_Q = np.zeros((len(self._at.q),) * 2)
            by_Q[i, j] = self._by_Q
            values, vectors = np.linalg.eigh(np.nan_to_num(by_Q + by_Q.T))
            bend = (vectors * np.abs(values)) @ vectors.T
            information[last, last] += bend[np.ix_(i, i)] * (j[:, None] == j)
        return information


def marginal(information: Array, moving: Mask, wanted: Index, *, in_place: bool = False) -> Array:
    """The information on the `wanted` entries, when the other moving ones are estimated too."""
    others, size = moving.copy(), np.abs(information.diagonal()) + 1e-12
    others[wanted] = False
    shared = information[np.ix_(others, wanted)]
    for ridge in _RIDGES if np.isfinite(information.sum()) else ():
        with suppress(np.linalg.LinAlgError):
            followed = solve(information, ridge * size, others, shared) if others.any() else shared
            left = taken(information, wanted) if in_place else information[np.ix_(wanted, wanted)]
            for strip in strips(len(wanted)):
                left[strip] -= shared[:, strip].T @ followed
            return left
    return np.zeros((len(wanted), len(wanted)))
