"""Quick tests of the residuals, which decide whether it is worth looking for a cause."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import chdtrc, ndtr

from sysid.common.checks import Array, Mask
from sysid.common.policy import POLICY
from sysid.diagnostics.feedback import input_innovations
from sysid.estimate.residuals import coloured, following_inputs, least_of, whiteness
from sysid.model.modes import integrates, runs_away
from sysid.posing.problem import Problem

_MOST_EQUATIONS = 20_000


@dataclass(frozen=True, eq=False)
class Symptoms:
    coloured: Mask  # the sensors whose residuals are clearly not white
    following: Mask  # (sensors, inputs) where they clearly follow an earlier input
    faintly_coloured: bool
    driven: bool  # some of the inputs' effect is left in them, however faintly
    suspicious: bool  # of anything

    @property
    def rejected(self) -> Mask:
        return self.coloured | self.following.any(axis=1)


def symptoms(problem: Problem, residuals: Array, A: Array, *, black_box: bool) -> Symptoms:
    """A `black_box` model can hide a fault from every test, in a slow pole or huge entries."""
    acting = replace(problem, issued=None).rows(np.arange(len(residuals)) < _MOST_EQUATIONS)
    innovations_of_inputs = input_innovations(acting)
    with np.errstate(all="ignore"):
        white = whiteness(residuals)
        # A controller, as an unstable plant must have, rightly moves with its own row's residual.
        lags = slice(
            int(bool(problem.law) or runs_away(problem, A)),
            max(problem.step_in_run.max() // 3, 1) + 1,
        )
        lagging = _lagging(np.nan_to_num(residuals), innovations_of_inputs, lags)
        least = min(white, lagging, _shifting(problem, residuals))
        found = coloured(residuals), following_inputs(problem, residuals)
    odd = black_box and (integrates(problem, A, POLICY.slow_mode) or strained(problem, A))
    suspicious = 3 * least < POLICY.screening_level or found[1].any() or odd  # the least of three
    driven = lagging < POLICY.screening_level or found[1].any()
    return Symptoms(*found, white < POLICY.screening_level, bool(driven), bool(suspicious))


def strained(problem: Problem, A: Array) -> bool:
    """Whether it has huge entries that cancel, as when measured states rebuild a missing one."""
    return bool(np.abs(A).max() > POLICY.cauchy_threshold and not runs_away(problem, A))


def _lagging(e: Array, innovations_of_inputs: Array, lags: slice) -> float:
    e = e[: len(innovations_of_inputs)]
    size = next_fast_len(2 * len(e))

    def correlation(left: Array, right: Array) -> Array:
        spectra = rfft(left.T, size)[:, None] * rfft(right.T, size).conj()
        return np.asarray(irfft(spectra, size)[..., : len(e)][..., lags])

    spread = (
        correlation(1.0 * (e != 0), innovations_of_inputs**2)
        * (np.sum(e * e, 0) / np.sum(e != 0, 0))[:, None, None]
    )
    tested = spread > 1e-9 * spread.max(initial=0)
    return least_of(
        2 * ndtr(-np.abs(correlation(e, innovations_of_inputs)[tested]) / np.sqrt(spread[tested]))
    )


def _shifting(problem: Problem, residuals: Array) -> float:
    """Whether the mean differs between the runs, or between the parts of the log."""
    seen, steps = np.isfinite(residuals), len(residuals)
    power, p_values = np.nansum(residuals**2, axis=0) / seen.sum(axis=0), []
    blocks = np.unique(np.arange(POLICY.blocks) * steps // POLICY.blocks)
    for begins in (np.flatnonzero(problem.first), blocks):
        sums, counts = (np.add.reduceat(x, begins) for x in (np.nan_to_num(residuals), 1 * seen))
        statistic = np.sum(sums**2 / np.maximum(counts, 1), axis=0) / power
        p_values.append(chdtrc(np.count_nonzero(counts, axis=0), statistic))
    return least_of(np.array(p_values))
