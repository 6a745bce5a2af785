"""One model structure fitted to two parts of the log, for a plant that changed between them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.common.policy import POLICY
from sysid.common.threads import side_by_side
from sysid.select.candidate import Candidate
from sysid.select.compare import logger, overdispersion, response_difference

_ITERATIONS = 8
_EDGE_SHARE = 0.5  # of its gain that a change shows even at the edge of its block


@dataclass(frozen=True)
class Change:
    row: int  # the first of the second part, in the user's runs end to end
    gain: float  # over one model for both, in the terms of `compare`
    share: float  # by which the responses to the inputs differ; NaN with no inputs


class _Part(NamedTuple):
    """A model of one part of the log."""

    candidate: Candidate  # with the likelihood of the whole log
    gain: float  # in log L, from having its own θ
    overdispersion: float  # of that gain


def find_change(whole: Candidate, needed: float = 0.0) -> Change | None:
    """None unless two plants beat one by the `needed` gain, and differ by enough to matter."""
    if whole.change_point is None:
        return None
    problem = whole.problem

    # The edge of a block gives two models, and they give the row at which one takes over.
    before, after = _split_at(whole, whole.change_point)
    if 2 * (before.gain + after.gain) < _EDGE_SHARE * needed:
        return None
    lead = _cumulative_deviance(before.candidate) - _cumulative_deviance(after.candidate)
    row = int(np.argmin(lead[:-1])) + 1
    if min(problem.sampled[:row].sum(), problem.sampled[row:].sum()) < POLICY.fewest_samples:
        return None

    before, after = _split_at(whole, row)
    penalty = whole.entries * np.log(problem.counts.sum())
    penalty += 2 * np.log(POLICY.odds * len(problem.row))  # the change could be at any row
    penalty *= max(before.overdispersion, after.overdispersion)
    change = Change(
        row=problem.log_rows.logged_row(int(problem.row[row])),
        gain=2 * (before.gain + after.gain) - penalty,
        share=response_difference(before.candidate, after.candidate),
    )
    logger.info("two plants that meet at row %d: BIC %.1f lower", change.row, change.gain)
    if change.gain > needed and not change.share < POLICY.response_difference:
        return change
    return None


def _split_at(whole: Candidate, row: int) -> list[_Part]:
    earlier = np.arange(len(whole.problem.row)) < row
    return side_by_side(partial(_fit_part, whole), [earlier, ~earlier])


def _fit_part(whole: Candidate, rows: Mask) -> _Part:
    """The noises are refitted first and their gain does not count: louder noise is no new plant."""
    refiner = whole.refiner.on(whole.problem.rows(rows))
    theta = whole.estimate.theta
    start = replace(whole.estimate, converged=False)
    shared = refiner.within(theta, theta).maximum_likelihood(start, _ITERATIONS, rough=True)
    separate = refiner.maximum_likelihood(shared, _ITERATIONS, rough=True)
    return _Part(
        Candidate(whole.refiner, separate),
        shared.value - separate.value,
        overdispersion(Candidate(refiner, shared), Candidate(refiner, separate)),
    )


def _cumulative_deviance(candidate: Candidate) -> Array:
    """−2 log L of the samples up to each row, but for a constant."""
    filtered = candidate.refiner.likelihood.filter(candidate.estimate.parameters)
    return np.nansum(np.log(filtered.variances) + filtered.residuals**2, axis=1).cumsum()
