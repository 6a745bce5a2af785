"""Whether samples taken every k steps tell A from the other k-th roots of Aᵏ.

Turning a pole λ by a k-th root of unity leaves Aᵏ as it is. Only the inputs between two samples can
tell the two apart: they reach the mode as Σ_j λ^(k−1−j) bᵀu[t+j], and the turned pole must fail to
match that with any b.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from sysid.common.checks import Array
from sysid.common.policy import POLICY
from sysid.model.parameters import Parameters
from sysid.posing.problem import Problem

_MOST_BLOCKS = 20_000
_VISIBLE_TURN = 0.1  # a pole that moves less than this is near zero, where its angle is moot
_STRUCTURE_TOLERANCE = 1e-3  # by which a scaled entry may pass its bounds


@dataclass(frozen=True)
class Aliasing:
    period: int
    principal: bool  # every ambiguous pole turns by less than half a cycle between samples


def aliasing(problem: Problem, at: Parameters) -> Aliasing | None:
    """None if no other root is found that fits the samples and obeys the user's structure."""
    rows = np.flatnonzero(problem.sampled)
    gaps = np.diff(rows)[np.diff(problem.run[rows]) == 0]
    k = int(np.gcd.reduce(gaps, initial=0))
    if k < 2:
        return _alternating_sensors(problem, at)
    starts = np.flatnonzero((problem.step_in_run % k == 0) & problem.linked)
    starts = starts[:: 1 + len(starts) // _MOST_BLOCKS]
    blocks = problem.drive[starts[:, None] + np.arange(k)[::-1]]  # the latest input first

    n = problem.n
    poles, right = np.linalg.eig(at.theta[:, :n])
    left = np.linalg.pinv(right)
    allowed_misfit = chdtri(problem.m + 1, POLICY.screening_level)
    changes: dict[int, list[Array]] = {}  # of θ that fit as well, by the root of unity
    ambiguous = []
    for pole, v, w in zip(poles, right.T, left, strict=True):
        b = w @ at.theta[:, n:]
        forced = pole ** np.arange(k) @ blocks @ b
        variance = _mode_variance(at, pole, w, k)
        for turn in _turns(pole, k):
            alias = pole * np.exp(2j * np.pi * turn / k)
            regressors = alias ** np.arange(k) @ blocks
            alias_b = np.linalg.lstsq(regressors, forced, rcond=1e-9)[0]
            misfit = np.sum(np.abs(forced - regressors @ alias_b) ** 2) / (variance + 1e-20)
            if misfit < allowed_misfit and abs(alias - pole) > _VISIBLE_TURN:
                change = np.outer(v, np.append((alias - pole) * w, alias_b - b)).real
                if pole.imag:  # its conjugate turns with it
                    change = 2 * change
                changes.setdefault(turn, []).append(change)
                ambiguous.append(pole)

    # Known zeros can rule out turning any one pole and still allow turning them all.
    for of_each_pole in changes.values():
        for change in [*of_each_pole, np.sum(of_each_pole, axis=0)]:
            if _obeys_structure(problem, at.theta + change):
                return Aliasing(k, principal=bool(np.abs(np.angle(ambiguous)).max() * k < np.pi))
    return None


def _turns(pole: complex, k: int) -> Sequence[int]:
    """The powers of the k-th root of unity by which a pole can turn, while A stays real."""
    if pole.imag > 0:  # a pair turns as one
        return range(1, k)
    if pole.imag == 0 and k % 2 == 0:  # a real pole can only change its sign
        return [k // 2]
    return []


def _mode_variance(at: Parameters, pole: complex, w: np.ndarray, k: int) -> float:
    """Of the prediction from one sample to the next, of the mode whose left eigenvector is w."""
    growth = np.abs(pole) ** (2 * np.arange(k + 1))
    from_sensors = np.abs(w[: len(at.r)]) ** 2 @ at.r * (1 + growth[k])
    from_disturbances = (w @ at.Q @ w.conj()).real * growth[:k].sum()
    return float(from_sensors + from_disturbances)


def _obeys_structure(problem: Problem, theta: Array) -> bool:
    return bool(np.abs(theta - problem.clip(theta)).max() < _STRUCTURE_TOLERANCE)


def _alternating_sensors(problem: Problem, at: Parameters) -> Aliasing | None:
    """Sensors that each keep to even or to odd steps cannot tell a free response of A from −DAD.

    D holds −1 for the sensors on odd steps. Any input that acts on the states tells the two apart.
    """
    n = problem.n
    A, B = at.theta[:, :n], at.theta[:, n : n + problem.m]
    noise = np.sqrt(at.Q.diagonal() + np.pad(at.r, (0, problem.hidden)) + 1e-16)
    if (np.abs(B) > noise[:, None]).any():
        return None

    # For each run and sensor: its samples on even steps, less those on odd steps.
    signs = (-1.0) ** problem.step_in_run[:, None] * ~problem.unknown
    starts = np.flatnonzero(problem.first)
    balance = np.add.reduceat(signs, starts)
    if (np.abs(balance) < np.add.reduceat(np.abs(signs), starts)).any():
        return None
    # A run may begin on either parity, so only each pair of sensors must agree over the runs.
    parity = np.sign(balance)
    agreement = parity.T @ parity
    if (np.abs(agreement) < np.abs(parity).T @ np.abs(parity)).any():
        return None

    D = np.where(agreement[0] < 0, -1.0, 1.0)
    if not _obeys_structure(problem, np.hstack([-D[:, None] * A * D, at.theta[:, n:]])):
        return None
    return Aliasing(2, principal=bool((np.linalg.eigvals(A).real > 0).all()))
