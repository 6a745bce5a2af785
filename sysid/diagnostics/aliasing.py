"""Whether samples taken every k steps tell A from the other k-th roots of Aᵏ.

Turning a pole λ by a k-th root of unity leaves Aᵏ as it is. Only the inputs between two samples can
tell the two apart: they reach the mode as Σ_j λ^(k−1−j) bᵀu[t+j], and the turned pole must fail to
match that with any b.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from sysid.common.checks import Array
from sysid.common.policy import POLICY
from sysid.model.parameters import Parameters
from sysid.posing.problem import Problem

_MOST_BLOCKS = 20_000
_VISIBLE_TURN = 0.1  # a pole that moves less than this is near zero, where its angle is moot


@dataclass(frozen=True)
class Aliasing:
    period: int
    principal: bool  # every pole in doubt turns by less than half a cycle between samples


def aliasing(problem: Problem, at: Parameters) -> Aliasing | None:
    """None if no other root is found that fits the samples and obeys the user's structure."""
    rows = np.flatnonzero(problem.sampled)
    k = int(np.gcd.reduce(np.diff(rows)[np.diff(problem.run[rows]) == 0], initial=0))
    if k < 2:
        return _taking_turns(problem, at)
    starts = np.flatnonzero((problem.step_in_run % k == 0) & problem.linked)
    starts = starts[:: 1 + len(starts) // _MOST_BLOCKS]
    blocks = problem.drive[starts[:, None] + np.arange(k)[::-1]]  # the latest input first

    n = problem.n
    poles, right = np.linalg.eig(at.theta[:, :n])
    left = np.linalg.pinv(right)
    changes: dict[int, list[Array]] = {}
    doubtful = []
    for pole, v, w in zip(poles, right.T, left, strict=True):
        b = w @ at.theta[:, n:]
        growth = np.abs(pole) ** (2 * np.arange(k + 1))
        noise = (
            np.abs(w[: len(at.r)]) ** 2 @ at.r * (1 + growth[k])
            + (w @ at.Q @ w.conj()).real * growth[:k].sum()
        )
        reach = pole ** np.arange(k) @ blocks @ b
        # A real pole can only change its sign, and a pair turns as one.
        for turn in range(1, k) if pole.imag > 0 else [k // 2] * (not pole.imag and k % 2 == 0):
            other = pole * np.exp(2j * np.pi * turn / k)
            regressors = other ** np.arange(k) @ blocks
            other_b = np.linalg.lstsq(regressors, reach, rcond=1e-9)[0]
            misfit = np.sum(np.abs(reach - regressors @ other_b) ** 2) / (noise + 1e-20)
            if (
                misfit < chdtri(problem.m + 1, POLICY.screening_level)
                and abs(other - pole) > _VISIBLE_TURN
            ):
                change = np.outer(v, np.append((other - pole) * w, other_b - b)).real
                changes.setdefault(turn, []).append(change * (2 if pole.imag else 1))
                doubtful.append(pole)

    # Known zeros can rule out turning any one pole and still allow turning them all.
    for alike in changes.values():
        for change in [*alike, np.sum(alike, axis=0)]:
            alternative = at.theta + change
            if np.abs(alternative - problem.clip(alternative)).max() < 1e-3:
                return Aliasing(k, bool(np.abs(np.angle(doubtful)).max() * k < np.pi))
    return None


def _taking_turns(problem: Problem, at: Parameters) -> Aliasing | None:
    """Sensors that each keep to even or to odd steps cannot tell a free response of A from −DAD.

    D holds −1 for the sensors on odd steps. Any input that acts on the states tells the two apart.
    """
    n = problem.n
    spread = np.sqrt(at.Q.diagonal() + np.pad(at.r, (0, problem.hidden)) + 1e-16)
    if (np.abs(at.theta[:, n : n + problem.m]) > spread[:, None]).any():
        return None
    signs = (-1.0) ** problem.step_in_run[:, None] * ~problem.unknown
    starts = np.flatnonzero(problem.first)
    sides = np.add.reduceat(signs, starts)
    if (np.abs(sides) < np.add.reduceat(np.abs(signs), starts)).any():
        return None
    agreement = np.sign(sides).T @ np.sign(sides)  # a run may begin on either foot
    if (np.abs(agreement) < (sides != 0).T.astype(float) @ (sides != 0)).any():
        return None
    D = np.where(agreement[0] < 0, -1.0, 1.0)
    alternative = np.hstack([-D[:, None] * at.theta[:, :n] * D, at.theta[:, n:]])
    if np.abs(alternative - problem.clip(alternative)).max() > 1e-3:
        return None
    return Aliasing(2, bool((np.linalg.eigvals(at.theta[:, :n]).real > 0).all()))
