"""A fit's linear model in other forms: about another point, in continuous time, as a predictor."""

from typing import Any

import numpy as np
from scipy.linalg import solve_discrete_are

from sysid.common.checks import Array
from sysid.common.errors import InputError
from sysid.data.model import Model
from sysid.data.settings import Settings
from sysid.model.linearisation import Point
from sysid.posing.rows import LogRows
from sysid.posing.scaling import Frame
from sysid.result.record import FitRecord
from sysid.uncertainty.continuous import Continuous, undiscretised
from sysid.use.rows import named_row

_LEAST_NOISE = 1e-12  # a scaled variance, so that an exact fit has a gain


def mean_point(fit: FitRecord) -> Point:
    timeline = LogRows(fit.logs, Settings()).timeline
    return Point.mean_of(fit.states[:, : fit.fitted.n], timeline, fit.model.dt)


def linearised(fit: FitRecord, states: Any, inputs: Any) -> Model:
    """What is not given is at the log's mean."""
    model, fitted, mean = fit.model, fit.fitted, mean_point(fit)
    of_states, of_inputs = fitted.spellings()
    states = named_row("states", states, model.state_names[: fitted.n], mean.states, of_states)
    inputs = named_row("inputs", inputs, model.input_names, mean.inputs, of_inputs)
    return fitted.linearised(Point(states, inputs, mean.time))


def continuous(fit: FitRecord) -> Continuous:
    if rates := fit.fitted.rates():
        return Continuous.of(*rates, fit.fitted.n)
    return undiscretised(fit.model, fit.fitted.model_covariance)


def kalman_gain(fit: FitRecord) -> Array:
    """L = A P Cᵀ (C P Cᵀ + R)⁻¹, where P solves the filter's Riccati equation."""
    model, sensors = fit.model, fit.fitted.frames.sensors.unit
    states = Frame.of(fit.states, factor=np.sqrt(len(sensors))).unit
    A, C = model.A * states / states[:, None], model.C * states / sensors[:, None]
    Q = fit.process_covariance / np.outer(states, states) + _LEAST_NOISE * np.eye(len(A))
    R = fit.sensor_variance / sensors**2
    level = Q.trace() + R.sum()
    Q, R = Q / level, np.diag(R / level + np.finfo(float).eps)
    try:
        P = solve_discrete_are(A.T, C.T, (Q + Q.T) / 2, R)
    except (np.linalg.LinAlgError, ValueError):
        raise InputError(
            "The model has no steady-state Kalman gain: a mode that does not decay is hidden from "
            "every sensor. Add a sensor, or remove that state."
        ) from None
    return np.asarray(np.linalg.solve(C @ P @ C.T + R, C @ P @ A.T).T * states[:, None] / sensors)
