"""The two numbers that tell a balanced round from the plain one."""

from dataclasses import dataclass

import numpy as np

from sysid.posing.problem import Problem

LEAST_SLACK = 1e-8


@dataclass(frozen=True)
class Penalty:
    """The defaults give (57) with the trace penalty of (2a), as printed."""

    weight: float = 1.0  # of A's rows, against 1 for each unknown state
    slack: float = 0.0  # δ: the dynamics may miss by w at a cost of w²/(2δ)

    @classmethod
    def balanced(cls, problem: Problem) -> "Penalty":
        """For a scaled problem.

        A row of A is in 2|𝒰| parabolas and a state in only 2n, so under equal weights A is held
        back too little to make the round tight. The slack is as large as noise needs it to be.
        """
        lifted = max(int(np.count_nonzero(~problem.complete)), 1)
        return cls(lifted / problem.n, max(LEAST_SLACK, problem.n * _contradiction(problem) / 2))


def _contradiction(problem: Problem) -> float:
    """The RMS residual that no θ can remove from the equations (57b) that hold only samples."""
    following = np.roll(problem.samples, -1, axis=0)
    regressors = problem.regressors(problem.samples)
    squares, spare = 0.0, 0
    for k, free in enumerate(problem.free):
        rows = problem.linked & problem.complete & ~np.isnan(following[:, k])
        z = regressors[rows]
        target = following[rows, k] - z[:, ~free] @ problem.lower[k, ~free]
        row, _, rank, _ = np.linalg.lstsq(z[:, free], target)
        squares += np.sum((target - z[:, free] @ row) ** 2)
        spare += len(z) - rank
    return float(np.sqrt(squares / spare)) if spare else 0.0
