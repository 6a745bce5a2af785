"""One round of (57), in the variables that the structured solver uses.

With the excesses α_k = ā_k − ‖a_k‖² and ξ_t = x̄_t − ‖x[t]‖² as variables, and the residuals
r_tk = x_k[t+1] − θ_k·z[t], the round reads

    minimise    weight·Σ_k (α_k + ‖a_k − ǎ_k‖²) + Σ_t (ξ_t + ‖x[t] − x̌[t]‖²) + Σ_tk w_tk²/(2δ)
    subject to  r_tk = w_tk                       t ∈ 𝒦    (57b)
                α_k + ξ_t ∓ 2 (r_tk − w_tk) ≥ 0   t ∈ 𝒰    (57c), (57d)
                ξ_t ≥ 0,  α_k ≥ 0                          (57e), (57f)

and the bounds on θ. The slack w is δ times the multiplier μ of r, so it needs no variable. Only the
bilinear term of r is not linear, which lets steps be long. The Lagrangian is convex wherever the
multipliers meet the optimality conditions for α and ξ. Those are linear, so a method that starts on
them stays on them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sysid.common.checks import Array
from sysid.posing.problem import Problem
from sysid.relaxation.penalty import Penalty


@dataclass(frozen=True, eq=False)
class Point:
    """A primal-dual iterate, or a step between two."""

    chain: Array  # (T, n + 1): x and ξ
    border: Array  # (n, d + 1): θ and α
    s: Array  # the slacks of the inequalities
    lam: Array  # their multipliers
    y: Array  # the multipliers of (57b)

    def moved(self, step: "Point", length: float) -> "Point":
        return Point(*(here + length * vars(step)[name] for name, here in vars(self).items()))


class Families(NamedTuple):
    """A value per inequality, each family laid out like the array that it constrains."""

    plus: Array  # (57c), as (T, n)
    minus: Array  # (57d)
    lifts: Array  # (57e), as (T,)
    floors: Array  # (57f) and the lower bounds, as the border
    caps: Array  # the upper bounds


class Program:
    """The constraints of a round. The inequalities form one vector, in the order of `Families`."""

    def __init__(self, problem: Problem, penalty: Penalty) -> None:
        n = problem.n
        self.problem, self.penalty = problem, penalty
        self.exact = np.flatnonzero(problem.linked & problem.complete)
        self.unknown = np.column_stack([problem.unknown, ~problem.complete])
        self.free = np.column_stack([problem.free, np.ones(n, dtype=bool)])
        self._relaxed = np.flatnonzero(problem.linked & ~problem.complete)
        self._lifted = np.flatnonzero(~problem.complete)
        self._lower = np.column_stack([problem.lower, np.zeros(n)])
        upper = np.column_stack([problem.upper, np.full(n, np.inf)])
        self._floored = self.free & np.isfinite(self._lower)
        self._capped = self.free & np.isfinite(upper)
        pairs = len(self._relaxed) * n
        self._ends = np.cumsum([pairs, pairs, len(self._lifted), self._floored.sum()])
        self.constant = np.concatenate(
            [np.zeros(self._ends[2]), -self._lower[self._floored], upper[self._capped]]
        )

    def inequalities(self, chain: Array, border: Array, r: Array) -> Array:
        """Their left sides without `constant`: linear in the chain, the border and r."""
        excess = chain[self._relaxed, -1:] + border[:, -1]
        twice = 2 * r[self._relaxed]
        parabolas = (excess - twice).ravel(), (excess + twice).ravel()
        bounds = chain[self._lifted, -1], border[self._floored], -border[self._capped]
        return np.concatenate([*parabolas, *bounds])

    def families(self, vector: Array) -> Families:
        steps, n = self.problem.samples.shape
        shapes = (steps, n), (steps, n), (steps,), self.free.shape, self.free.shape
        places = self._relaxed, self._relaxed, self._lifted, self._floored, self._capped
        families = Families(*map(np.zeros, shapes))
        for family, place, part in zip(families, places, np.split(vector, self._ends), strict=True):
            family[place] = part.reshape(-1, n) if place is self._relaxed else part
        return families

    def multiplier(self, lam: Families, y: Array) -> Array:
        """μ: what the Lagrangian multiplies r by."""
        mu = 2 * (lam.plus - lam.minus)
        mu[self.exact] = y
        return mu

    def interior_point(self, theta: Array, states: Array) -> Point:
        """A start near the centre that meets every inequality, and the conditions for α and ξ."""
        problem, n, weight = self.problem, self.problem.n, self.penalty.weight
        margin = np.minimum(0.01, (problem.upper - problem.lower) / 4)
        theta = np.clip(theta, problem.lower + margin, problem.upper - margin)
        r = problem.residuals(theta, states)
        level = max(np.sqrt(np.mean(r**2)), 1e-6)
        chain = np.column_stack([states, (2 * np.abs(r).max(axis=1) + level) * ~problem.complete])
        border = np.column_stack([theta, np.full(n, 2 * level)])
        s = self.inequalities(chain, border, r) + self.constant

        share = 0.45 * min(1 / n, weight / max(len(self._relaxed), 1))
        floors = share * level / np.where(self._floored, border - self._lower, 1)
        floors[:, -1] = weight - 2 * share * len(self._relaxed)
        lam = [
            np.full(self._ends[1], share),
            1 - 2 * share * n * problem.linked[self._lifted],
            floors[self._floored],
            share * level / s[self._ends[3] :],
        ]
        return Point(chain, border, s, np.concatenate(lam), np.zeros((len(self.exact), n)))
