"""The optimality conditions of a round at one iterate, and Newton steps on them."""

from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from sysid.common.checks import Array
from sysid.relaxation.arrow.system import Chain, Weights
from sysid.relaxation.penalty import LEAST_SLACK
from sysid.relaxation.program import Families, Point, Program

_GENTLE_SLACK = 1e-3  # a proximal δ that keeps the weights even enough for conjugate gradients


class Conditions:
    """The KKT residuals at `point`, for the round centred on (Ǎ, x̌)."""

    def __init__(self, program: Program, point: Point, A_centre: Array, x_centre: Array) -> None:
        problem, n = program.problem, program.problem.n
        weight, delta = program.penalty.weight, program.penalty.slack
        self.program, self.point = program, point
        x, xi = point.chain[:, :n], point.chain[:, n]
        theta, alpha = point.border[:, :-1], point.border[:, -1]
        self.A, self.z = theta[:, :n], problem.regressors(x)
        lam = program.families(point.lam)
        self.mu = program.multiplier(lam, point.y)

        r = problem.residuals(theta, x) - delta * self.mu
        self.inequality = program.inequalities(point.chain, point.border, r)
        self.inequality += program.constant - point.s
        self.equality = r[program.exact]

        self.chain, self.border = self.pull(lam, self.mu)
        self.chain += np.column_stack([2 * (x - x_centre), np.ones(len(x))])
        self.border[:, :n] += 2 * weight * (self.A - A_centre)
        self.border[:, -1] += weight
        self.chain *= program.unknown
        self.border *= program.free

        self.excess = float(alpha.sum() + xi.sum())
        self.objective = float(
            weight * (alpha.sum() + np.sum((self.A - A_centre) ** 2))
            + (xi.sum() + np.sum((x - x_centre) ** 2))
            + delta / 2 * np.sum(self.mu**2)
        )

    def pull(self, lam: Families, mu: Array) -> tuple[Array, Array]:
        """The constraints' part of the Lagrangian's gradient, for these multipliers."""
        on_chain, on_border = self.adjoint(mu, -(lam.plus + lam.minus))
        on_chain[:, -1] -= lam.lifts
        return on_chain, on_border - lam.floors + lam.caps

    def linearised(self, chain: Array, border: Array) -> tuple[Array, Array]:
        """The r and s of the arrow system: how a step changes the residuals and α + ξ."""
        x = chain[:, :-1]
        r = np.roll(x, -1, axis=0) - x @ self.A.T - self.z @ border[:, :-1].T
        return r * self.program.problem.linked[:, None], chain[:, -1:] + border[:, -1]

    def adjoint(self, on_r: Array, on_s: Array) -> tuple[Array, Array]:
        """The transpose of `linearised`."""
        return (
            np.column_stack([np.roll(on_r, 1, axis=0) - on_r @ self.A, on_s.sum(axis=1)]),
            np.column_stack([-on_r.T @ self.z, on_s.sum(axis=0)]),
        )


class Newton:
    """Newton's matrix, factored once for the predictor and the corrector.

    Eliminating the slacks, the multipliers and w leaves the arrow system. An exact equality enters
    it with a tiny δ, as in a proximal method of multipliers; its residual stays exact, so the limit
    is too, and (57b) may hold any number of redundant rows.
    """

    def __init__(self, at: Conditions, chain: Chain, tolerance: float = 0.0) -> None:
        """With a `tolerance`, the border is solved for by conjugate gradients."""
        program, n = at.program, len(at.A)
        delta = program.penalty.slack
        self._at, self._chain = at, chain
        self._stiffness = at.point.lam / at.point.s
        d = program.families(self._stiffness)
        self._give = 1 / (1 + 4 * delta * (d.plus + d.minus))
        self._equality_weight = 1 / max(delta, _GENTLE_SLACK if tolerance else LEAST_SLACK)
        rr = 4 * (d.plus + d.minus) * self._give
        rr[program.exact] = self._equality_weight
        self._weights = Weights(
            rr=rr,
            rs=-2 * (d.plus - d.minus) * self._give,
            ss=(d.plus + d.minus + 16 * delta * d.plus * d.minus) * self._give,
            cross=-at.mu,
        )
        chain.factor(at.A, self._weights, np.column_stack([np.full(rr.shape, 2.0), d.lifts]))

        diagonal = d.floors + d.caps
        diagonal[:, :n] += 2 * program.penalty.weight
        # B is not penalised, so inputs that move together would leave the matrix singular.
        ridge = 1e-13 * np.einsum("tk,tj->kj", rr, at.z**2).max() + 1e-9
        diagonal[:, :-1] += ridge
        free = program.free.ravel()
        if tolerance:
            self._solve = chain.schur_operator(at.z).solver(diagonal.ravel(), free, tolerance)
        else:
            schur = chain.schur_complement(at.z)
            schur[np.diag_indices_from(schur)] += diagonal.ravel()
            schur = schur if free.all() else schur[np.ix_(free, free)]
            factor = cho_factor(schur, overwrite_a=True, check_finite=False)
            self._solve = partial(cho_solve, factor, check_finite=False)

    def step(self, products: Array) -> Point:
        """The step that clears the residuals and changes each s·λ by `products`, to first order."""
        at, program, w = self._at, self._at.program, self._weights
        delta, d = program.penalty.slack, self._stiffness
        no_chain, no_border = np.zeros_like(at.chain), np.zeros_like(at.border)

        # What λ and μ would change by if the chain and the border stood still.
        lam = (products - at.point.lam * at.inequality) / at.point.s
        mu = self._give * program.multiplier(
            program.families(lam), self._equality_weight * at.equality
        )
        relieved = lam + d * program.inequalities(no_chain, no_border, delta * mu)
        on_chain, on_border = at.pull(program.families(relieved), mu)
        on_chain, on_border = -at.chain - on_chain, -at.border - on_border

        on_border -= self._chain.product(at.z, self._chain.solve(on_chain), no_border)[1]
        border = no_border.copy()
        border[program.free] = self._solve(on_border[program.free])
        chain = self._chain.solve(on_chain - self._chain.product(at.z, no_chain, border)[0])

        r, s = at.linearised(chain, border)
        mu += w.rr * r + w.rs * s
        change = program.inequalities(chain, border, r - delta * mu)
        return Point(chain, border, change + at.inequality, lam - d * change, mu[program.exact])
