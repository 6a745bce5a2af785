"""The gradient and the information of −log L at one point, in the entries of its parameters."""

from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack, solve_triangular

from sysid.common.checks import Array, Mask
from sysid.common.gram import add_gram
from sysid.likelihood import fisher, held_gains
from sysid.likelihood.kalman import Smoothed, run_smoother
from sysid.likelihood.parameters import Parameters
from sysid.likelihood.slopes import OF_C, Index, Slopes
from sysid.likelihood.system import Observations, System

# The exact information costs n³ a row for each parameter that shapes the covariance.
_EXACT_ROW = 1e5  # such products a row, up to which it is used throughout: about 6 free states
_EXACT_ONCE = 3e8  # and over the log, up to which it gives the standard errors: a tenth of a second

_CHUNK_NUMBERS = 50_000  # of sensitivities at a time, so that they stay in cache
_CHUNK_SAMPLES = 512  # but enough for the product's full rate
_RIDGE = 1e-8  # relative information below which a parameter explains nothing of another


class Derivatives:
    """`slopes` are in the `moving` entries, with Q's lower triangle standing in for the factor.
    All derivatives are zero in the other entries."""

    def __init__(
        self, system: System, data: Observations, at: Parameters, moving: Mask, slopes: Slopes
    ) -> None:
        self._system, self._data, self._slopes = system, data, slopes
        self._at, self._moving = at, moving
        smoothed = run_smoother(system, data, by_C=slopes.touches(OF_C))
        self.filtered = smoothed.filtered
        if len(self.filtered.kept.means):
            self.smoothed = smoothed
        self.gradient = np.zeros(len(moving))
        self.gradient[moving] = slopes.pull(smoothed.gradient)
        if len(at.factor):
            self._factor = slice(-len(at.factor), None)
            self._by_Q, G = self.gradient[self._factor].copy(), at.G
            i, j = self._lower = np.nonzero(np.tri(len(G)))
            self._chain = (i[:, None] == i) * G[j][:, j] + (j[:, None] == i) * G[i][:, j]
            self.gradient[self._factor] = self._by_Q @ self._chain

    @cached_property
    def smoothed(self) -> Smoothed:
        """With all that the filter knew. A long log holds that only once it is asked for."""
        return run_smoother(self._system, self._data, keep=True)

    def curvature(self) -> Array:
        """For a descent: positive semidefinite, and near enough to the information."""
        if self._exact_within(_EXACT_ROW):
            return self._in_vector(self._exact())
        return self._in_vector(self._definite(self._held_gram(b_alone=False)))

    @cached_property
    def information(self) -> Array:
        """Fisher's, or for a large model an unbiased estimate of it."""
        if self._exact_once():
            return self._in_vector(self._exact())
        gram, shaping = self._held_gram(b_alone=False), self._slopes.shaping
        unbiased = gram.copy()
        unbiased[:shaping, :shaping] -= self._held_gram(b_alone=True) / 2
        # Along a direction that the log hardly determines, chance can make that estimate negative.
        indefinite = lapack.dpotrf(unbiased)[1]
        return self._in_vector(self._definite(gram) if indefinite else unbiased)

    def information_on(self, wanted: Index) -> Array:
        """On these entries, when the rest are estimated too."""
        information = self.information
        if not np.isfinite(information).all():
            return np.zeros((len(wanted), len(wanted)))
        others = np.setdiff1d(np.flatnonzero(self._moving), wanted)
        unit = (np.abs(information.diagonal()[others]) + 1e-12) ** -0.5
        theirs = information[np.ix_(others, others)] * np.outer(unit, unit)
        shared = information[np.ix_(others, wanted)] * unit[:, None]
        factor, failed = lapack.dpotrf(theirs + _RIDGE * np.eye(len(others)), lower=True)
        if failed or not len(others):  # rounding can leave a tiny negative eigenvalue
            values, vectors = np.linalg.eigh(theirs)
            explained = vectors.T @ shared / np.sqrt(np.abs(values) + _RIDGE)[:, None]
        else:
            explained = solve_triangular(factor, shared, lower=True, check_finite=False)
        return information[np.ix_(wanted, wanted)] - explained.T @ explained

    def jackknife(self, blocks: int) -> Array:
        """For each block of the log, how leaving it out would move θ, by one step of scoring."""
        counted = np.cumsum(np.isfinite(self.filtered.variances).sum(axis=1))
        block_of = np.maximum(counted - 1, 0) * blocks // counted[-1]
        chunks = self._chunks(np.flatnonzero(np.diff(block_of)) + 1)
        size, shaping = self._slopes.size, self._slopes.shaping
        exact = self._exact_once()
        # A large model's blocks would take too much memory, and are taken to be alike.
        scores, informations = (
            np.zeros((blocks, size)),
            np.zeros((blocks if exact else 1, size, size)),
        )
        given = self._system, self._data, self._slopes, chunks
        if exact:
            for rows, (de, dS) in zip(chunks, fisher.sensitivities(*given), strict=True):
                e, block = self._residuals(rows), block_of[rows.start]
                scores[block] += e @ de
                scores[block, :shaping] += (1 - e * e) @ dS / np.sqrt(2)
                informations[block] += de.T @ de
                informations[block, :shaping, :shaping] += dS.T @ dS
            others = informations.sum(axis=0) - informations
        else:
            for rows, de in zip(chunks, held_gains.responses(*given, self.smoothed), strict=True):
                scores[block_of[rows.start]] += self._residuals(rows) @ de
            others = self._held_gram(b_alone=False)[None] * (1 - 1 / blocks)
        ridge = _RIDGE * np.diag(others.mean(axis=0).diagonal() + 1)
        right = (scores - scores.mean(axis=0)).reshape(len(others), -1, size).mT
        placed = np.linalg.solve(others + ridge, right).mT.reshape(blocks, size)
        steps = np.zeros((blocks, len(self._moving)))
        steps[:, self._moving] = placed[:, self._slopes.place]
        return steps[:, : self._at.theta.size]

    def _residuals(self, rows: slice) -> Array:
        e, S = self.filtered.innovations[rows], self.filtered.variances[rows]
        return (e / np.sqrt(S))[S == S]

    def _exact_within(self, cost: float) -> bool:
        return len(self._system.A) ** 3 * self._slopes.shaping <= cost or self._slopes.touches(OF_C)

    def _exact_once(self) -> bool:
        return self._exact_within(max(_EXACT_ROW, _EXACT_ONCE / len(self._data.y)))

    def _exact(self) -> Array:
        total, shaping = np.zeros((self._slopes.size,) * 2), self._slopes.shaping
        for de, dS in fisher.sensitivities(self._system, self._data, self._slopes, self._chunks()):
            total += de.T @ de
            total[:shaping, :shaping] += dS.T @ dS
        return total

    def _held_gram(self, *, b_alone: bool) -> Array:
        given = self._system, self._data, self._slopes, self._chunks()
        responses = held_gains.responses(*given, self.smoothed, b_alone=b_alone)
        size = self._slopes.shaping if b_alone else self._slopes.size
        return add_gram(np.zeros((size, size), order="F"), responses).T

    def _definite(self, gram: Array) -> Array:
        """A variance has b alone, so its information is half of its Gram matrix."""
        weights = np.ones(len(gram))
        weights[self._slopes.place[self._moving[: self._at.theta.size].sum() :]] = np.sqrt(0.5)
        gram *= weights
        gram *= weights[:, None]
        return gram

    def _chunks(self, cuts: Index | None = None) -> list[slice]:
        steps, samples = len(self._data.y), int(np.isfinite(self._data.y).sum())
        at_a_time = max(_CHUNK_NUMBERS // max(self._slopes.size, 1), _CHUNK_SAMPLES)
        length = -(-at_a_time * steps // max(samples, 1))
        edges = np.union1d([*range(0, steps, length), steps], [0] if cuts is None else cuts)
        return [slice(*ends) for ends in pairwise(edges)]

    def _in_vector(self, placed: Array) -> Array:
        place = np.zeros(len(self._moving), dtype=np.intp)
        place[self._moving] = self._slopes.place
        information = placed.take(place, axis=0).take(place, axis=1)
        information[~self._moving] = information[:, ~self._moving] = 0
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
