"""A discrete-time linear model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sysid.common.checks import Array, finite_array, positive_number, whole_number
from sysid.common.errors import InputError
from sysid.common.printing import Printed
from sysid.data.exports import state_space
from sysid.data.names import channel_names, in_order

if TYPE_CHECKING:
    import control


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Model(Printed):
    """x[t+1] = A x[t] + B u[t] + offset, with the sensors y[t] = C x[t] + D u[t] + sensor_offset.

    u[t − delay] stands for u[t] in both. Unless C is given, the sensors read all but the last
    `hidden` states, and have their names. D, `sensor_offset` and `delay` are zero unless given.
    """

    _view = "sysid.views.display:model_sections"

    A: Array
    B: Array
    offset: Array
    C: Array
    D: Array
    sensor_offset: Array
    delay: NDArray[np.intp]
    dt: float
    hidden: int
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]
    sensor_names: tuple[str, ...]

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        dt: float = 1.0,
        *,
        hidden: int = 0,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        D: ArrayLike | None = None,
        delay: ArrayLike = 0,
        C: ArrayLike | None = None,
        sensor_offset: ArrayLike | None = None,
        sensor_names: Sequence[str] | None = None,
    ) -> None:
        A = finite_array("A", A)
        if A.ndim != 2 or A.shape[0] != A.shape[1] or not A.size:
            raise InputError(f"A must be a square matrix, not of shape {A.shape}.")
        n = len(A)
        B = finite_array("B", np.empty((n, 0)) if B is None else B)
        if B.ndim != 2 or len(B) != n:
            raise InputError(f"B must have shape ({n}, inputs) to match A, not {B.shape}.")
        if whole_number("hidden", hidden, least=0) >= n + (C is not None):
            raise InputError(f"hidden must be below the {n} states, so that one is measured.")
        states, m = channel_names("state", state_names, n), B.shape[1]
        if C is None:
            C, sensor_names = np.eye(n - hidden, n), sensor_names or states[: n - hidden]
        C = _matrix("C", C, (len(np.atleast_2d(C)), n))
        self.__dict__.update(
            A=A,
            B=B,
            offset=_matrix("offset", offset, (n,)),
            C=C,
            D=_matrix("D", D, (len(C), m)),
            sensor_offset=_matrix("sensor_offset", sensor_offset, (len(C),)),
            delay=_whole_steps(delay, m),
            dt=positive_number("dt", dt),
            hidden=int(hidden),
            state_names=states,
            input_names=channel_names("input", input_names, m),
            sensor_names=channel_names("sensor", sensor_names, len(C)),
        )

    @classmethod
    def of_joint(cls, joint: Array, dt: float, **named: Any) -> "Model":
        """From [[A B offset], [C D sensor_offset]]. The `state_names` must be given."""
        n = len(named["state_names"])
        (A, B, offset), (C, D, sensor_offset) = (
            (rows[:, :n], rows[:, n:-1], rows[:, -1]) for rows in (joint[:n], joint[n:])
        )
        return cls(A, B, offset, dt, C=C, D=D, sensor_offset=sensor_offset, **named)

    @property
    def poles(self) -> NDArray[np.complex128]:
        """The eigenvalues of A, slowest first."""
        poles = np.linalg.eigvals(self.A).astype(complex)
        return poles[np.lexsort((-poles.imag, -np.abs(poles)))]

    @property
    def gains(self) -> Array:
        """Steady-state gains C (I − A)⁻¹ B + D; NaN if a pole at 1 leaves no steady state."""
        try:
            return self.C @ np.linalg.solve(np.eye(len(self.A)) - self.A, self.B) + self.D
        except np.linalg.LinAlgError:
            return np.full((len(self.C), self.B.shape[1]), np.nan)

    def simulate(self, inputs: ArrayLike, x0: ArrayLike) -> Array:
        """All states, one row for each row of `inputs`, with `x0` as the first.

        A model with no inputs takes an array of shape (steps, 0), as `Log.inputs` then is. A
        delayed input is taken to have held its first value until then.
        """
        n, u = len(self.A), self._acting(inputs)
        x = finite_array("x0", x0)
        if x.shape != (n,):
            raise InputError(f"x0 must hold all {n} states, hidden ones too, not shape {x.shape}.")
        states = np.empty((len(u), n))
        with np.errstate(over="ignore", invalid="ignore"):  # an unstable model may run away
            for t, drive in enumerate(u @ self.B.T + self.offset):
                states[t] = x
                x = self.A @ x + drive
        return states

    def outputs(self, inputs: ArrayLike, x0: ArrayLike) -> Array:
        """What the sensors read during `simulate`."""
        direct = self._acting(inputs) @ self.D.T + self.sensor_offset
        return self.simulate(inputs, x0) @ self.C.T + direct

    def to_control(self, *, continuous: bool = False) -> "control.StateSpace":
        """The python-control system, in deviations from an operating point (so with no offset).

        Each step of a delay becomes a state, after the plant's own. With `continuous`, it is the
        system whose zero-order-hold discretisation is this model, which cannot have a delay.
        """
        return state_space(self, continuous=continuous)

    def _acting(self, inputs: ArrayLike) -> Array:
        u, m = finite_array("inputs", in_order("inputs", inputs, self.input_names)), self.B.shape[1]
        u = u[:, None] if u.ndim == 1 else u
        if u.ndim != 2 or u.shape[1] != m:
            raise InputError(f"inputs must have shape (steps, {m}), not {u.shape}.")
        return delayed(u, self.delay)


def joint_matrix(model: Model) -> Array:
    return np.block(
        [
            [model.A, model.B, model.offset[:, None]],
            [model.C, model.D, model.sensor_offset[:, None]],
        ]
    )


def with_joint(model: Model, joint: Array) -> Model:
    """The same names and delays, with other matrices."""
    kept = ("delay", "hidden", "state_names", "input_names", "sensor_names")
    return Model.of_joint(joint, model.dt, **{name: getattr(model, name) for name in kept})


def delayed(inputs: Array, steps: NDArray[np.intp]) -> Array:
    """Each input that many rows later, with its first value held until then."""
    if not steps.any():
        return inputs
    return np.take_along_axis(inputs, np.maximum(np.arange(len(inputs))[:, None] - steps, 0), 0)


def _matrix(name: str, values: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    matrix = finite_array(name, np.zeros(shape) if values is None else values)
    if matrix.shape != shape:
        raise InputError(f"{name} must have shape {shape} to match A and B, not {matrix.shape}.")
    return matrix


def _whole_steps(delay: ArrayLike, m: int) -> NDArray[np.intp]:
    steps = finite_array("delay", delay)
    if steps.shape not in ((), (m,)) or (steps < 0).any() or (steps % 1).any():
        raise InputError(
            f"delay must be a whole number of steps from 0 up, or one for each of {m} inputs."
        )
    return np.broadcast_to(steps.astype(np.intp), (m,))
