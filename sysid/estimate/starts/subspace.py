"""One decomposition of a log that gives a model of every order.

Canonical variate analysis (Larimore, CDC 1990) ranks the combinations of past samples and inputs
by how much they tell of the next samples. The first n of them are a state, and two regressions on
that state give a model.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, eigh, null_space, solve_triangular

from sysid.common.checks import Array, Mask
from sysid.data.limits import MAX_STATES
from sysid.kernel.simulation import run_forward

_MOST_COLUMNS = 220  # of the past, unless a few lags of many channels take more
_LEAST_HORIZON = 4
_ROWS_FOR_A_COLUMN = 8  # of the past, so that the decomposition does not fit the noise
_SCORED_ROWS = 4000
_AT_ONCE = 0.2  # of its largest response to a pulse, within two steps
_RIDGE = 1e-11


class Realisation(NamedTuple):
    """x[t+1] = A x + B [u, 1] and y = C x + D [u, 1]."""

    A: Array
    B: Array
    C: Array
    D: Array


class _Decomposition(NamedTuple):
    states: Array  # uncorrelated, with a variance of 1, and the most telling first
    significant: int  # of them, whose correlation is beyond the largest that noise would give


@dataclass(frozen=True, eq=False)
class Subspace:
    """The channels must be of order 1 and have no gaps. `step` counts each run's rows from 0."""

    y: Array
    u: Array
    step: np.ndarray

    @property
    def most_states(self) -> int:
        return self._states.shape[1]

    @cached_property
    def best_order(self) -> int:
        """For predicting the next sample. Each state pays the BIC for its entries, or if that is
        more, what its weights on the past could gain by chance."""
        sensors, given, most = self.y.shape[1], self.u.shape[1] + 1, self.most_states
        now = slice(given + most + sensors)
        root = _cholesky(self._gram[now, now])[given:, -sensors:]
        count = self._usable.sum()
        deviances = [count * np.linalg.slogdet(root[n:].T @ root[n:])[1] for n in range(most + 1)]
        by_bic = (2 * sensors + given - 1) * np.log(count * sensors)
        price = max(by_bic, self.horizon * (sensors + given - 1))
        scores = deviances + price * np.arange(most + 1)
        return int(np.argmin(scores[: self._decomposed.significant + 1]))

    def has_feedthrough(self, n: int) -> bool:
        """By the BIC, beside n states."""
        m, sensors, count = self.u.shape[1], self.y.shape[1], self._usable.sum()
        samples = m + 1 + self.most_states + np.arange(sensors)
        inputs_last = np.r_[m : m + 1 + n, :m, samples]
        root = _cholesky(self._gram[np.ix_(inputs_last, inputs_last)])[n + 1 :, -sensors:]
        without, with_it = (np.linalg.slogdet(left.T @ left)[1] for left in (root, root[m:]))
        return bool(count * (without - with_it) > m * sensors * np.log(count * sensors))

    @property
    def significant(self) -> int:
        return min(self._decomposed.significant, self.most_states)

    def simulated(self, n: int, rows: slice = slice(None)) -> Array:
        """What the model of that order makes of the inputs."""
        A, B, C, D = self._realisation(n)
        given, begin = self._present()[rows], self._states[rows, :n].copy()
        fresh = np.repeat(self.step[rows, None] <= self.horizon, n, axis=1)
        return np.asarray(run_forward(A, given @ B.T, fresh, begin) @ C.T + given @ D.T)

    def simulation_error(self, n: int, sampled: Mask) -> float:
        """At the true samples, over each sensor's spread, as their mean."""
        rows = slice(_SCORED_ROWS)
        scored = sampled[rows] & self._usable[rows, None]
        squares = np.mean((self.y[rows] - self.simulated(n, rows)) ** 2, axis=0, where=scored)
        return float(np.nan_to_num(np.mean(np.sqrt(squares) / self.y.std(axis=0)), nan=np.inf))

    def responds_at_once(self, n: int) -> bool:
        """To every input. If not, its states may only imitate a delay."""
        A, B, C, D = self._realisation(n)
        pulses = [D, *(C @ np.linalg.matrix_power(A, k) @ B for k in range(2 * n))]
        sizes = np.linalg.norm(pulses, axis=1)[:, :-1]
        return bool((sizes[:3].max(axis=0) > _AT_ONCE * sizes.max(axis=0)).all())

    def measured_first(self, n: int, *, feedthrough: bool) -> tuple[Array, Array, Array]:
        """A, B and D of that order, in a basis whose leading states are what the sensors read. B
        has a last column for the offset.

        The hidden states have a variance of 1, and disturbances that are uncorrelated with each
        other and with the sensors'. So a diagonal Q suits them from the start.
        """
        A, B, C, D = self._realisation(n, feedthrough=feedthrough)
        x, rows = self._states[:, :n], self._usable
        disturbances = (np.roll(x, -1, axis=0) - x @ A.T - self._present() @ B.T)[rows]
        Q = disturbances.T @ disturbances / rows.sum()
        hidden = null_space(C @ (Q + _RIDGE * np.eye(n)))[:, : n - len(C)]
        hidden = hidden @ eigh(hidden.T @ Q @ hidden)[1]
        # An eigenvector's sign is left to rounding, and the result should not be.
        hidden = hidden * np.where(hidden.sum(axis=0) < 0, -1, 1)

        basis, level = np.vstack([C, hidden.T]), np.pad(D[:, -1], (0, n - len(C)))
        A, B = basis @ A @ np.linalg.pinv(basis), basis @ B
        B[:, -1] += level - A @ level
        return A, B, D[:, :-1]

    @cached_property
    def horizon(self) -> int:
        """Of the past and of the future: twice the order that Akaike's criterion gives an ARX
        model (Bauer, Automatica 41, 2005), as far as the log allows."""
        sensors, channels = self.y.shape[1], self.y.shape[1] + self.u.shape[1]
        by_length = min(len(self.y) // (_ROWS_FOR_A_COLUMN * channels), (self.step.max() + 1) // 4)
        most = max(min(max(_MOST_COLUMNS // channels, _LEAST_HORIZON), by_length), 1)
        rows = self.step >= most
        table = np.hstack([self._present(), self._past(most), self.y])[rows]
        root = _root(table)[:, -sensors:]
        criteria = []
        for lags in range(most + 1):
            left = root[1 + self.u.shape[1] + channels * lags :]
            deviance = len(table) * np.linalg.slogdet(left.T @ left)[1]
            criteria.append(deviance + 2 * sensors * channels * lags)
        return min(max(2 * int(np.argmin(criteria)), _LEAST_HORIZON), most)

    @cached_property
    def _usable(self) -> Mask:
        """The rows with a whole past, and a next row in their run."""
        return np.asarray((self.step >= self.horizon) & (np.roll(self.step, -1) > 0))

    @property
    def _states(self) -> Array:
        return self._decomposed.states

    @cached_property
    def _decomposed(self) -> _Decomposition:
        horizon, past = self.horizon, self._past(self.horizon)
        ahead = np.minimum(np.arange(len(self.y))[:, None] + np.arange(horizon), len(self.y) - 1)
        rows = self._usable & (self.step[ahead[:, -1]] == self.step + horizon - 1)
        past = past - past[rows].mean(axis=0)
        inputs, future = (
            series[ahead[rows]].reshape(rows.sum(), -1) for series in (self.u, self.y)
        )
        root = _root(np.hstack([np.ones((len(future), 1)), inputs, past[rows], future]))

        # With the future inputs taken out, in units where the past and the future are white.
        root = root[1 + inputs.shape[1] :, 1 + inputs.shape[1] :]
        of_past, of_future = root[: past.shape[1], : past.shape[1]], root[:, past.shape[1] :]
        explained = of_future[: past.shape[1]]
        correlations = solve_triangular(_root(of_future), explained.T, trans="T").T
        directions, sizes, _ = np.linalg.svd(correlations, full_matrices=False)
        by_chance = np.sqrt(np.divide(correlations.shape, len(future))).sum()
        states = past @ solve_triangular(of_past, directions[:, :MAX_STATES])
        whitening = _root(states[self._usable]) / np.sqrt(self._usable.sum())
        states = solve_triangular(whitening, states.T, trans="T").T
        return _Decomposition(states, int(np.sum(sizes > by_chance)))

    @cached_property
    def _gram(self) -> Array:
        """Of [u, 1], the states, the samples and the next states."""
        table = np.hstack(
            [self._present(), self._states, self.y, np.roll(self._states, -1, axis=0)]
        )
        return np.asarray(table[self._usable].T @ table[self._usable])

    def _realisation(self, n: int, *, feedthrough: bool = True) -> Realisation:
        sensors, given = self.y.shape[1], self.u.shape[1] + 1
        samples = given + self.most_states + np.arange(sensors)

        def regressed(targets: np.ndarray, first: int) -> list[Array]:
            """On the columns from the `first` to the n-th state."""
            now, gains = np.arange(first, given + n), np.zeros((len(targets), given + n))
            normal = self._gram[np.ix_(now, now)] + _RIDGE * len(self.y) * np.eye(len(now))
            gains[:, now] = np.linalg.solve(normal, self._gram[np.ix_(now, targets)]).T
            return [np.ascontiguousarray(part) for part in np.hsplit(gains, [given])]

        B, A = regressed(samples[-1] + 1 + np.arange(n), 0)
        D, C = regressed(samples, 0 if feedthrough else given - 1)
        return Realisation(A, B, C, D)

    def _present(self) -> Array:
        return np.hstack([self.u, np.ones((len(self.u), 1))])

    def _past(self, lags: int) -> Array:
        """The latest first. Each channel is held at the first row of its run."""
        back = np.minimum(np.arange(1, lags + 1), self.step[:, None])
        channels = np.hstack([self.y, self.u])
        return channels[np.arange(len(channels))[:, None] - back].reshape(len(channels), -1)


def _root(table: Array) -> Array:
    """The triangle R of its QR decomposition."""
    return _cholesky(table.T @ table)


def _cholesky(gram: Array) -> Array:
    """With a ridge, for columns that repeat others."""
    return np.asarray(cholesky(gram + _RIDGE * np.diag(gram.diagonal() + 1), check_finite=False))
