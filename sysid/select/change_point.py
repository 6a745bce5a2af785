"""One form of model fitted to two parts of the log, for a plant that changed between them."""

from dataclasses import dataclass, replace

import numpy as np

from sysid.common.policy import POLICY
from sysid.common.threads import side_by_side
from sysid.select.candidate import Candidate
from sysid.select.compare import apart, logger, overdispersion

_ITERATIONS = 20


@dataclass(frozen=True)
class Change:
    row: int  # the first of the second part, in the user's runs end to end
    gain: float  # over one model for both, in the terms of `compare`
    share: float  # by which the responses to the inputs differ; NaN with no inputs


def find_change(whole: Candidate) -> Change | None:
    """None unless two plants beat one, and differ by enough to matter."""
    if (near := whole.turning_point) is None:
        return None
    problem, refiner = whole.problem, whole.refiner
    theta, rows = whole.estimate.theta, np.arange(len(problem.row))

    def fitted(part: np.ndarray) -> tuple[Candidate, float, float]:
        """With what its own θ gains, since louder noise is no other plant, and that gain's
        overdispersion."""
        own, start = refiner.on(problem.rows(part)), replace(whole.estimate, converged=False)
        shared = own.within(theta, theta).maximum_likelihood(start, _ITERATIONS, rough=True)
        found = own.maximum_likelihood(shared, _ITERATIONS, rough=True)
        doubt = overdispersion(Candidate(own, shared), Candidate(own, found))
        return Candidate(refiner, found), shared.value - found.value, doubt

    def surprises(part: Candidate) -> np.ndarray:
        filtered = refiner.likelihood.filter(part.estimate.parameters)
        return np.nansum(np.log(filtered.variances) + filtered.residuals**2, axis=1).cumsum()

    # The edge of a block gives two models, and they give the row at which one takes over.
    (first, *_), (second, *_) = side_by_side(fitted, [rows < near, rows >= near])
    row = int(np.argmin(surprises(first)[:-1] - surprises(second)[:-1])) + 1
    if min(problem.sampled[:row].sum(), problem.sampled[row:].sum()) < POLICY.fewest_samples:
        return None
    parts = side_by_side(fitted, [rows < row, rows >= row])
    (first, second), gains, doubts = zip(*parts, strict=True)
    price = whole.entries * np.log(problem.counts.sum()) + 2 * np.log(POLICY.odds * len(rows))
    gain = 2 * sum(gains) - price * max(doubts)
    change = Change(int(problem.row[row]), gain, apart(first, second))
    logger.info("two plants that meet at row %d: BIC %.1f lower", change.row, change.gain)
    return change if change.gain > 0 and not change.share < POLICY.response_difference else None
