"""Whether the log determines the model, as far as that is the same for every kind."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sysid.data.names import listed
from sysid.data.warning import FitWarning
from sysid.posing.problem import Problem


@dataclass(frozen=True)
class Verdict:
    """Warnings, from the gravest to the lightest."""

    faults: Sequence[FitWarning] = ()  # the model is of no use
    ambiguities: Sequence[
        FitWarning
    ] = ()  # another fits as well, but this one is the natural choice
    cautions: Sequence[FitWarning] = ()


def too_few_samples(problem: Problem, unknowns: int, sensors: Sequence[str]) -> list[FitWarning]:
    """A warning if the equations do not outnumber the unknowns."""
    if problem.equations > unknowns:
        return []
    counts = problem.counts
    rarest = listed(sensors[k] for k in np.flatnonzero(counts == counts.min()).tolist())
    text = (
        f"There are too few samples: {problem.equations} equations for {unknowns} unknowns, "
        f"so many models fit. Measure more often (there are {counts.min()} samples of {rarest}), "
        "log for longer, or give what is known (--known)."
    )
    return [FitWarning("too_few_samples", text)]
