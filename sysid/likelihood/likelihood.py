"""The Gaussian likelihood of the samples, with every missing cell integrated out."""

import numpy as np

from sysid.common.checks import Array
from sysid.likelihood.kalman import run_filter, run_scoring, run_smoother
from sysid.likelihood.objective import Quadratic
from sysid.likelihood.parameters import LEAST_VARIANCE, Parameters
from sysid.posing.problem import Problem


def initial_variance(problem: Problem) -> Array:
    """The prior on each run's first state, for a scaled problem.

    For one run it is so wide that the state is simply estimated. Over many short runs a wide prior
    would bias θ a little in each, so it narrows to the spread of the states themselves.
    """
    starts = np.flatnonzero(problem.first & problem.linked)
    squares = np.full(problem.n, 1 / problem.n)
    for k in range(problem.sensors):
        seen = np.flatnonzero(~problem.unknown[:, k])
        if len(seen) and len(starts):
            earliest = seen[np.minimum(np.searchsorted(seen, starts), len(seen) - 1)]
            squares[k] = max(squares[k], np.mean(problem.samples[earliest, k] ** 2))
    return squares * (1 + 10 / max(len(starts), 1))


class Likelihood:
    """−log L as a function of `Parameters.vector`. A variance that is exactly zero stays so."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._data = (initial_variance(problem), problem.samples, problem.drive, problem.first)

    def parameters(self, point: Array) -> Parameters:
        return Parameters.from_vector(point, self.problem.lower.shape)

    def value(self, point: Array) -> float:
        innovations, variances = self.innovations(self.parameters(point))
        seen = ~self.problem.unknown
        e, S = innovations[seen], variances[seen]
        with np.errstate(all="ignore"):
            total = float(np.sum(np.log(2 * np.pi * S) + e * e / S) / 2)
        return total if np.isfinite(total) else np.inf

    def quadratic(self, point: Array) -> Quadratic:
        problem, at = self.problem, self.parameters(point)
        gradient, information = self._derivatives(at)
        # Marquardt's scaling, with a floor that keeps weakly determined entries from leaping.
        metric = self.parameters(information.diagonal() + 1e-12)
        np.maximum(metric.theta, 1e-3 * metric.theta.mean(axis=1, keepdims=True), out=metric.theta)
        # A variance may fall a hundredfold in a step, so that it nears zero quickly but safely.
        variances, unbounded = np.append(at.r, at.q), np.full(len(at.factor), np.inf)
        free = np.append(at.r > 0, (at.q > 0) & (not len(at.factor)))
        least = np.where(free, np.clip(at.floor, variances / 100, variances), variances)
        most = np.where(free, np.inf, variances)
        return Quadratic(
            gradient=gradient,
            information=information,
            metric=metric.vector(),
            lower=np.concatenate([problem.lower.ravel(), least, -unbounded]),
            upper=np.concatenate([problem.upper.ravel(), most, unbounded]),
        )

    def information(self, at: Parameters, wanted: np.ndarray) -> Array:
        """Fisher's information on these entries of the vector, when the rest are estimated too."""
        model = self.quadratic(at.vector())
        if not np.isfinite(model.information).all():
            return np.zeros((len(wanted), len(wanted)))
        others = np.setdiff1d(np.flatnonzero(model.lower < model.upper), wanted)
        unit = model.metric[others] ** -0.5
        values, vectors = np.linalg.eigh(
            model.information[np.ix_(others, others)] * np.outer(unit, unit)
        )
        shared = (model.information[np.ix_(wanted, others)] * unit) @ vectors
        lost = shared / (np.abs(values) + 1e-8) @ shared.T
        return model.information[np.ix_(wanted, wanted)] - lost

    def _derivatives(self, at: Parameters) -> tuple[Array, Array]:
        """The filter's gradient and information, carried over to the entries of the vector."""
        n, d = at.theta.shape
        i, j = np.tril_indices(n) if len(at.factor) else np.diag_indices(n)
        entries = np.column_stack([i, j])
        gradient, information = run_scoring(at.theta, at.Q, at.r, *self._data, entries)
        A, r, Q, B = np.split(np.arange(len(gradient)), np.cumsum([n * n, n, len(i)]))
        theta = np.hstack([A.reshape(n, n), B.reshape(n, d - n)]).ravel()
        order = np.concatenate([theta, r, Q[i == j], Q[: len(at.factor)]])
        gradient, information = gradient[order], information[np.ix_(order, order)]
        if len(at.factor):
            last = slice(-len(i), None)
            by_Q = np.zeros((n, n))
            by_Q[i, j] = gradient[last]
            G = at.G
            chain = (i[:, None] == i) * G[np.ix_(j, j)] + (j[:, None] == i) * G[np.ix_(i, j)]
            gradient[last] = gradient[last] @ chain
            information[:, last] = information[:, last] @ chain
            information[last] = chain.T @ information[last]
            # Where Q is singular the information in G vanishes, and only the bend of GGᵀ is left.
            values, vectors = np.linalg.eigh(by_Q + by_Q.T)
            bend = (vectors * np.abs(values)) @ vectors.T
            information[last, last] += bend[np.ix_(i, i)] * (j[:, None] == j)
        return gradient, information

    def with_noise(self, theta: Array, sensor: float, process: float) -> Parameters:
        """θ with independent noises in this proportion, scaled to suit the innovations."""
        n, theta = self.problem.n, np.ascontiguousarray(theta)  # one compiled filter serves all
        r, q = sensor * (np.arange(n) < self.problem.sensors), np.full(n, process)
        level, least = 1e-4, LEAST_VARIANCE / min(sensor or 1, process or 1)
        for _ in range(3):
            e, S = self.innovations(Parameters(theta, level * r, level * q, np.empty(0)))
            with np.errstate(all="ignore"):
                surprise = np.mean((e * e / S)[~self.problem.unknown])
            level = max(level * surprise if 0 <= surprise < np.inf else 100 * level, least)
        return Parameters(theta, level * r, level * q, np.empty(0))

    def innovations(self, at: Parameters) -> tuple[Array, Array]:
        """Each sample less its prediction from all earlier ones, and the variance of that."""
        return run_filter(at.theta, at.Q, at.r, *self._data, np.empty((0, 0)), np.empty((0, 0, 0)))

    def predict(self, at: Parameters) -> tuple[Array, Array]:
        """The mean and covariance of each state, given the rows before it."""
        steps, n = self.problem.samples.shape
        means, covariances = np.empty((steps, n)), np.empty((steps, n, n))
        run_filter(at.theta, at.Q, at.r, *self._data, means, covariances)
        return means, covariances

    def smooth(self, at: Parameters, leverage: float = 0.0) -> tuple[Array, Array]:
        """The mean and variance of each state, given every sample.

        An estimated θ adds to a prediction's variance, on average, its `leverage` (unknowns over
        equations) times the innovations' variance. Hidden states get no such allowance.
        """
        problem = self.problem
        means, covariances = self.predict(at)
        A = np.array(at.theta[:, : problem.n], order="C")
        variances = run_smoother(A, at.r, problem.samples, problem.first, means, covariances)
        np.maximum(variances, 0, out=variances)
        if leverage:
            spreads = self.innovations(at)[1]
            for k in np.flatnonzero(~problem.unknown.all(axis=0)):
                seen = ~problem.unknown[:, k]
                variances[:, k] += min(leverage, 1) * np.median(spreads[seen, k])
                variances[seen, k] = np.minimum(variances[seen, k], at.r[k])
        return means, variances
