"""Least squares on the dynamics, with the unknown states eliminated (variable projection).

For each θ the states that minimise Σ‖x[t+1] − θ z[t]‖² through the samples come from one banded
solve. Both ends of a gap anchor it, so it stays well conditioned where shooting across the gap of
an unstable system does not. The Gauss–Newton matrix is the arrow system's Schur complement. The
minimum is exact on clean data; under noise it is biased, and serves as a start for the likelihood.
"""

from dataclasses import replace

import numpy as np

from sysid.common.checks import Array
from sysid.estimate.objective import Quadratic
from sysid.estimate.starts.whole_rows import WholeRows
from sysid.posing.feedthrough import fold, fold_change, unfold_gradient
from sysid.posing.problem import Problem
from sysid.relaxation.arrow.iterative import LARGE_BORDER, Implicit
from sysid.relaxation.arrow.system import Chain, Weights

ROUNDING = 1e-14  # the RMS residual, in scaled units, below which nothing can be gained
_RIDGE = 1e-12  # pins the states that a run has too few samples to fix


class LeastSquares:
    """The objective N·log(RMS residual), for N equations, as a function of the entries of θ."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._count = max(problem.equations, 1)
        self._chain = Chain(problem.unknown)
        self._whole_rows = WholeRows.of(problem)
        zero = np.zeros(problem.samples.shape)
        self._weights = Weights(zero + problem.linked[:, None], zero, zero, zero)
        self._ridge = zero + _RIDGE
        self._solved: tuple[Array, Array, Array] | None = None

    def states(self, theta: Array) -> Array:
        """With the feedthrough's part in them, so that they pass through the samples."""
        return self._solve(theta)[0]

    def rms(self, theta: Array) -> float:
        try:
            return float(np.sqrt(np.sum(self._solve(theta)[1] ** 2) / self._count))
        except np.linalg.LinAlgError:
            return np.inf

    def variance(self, theta: Array) -> float:
        return float(np.hypot(self.rms(theta), ROUNDING / 10) ** 2)

    def nats(self, rms: float) -> float:
        return self._count * float(np.log(np.hypot(rms, ROUNDING / 10)))

    def value(self, point: Array) -> float:
        return self.nats(self.rms(point.reshape(self.problem.n, -1)))

    def quadratic(self, point: Array) -> Quadratic:
        problem = self.problem
        theta = point.reshape(problem.n, -1)
        states, residuals = self._solve(theta)
        z = problem.regressors(states)
        variance = self.variance(theta)
        large = problem.free.sum() > LARGE_BORDER
        return Quadratic(
            gradient=unfold_gradient(problem, theta, -residuals.T @ z).ravel() / variance,
            information=self._implicit(theta) if large else self.information(theta),
            metric=np.full(point.size, self._count / problem.n**2 / variance),
            lower=problem.lower.ravel(),
            upper=problem.upper.ravel(),
        )

    def information(self, theta: Array) -> Array:
        z = self._whitened_regressors(theta)
        whole = self._whole_rows
        A = theta[:, : len(theta)]
        matrix = whole.information(A, z) if whole else self._chain.schur_complement(z)
        if self.problem.direct:
            for _ in range(2):  # the chain rule, on the rows and then on the columns
                rows = unfold_gradient(self.problem, theta, matrix.reshape(-1, *theta.shape))
                matrix = rows.reshape(matrix.shape).T
        return matrix

    def response(self, theta: Array, direction: Array) -> Array:
        """How the residuals move with θ, after the states have adapted: the Jacobian's product."""
        z = self.problem.regressors(self.states(theta))
        direction = fold_change(self.problem, theta, direction)
        return self._absorb(theta[:, : len(theta)], -z @ direction.T * self._weights.rr)[1]

    def _implicit(self, theta: Array) -> Implicit:
        problem = self.problem
        folded = self._chain.schur_operator(self._whitened_regressors(theta))

        def product(change: Array) -> Array:
            return unfold_gradient(
                problem, theta, folded.product(fold_change(problem, theta, change))
            )

        return replace(folded, product=product)

    def _whitened_regressors(self, theta: Array) -> Array:
        return self.problem.regressors(self.states(theta)) / np.sqrt(self.variance(theta))

    def _solve(self, theta: Array) -> tuple[Array, Array]:
        """The best states for this θ, and the residuals that they leave. The last are cached."""
        if self._solved is None or not np.array_equal(theta, self._solved[0]):
            self._solved = None
            problem = self.problem
            A = theta[:, : problem.n]
            self._chain.factor(A, self._weights, self._ridge)
            states = problem.filled(0.0)
            change, residuals = self._absorb(A, problem.residuals(fold(problem, theta), states))
            self._solved = theta.copy(), states + change, residuals
        return self._solved[1:]

    def _absorb(self, A: Array, residuals: Array) -> tuple[Array, Array]:
        """The change of the unknown states that best cancels these residuals, and what is left."""
        change, rest = np.zeros(residuals.shape), residuals
        for _ in range(2):  # the second pass removes the rounding and the ridge of the first
            change += self._chain.solve(rest @ A - np.roll(rest, 1, axis=0))
            moved = np.roll(change, -1, axis=0) - change @ A.T
            rest = residuals + moved * self._weights.rr
        return change, rest
