"""A model in continuous time, with the standard errors of its matrices."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from sysid.common.checks import Array
from sysid.data.exports import generator
from sysid.data.model import Model
from sysid.uncertainty.delta import standard_errors

_NODES = 24  # of Gauss and Legendre: enough for e^{Gt} with a pole as fast as 1e-12 a step


@dataclass(frozen=True, eq=False)
class Matrices:
    A: Array
    B: Array
    offset: Array
    C: Array
    D: Array
    sensor_offset: Array


@dataclass(frozen=True, eq=False)
class Continuous(Matrices):
    """dx/dt = A x + B u + offset and y = C x + D u + sensor_offset, with time in the unit of dt."""

    stderr: Matrices

    @classmethod
    def of(cls, joint: Array, stderr: Array, n: int) -> "Continuous":
        """From [[A B offset], [C D sensor_offset]]."""

        def split(whole: Array) -> list[Array]:
            return [
                part for M in (whole[:n], whole[n:]) for part in (M[:, :n], M[:, n:-1], M[:, -1])
            ]

        A, B, offset, C, D, sensor_offset = split(joint)
        return cls(A, B, offset, C, D, sensor_offset, Matrices(*split(stderr)))


def undiscretised(model: Model, covariance: Array) -> Continuous:
    """The system that a zero-order hold turns into this model.

    With G = log [[A, B], [0, I]], a change dG moves the model by ∫ e^{G(1−t)} dG e^{Gt} dt over
    0 ≤ t ≤ 1 (Higham, Functions of Matrices, equation 10.15). Its inverse carries the errors back.
    """
    n, G = len(model.A), generator(model.A, np.column_stack([model.B, model.offset]))
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    exponentials = expm(G * (1 + nodes[:, None, None]) / 2)
    forward = np.einsum(
        "t,tia,tbj->ijab", weights / 2, exponentials[::-1, :n, :n], exponentials, optimize=True
    )
    entries = n * len(G)
    back = np.linalg.inv(forward.reshape(entries, entries))
    rates = standard_errors(back, covariance[:entries, :entries]) / model.dt
    sensors = np.column_stack([model.C, model.D, model.sensor_offset])
    others = np.sqrt(np.maximum(covariance.diagonal()[entries:], 0))
    stderr = np.append(rates, others if len(others) else 0 * sensors).reshape(-1, len(G))
    return Continuous.of(np.vstack([G[:n] / model.dt, sensors]), stderr, n)
