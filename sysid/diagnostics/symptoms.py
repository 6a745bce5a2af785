"""Quick tests of the residuals, which decide whether it is worth looking for a cause."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import chdtrc, ndtr

from sysid.common.checks import Array, Mask
from sysid.common.policy import POLICY
from sysid.diagnostics.feedback import input_innovations
from sysid.estimate.residuals import LAGS, bonferroni, coloured, following_inputs, whiteness
from sysid.model.modes import integrates, runs_away
from sysid.posing.problem import Problem

_MOST_EQUATIONS = 20_000
_LONG_RUN = 5 * POLICY.slow_mode  # steps
_MOST_REGRESSIONS = 32  # pairs of a sensor and an input, beyond which that test costs too much


@dataclass(frozen=True, eq=False)
class Symptoms:
    coloured: Mask  # the sensors whose residuals are clearly not white
    following: Mask  # (sensors, inputs) where they clearly follow an earlier input
    faintly_coloured: bool
    input_effect: bool  # some of the inputs' effect is left in them, however faintly
    suspicious: bool  # of anything

    @property
    def rejected(self) -> Mask:
        return self.coloured | self.following.any(axis=1)


def symptoms(problem: Problem, residuals: Array, A: Array, *, black_box: bool) -> Symptoms:
    """A `black_box` model can hide a fault from every test, in a slow pole or huge entries, so
    those are suspicious too."""
    tested = replace(problem, issued=None).rows(np.arange(len(residuals)) < _MOST_EQUATIONS)
    new_inputs = input_innovations(tested)
    with np.errstate(all="ignore"):
        # A controller, as an unstable plant must have, rightly moves with its own row's residual.
        first_lag = 1 if problem.law or runs_away(problem, A) else 0
        last_lag = max(problem.step_in_run.max() // 3, 1)
        lags = slice(first_lag, last_lag + 1)
        white_p = whiteness(residuals)
        at_one_lag = _cross_correlation_p(np.nan_to_num(residuals), new_inputs, lags)
        input_p = 2 * min(at_one_lag, _impulse_response_p(tested, residuals))
        mean_p = _constant_mean_p(problem, residuals)
        not_white = coloured(residuals)
        following = following_inputs(problem, residuals)

    # Beside a short run every mode is slow.
    slow = problem.duration > _LONG_RUN and integrates(problem, A, POLICY.slow_mode)
    may_hide_a_fault = black_box and (slow or has_cancelling_entries(problem, A))
    overall_p = 3 * min(white_p, input_p, mean_p)  # by Bonferroni's rule
    return Symptoms(
        coloured=not_white,
        following=following,
        faintly_coloured=white_p < POLICY.screening_level,
        input_effect=bool(input_p < POLICY.screening_level or following.any()),
        suspicious=bool(overall_p < POLICY.screening_level or following.any() or may_hide_a_fault),
    )


def has_cancelling_entries(problem: Problem, A: Array) -> bool:
    """Whether a stable A has huge entries, as when measured states rebuild a missing one."""
    return bool(np.abs(A).max() > POLICY.cauchy_threshold and not runs_away(problem, A))


def _cross_correlation_p(residuals: Array, new_inputs: Array, lags: slice) -> float:
    """The p-value of the largest correlation with the inputs' innovations, at any of these lags."""
    e = residuals[: len(new_inputs)]  # zero where there is no sample
    size = next_fast_len(2 * len(e))

    def correlation(left: Array, right: Array) -> Array:
        spectra = rfft(left.T, size)[:, None] * rfft(right.T, size).conj()
        return np.asarray(irfft(spectra, size)[..., : len(e)][..., lags])

    sampled = e != 0
    power = np.sum(e * e, axis=0) / np.sum(sampled, axis=0)
    variances = correlation(sampled.astype(float), new_inputs**2) * power[:, None, None]
    tested = variances > 1e-9 * variances.max(initial=0)
    z = np.abs(correlation(e, new_inputs)[tested]) / np.sqrt(variances[tested])
    return bonferroni(2 * ndtr(-z))


def _impulse_response_p(problem: Problem, residuals: Array) -> float:
    """The p-value of a regression on each input's last rows. It shows an effect that is spread over
    many lags, as a missing resonance's is."""
    if problem.sensors * problem.m > _MOST_REGRESSIONS:
        return 1.0
    rows = np.arange(len(problem.row))[:, None]
    earlier = rows - np.minimum(np.arange(1, LAGS + 1), problem.step_in_run[:, None])
    p_values = []
    for e, u in product(residuals[: len(rows)].T, problem.drive[:, : problem.m].T):
        sampled = np.isfinite(e)
        table = u[earlier[sampled, : sampled.sum() // 4]]
        variances, axes = np.linalg.eigh(table.T @ table)
        kept = variances > 1e-10 * variances.max(initial=0)
        explained = np.sum((e[sampled] @ table @ axes[:, kept]) ** 2 / variances[kept])
        p_values.append(chdtrc(kept.sum(), explained / np.mean(e[sampled] ** 2)))
    return bonferroni(np.array(p_values))


def _constant_mean_p(problem: Problem, residuals: Array) -> float:
    """The p-value of a mean of zero in every run, and in every block of the log."""
    sampled = np.isfinite(residuals)
    power = np.nansum(residuals**2, axis=0) / sampled.sum(axis=0)
    runs = np.flatnonzero(problem.first)
    blocks = np.unique(np.arange(POLICY.blocks) * len(residuals) // POLICY.blocks)
    p_values = []
    for begins in (runs, blocks):
        sums = np.add.reduceat(np.nan_to_num(residuals), begins)
        counts = np.add.reduceat(sampled.astype(int), begins)
        statistic = np.sum(sums**2 / np.maximum(counts, 1), axis=0) / power
        p_values.append(chdtrc(np.count_nonzero(counts, axis=0), statistic))
    return bonferroni(np.array(p_values))
