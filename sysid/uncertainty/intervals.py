"""Confidence intervals for poles and steady-state gains, by first-order propagation."""

import itertools
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import stdtrit

from sysid.common.checks import Array
from sysid.common.errors import InputError
from sysid.data.model import Model
from sysid.uncertainty.delta import standard_errors

if TYPE_CHECKING:
    import pandas as pd


def pole_table(model: Model, covariance: Array, quantile: float) -> "pd.DataFrame":
    import pandas as pd

    n = len(model.A)
    poles, right = np.linalg.eig(model.A)
    order = np.lexsort((-poles.imag, -np.abs(poles)))
    poles, left, right = poles[order], np.linalg.pinv(right)[order], right.T[order]
    slopes = np.zeros((n, n, len(covariance) // n), dtype=complex)
    slopes[:, :, :n] = left[:, :, None] * right[:, None, :]  # dλ = wᵀ dA v, with wᵀv = 1
    outward = np.exp(-1j * np.angle(poles))[:, None, None]
    columns: dict[str, Array] = {}
    for name, value, slope in (
        ("real", poles.real, slopes.real),
        ("imag", poles.imag, slopes.imag),
        ("modulus", np.abs(poles), (outward * slopes).real),
        *_oscillation(poles, slopes, model.dt),
    ):
        half = quantile * standard_errors(slope, covariance)
        with np.errstate(invalid="ignore"):  # a pole at zero has an infinite frequency
            columns |= {name: value, f"{name}_low": value - half, f"{name}_high": value + half}
    with np.errstate(divide="ignore"):
        columns["time_constant"] = -model.dt / np.log(np.abs(poles))
    return pd.DataFrame(columns).rename_axis("pole")


def _oscillation(
    poles: np.ndarray, slopes: np.ndarray, dt: float
) -> list[tuple[str, Array, Array]]:
    """With s = log(λ)/dt = ω e^{iφ}, the damping is −cos φ, and ds/s = dω/ω + i dφ."""
    with np.errstate(all="ignore"):  # a pole at 0 or 1 has neither
        s = np.log(poles.astype(complex)) / dt
        relative, turn = slopes / (poles * s * dt)[:, None, None], s / np.abs(s)
        return [
            ("natural_frequency", np.abs(s), np.abs(s)[:, None, None] * relative.real),
            ("damping", -turn.real, turn.imag[:, None, None] * relative.imag),
        ]


def gain_table(model: Model, covariance: Array, quantile: float) -> "pd.DataFrame":
    import pandas as pd

    n, m = model.B.shape
    gains = model.gains
    # G = C R B + D with R = (I − A)⁻¹, so dG = C R (dA·R B + dB) + dC·R B + dD.
    settles = gains.size and np.isfinite(gains).all()
    R = np.linalg.inv(np.eye(n) - model.A) if settles else np.full((n, n), np.nan)
    steady = np.vstack([R @ model.B, np.eye(m), np.zeros((1, m))])
    reach = np.hstack([model.C @ R, np.eye(len(gains))])[:, : len(covariance) // len(steady)]
    slopes = np.einsum("ia,bj->ijab", reach, steady)
    slopes = slopes.reshape(gains.size, len(covariance))
    half = quantile * standard_errors(slopes, covariance)
    pairs = list(itertools.product(model.sensor_names, model.input_names))
    return pd.DataFrame(
        {"gain": gains.ravel(), "low": gains.ravel() - half, "high": gains.ravel() + half},
        index=pd.MultiIndex.from_tuples(pairs, names=["state", "input"]),
    )


def two_sided(level: float, spare: int) -> float:
    """Student's quantile for an interval of that level, with `spare` degrees of freedom."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(stdtrit(max(spare, 1), (1 + level) / 2))
