"""Whether the log determines the model, as far as that is the same for every kind."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sysid.data.names import listed
from sysid.posing.problem import Problem


@dataclass(frozen=True)
class Verdict:
    """Warnings, by how much they weigh."""

    faults: Sequence[str] = ()  # the model is of no use
    doubts: Sequence[str] = ()  # another fits as well, but this one is the natural choice
    cautions: Sequence[str] = ()


def too_few_samples(problem: Problem, unknowns: int, sensors: Sequence[str]) -> list[str]:
    if problem.equations > unknowns:
        return []
    counts = problem.counts
    rarest = listed(sensors[k] for k in np.flatnonzero(counts == counts.min()).tolist())
    return [
        f"There are too few samples: {problem.equations} equations for {unknowns} unknowns, "
        f"so many models fit. Measure more often (there are {counts.min()} samples of {rarest}), "
        "log for longer, or give what is known (--known)."
    ]
