"""A model in continuous time, and as a python-control system."""

import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, Protocol

import numpy as np

from sysid.common.checks import Array
from sysid.common.errors import InputError

if TYPE_CHECKING:
    import control

# Rounding splits a double pole by the root of the precision, and a triple one by its cube root.
_NEAR_THE_AXIS = 1e-4
_LEAST_POLE = 1e-12
_ROUND_TRIP = 1e-8  # the relative error with which the continuous model must sample back


class Discrete(Protocol):
    """What `Model` holds."""

    @property
    def A(self) -> Array: ...
    @property
    def B(self) -> Array: ...
    @property
    def C(self) -> Array: ...
    @property
    def D(self) -> Array: ...
    @property
    def delay(self) -> np.ndarray: ...
    @property
    def dt(self) -> float: ...
    @property
    def state_names(self) -> tuple[str, ...]: ...
    @property
    def input_names(self) -> tuple[str, ...]: ...
    @property
    def sensor_names(self) -> tuple[str, ...]: ...


def state_space(model: Discrete, *, continuous: bool) -> "control.StateSpace":
    import control

    A, B, C, D, states = model.A, model.B, model.C, model.D, list(model.state_names)
    if continuous and model.delay.any():
        raise InputError(
            f"The model has delays of {model.delay.tolist()} steps, which no continuous system of "
            "finite order has. Use the discrete model, or convert dataclasses.replace(model, "
            "delay=0) and add control.pade(delay * dt)."
        )
    if continuous:
        n, rates = len(A), generator(A, B) / model.dt
        A, B = rates[:n, :n], rates[:n, n:]
    for j in np.flatnonzero(model.delay):
        A, B, C, D = _with_delay_line(A, B, C, D, j, model.delay[j])
        states += [f"{model.input_names[j]}[t-{k}]" for k in range(model.delay[j], 0, -1)]
    signals = {"states": states, "inputs": model.input_names, "outputs": model.sensor_names}
    named = {kind: _without_dots(names) for kind, names in signals.items()}
    dt = 0 if continuous else model.dt
    if B.size:
        return control.StateSpace(A, B, C, D, dt, **named)
    # python-control cannot tell a 1 × 0 matrix from one with no rows, but can drop an input.
    unit = np.zeros((len(A), 1)), np.zeros((len(C), 1))
    system = control.StateSpace(A, unit[0], C, unit[1], dt, **named | {"inputs": 1})
    system.B, system.D = B, D
    system.set_inputs(0)
    return system


def generator(A: Array, B: Array) -> Array:
    """log [[A, B], [0, I]], which undoes a zero-order hold over a step of 1."""
    from scipy.linalg import expm, logm, matrix_balance

    (n, m), poles = B.shape, np.linalg.eigvals(A)
    # In units where no entry drowns another.
    states = matrix_balance(A, permute=False, separate=True)[1][0]
    largest = np.abs(B / states[:, None]).max(axis=0)
    units = np.append(states, 1 / np.where(largest > 0, largest, 1))
    held = np.block([[A, B], [np.zeros((m, n)), np.eye(m)]]) * units / units[:, None]
    off_axis = np.abs(np.angle(-poles)) * (np.abs(poles) >= _LEAST_POLE)
    if off_axis.min() > _NEAR_THE_AXIS:
        with warnings.catch_warnings(action="ignore"):
            G = logm(held).real
            # A pole of higher multiplicity splits further, and then the logarithm is rounding.
            if np.abs(expm(G) - held).max() < _ROUND_TRIP * np.abs(held).max():
                return np.asarray(G * units[:, None] / units)
    raise InputError(
        f"The model has a pole at {poles[off_axis.argmin()].real:.4g}. A pole at zero or on the "
        "negative real axis has no real logarithm, so there is no continuous-time form. Use the "
        "discrete model, or log faster."
    )


def _with_delay_line(
    A: Array, B: Array, C: Array, D: Array, j: np.intp, steps: int
) -> tuple[Array, Array, Array, Array]:
    """Input j enters the last of the new states, and acts from the first."""
    n, more, rest = len(A), (0, steps), np.arange(B.shape[1]) != j
    A, C = np.pad(A, more), np.pad(C, ((0, 0), more))
    A[:n, n], A[n:, n:], C[:, n] = B[:, j], np.eye(steps, k=1), D[:, j]
    B = np.pad(B * rest, (more, (0, 0)))
    B[-1, j] = 1
    return A, B, C, D * rest


def _without_dots(names: Iterable[str]) -> list[str]:
    """python-control reserves the dot for "system.signal". Names that differ stay different."""
    names = list(names)
    for at, name in enumerate(names):
        if "." in name:
            name = name.replace(".", "_")
            while name in names:
                name += "_"
            names[at] = name
    return names
