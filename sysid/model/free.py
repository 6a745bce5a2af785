"""A plant whose matrices are free, as the filter takes it when the rows are unevenly timed."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from sysid.common.checks import Array, Index
from sysid.data.exports import generator
from sysid.kernel.discretisation import discretise
from sysid.kernel.system import ZERO_ORDER, LinearModel, System, Timeline
from sysid.posing.scaling import Frame


def at_exact_times(
    rates: System,
    inputs: Frame,
    timeline: Timeline,
    delays: Index,
    guessed: list[int],
    has_offset: bool,
) -> System:
    """From scaled matrices in continuous time, whose B has a column for each input and perhaps a
    last one for the offset. The sensors stay as they are. Each `guessed` input has a state
    for its error."""
    n, m, runs = len(rates.A), len(delays), len(timeline.begins) - 1
    A = np.hstack([rates.A, rates.B[:, guessed]])
    B = rates.B[:, :m] / inputs.unit  # since the timeline has the inputs in the log's units
    constant = rates.B[:, -1] if has_offset else np.zeros(n)
    plant = LinearModel(
        A=np.tile(A, (runs, 1, 1)),
        B=np.tile(np.column_stack([B, constant]), (runs, 1, 1)),
        C=np.zeros((runs, 0, A.shape[1])),
        D=np.zeros((runs, 0, m + 1)),
        initial=np.zeros((runs, n)),
        lags=np.tile(1.0 * delays, (runs, 1)),
        columns=np.arange(m),
        holds=np.full(m, ZERO_ORDER),
        centres=inputs.centre.copy(),
        known_initial=np.zeros(n, dtype=bool),
        discrete=False,
        timeline=timeline,
    )
    return rates._replace(A=np.zeros((n, n)), B=np.zeros(rates.B.shape), varying=plant)


def logarithm_of(step: System) -> System:
    """The matrices in continuous time that a zero-order hold turns into these, or NaN if none do.
    Q stays as it is."""
    n = len(step.A)
    try:
        rates = generator(step.A, step.B)[:n]
    except ValueError:
        rates = np.full((n, n + step.B.shape[1]), np.nan)
    return step._replace(A=rates[:, :n], B=rates[:, n:])


def intensity_of(A: Array, Q: Array) -> Array:
    """The disturbances that add the covariance Q over one step of dx/dt = A x, or the nearest that
    can exist. A is for a step of 1."""
    size = np.sqrt(np.maximum(Q.diagonal(), 0))
    if not size.any():
        return 0 * Q
    unit = np.where(size > 0, size, size.max())
    scaled_A = A * unit / unit[:, None]

    def over_a_step(intensity: Array) -> Array:
        W = intensity.reshape(Q.shape)
        return discretise(scaled_A, (W + W.T) / 2).Q.ravel()

    operator = LinearOperator((Q.size, Q.size), over_a_step, dtype=float)
    solution = gmres(
        operator, (Q / np.outer(unit, unit)).ravel(), rtol=1e-12, restart=100, maxiter=5
    )
    values, vectors = np.linalg.eigh(solution[0].reshape(Q.shape))
    return np.asarray((vectors * np.maximum(values, 0)) @ vectors.T * np.outer(unit, unit))
