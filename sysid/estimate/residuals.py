"""Tests of the filter's standardised innovations, which are white when the model is right."""

import numpy as np
from scipy.special import chdtrc, ndtr

from sysid.common.checks import Array, Mask
from sysid.common.policy import POLICY
from sysid.posing.problem import Problem

LAGS = 20


def coloured(residuals: Array) -> Mask:
    """The channels whose residuals are clearly not white."""
    with np.errstate(all="ignore"):
        correlations, p_values = autocorrelation(residuals)
    return _clearly_correlated(correlations, p_values)


def _clearly_correlated(correlations: Array, p_values: Array) -> Mask:
    """Where the correlation is significant, and at some lag also large enough to matter."""
    largest = np.fmax.reduce(np.abs(correlations))
    return (p_values < POLICY.false_alarm) & (largest > POLICY.residual_correlation)


def whiteness(residuals: Array) -> float:
    """The chance of residuals as coloured as these, in any channel."""
    return bonferroni(autocorrelation(residuals)[1])


def bonferroni(p_values: Array) -> float:
    """Bonferroni's p-value for the least of them."""
    tested = p_values[np.isfinite(p_values)]
    return float(tested.min() * len(tested)) if len(tested) else 1.0


def following_inputs(problem: Problem, residuals: Array) -> Mask:
    """(sensors, inputs): where an input's effect is clearly left in a channel's residuals."""
    inputs = problem.drive[:, : problem.m]
    correlations, p_values = input_correlation(residuals, inputs, problem.step_in_run, 1.0)
    return _clearly_correlated(correlations, p_values * p_values.size)


def rejected(problem: Problem, residuals: Array) -> bool:
    """Whether they are clearly coloured, or clearly follow an input."""
    return bool(coloured(residuals).any() or following_inputs(problem, residuals).any())


def autocorrelation(residuals: Array, allowance: float = 0.0) -> tuple[Array, Array]:
    """Each channel's correlations (lags, n) over its own samples, and their Ljung–Box p-values.

    Only the part of a correlation beyond `allowance` is tested.
    """
    correlations = np.full((LAGS, residuals.shape[1]), np.nan)
    p_values = np.full(residuals.shape[1], np.nan)
    for k, channel in enumerate(residuals.T):
        e = channel[np.isfinite(channel)]
        lags = np.arange(1, min(LAGS, len(e) // 4) + 1)
        if len(lags) and e @ e > 0:
            by_lag = np.array([e[lag:] @ e[:-lag] for lag in lags]) / (e @ e)
            correlations[: len(lags), k] = by_lag
            excess = np.maximum(np.abs(by_lag) - allowance, 0)
            statistic = len(e) * (len(e) + 2) * np.sum(excess**2 / (len(e) - lags))
            p_values[k] = chdtrc(len(lags), statistic)
    return correlations, p_values


def input_correlation(
    residuals: Array, inputs: Array, step_in_run: np.ndarray, inflation: float
) -> tuple[Array, Array]:
    """Correlations (lags, n, m) with earlier inputs, and a p-value (n, m) for the largest.

    Later inputs are left out, because under feedback they rightly depend on the residual. The
    p-value is Bonferroni's, which holds however the inputs are correlated in time. `inflation`
    multiplies the variance that a correlation has by chance.
    """
    seen = np.isfinite(residuals)
    e = np.where(seen, residuals, 0.0)
    u = inputs - inputs.mean(axis=0)
    correlations = np.empty((LAGS, residuals.shape[1], inputs.shape[1]))
    with np.errstate(invalid="ignore", divide="ignore"):
        for lag in range(1, LAGS + 1):
            earlier = np.roll(u, lag, axis=0) * (step_in_run >= lag)[:, None]
            power = np.sum(e * e, axis=0)[:, None] * (seen.T @ earlier**2)
            correlations[lag - 1] = e.T @ earlier / np.sqrt(power)
    largest = np.fmax.reduce(np.abs(correlations), axis=0) * np.sqrt(seen.sum(axis=0))[:, None]
    return correlations, np.minimum(2 * LAGS * ndtr(-largest / np.sqrt(inflation)), 1.0)
