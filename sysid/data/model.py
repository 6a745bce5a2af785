"""A discrete-time linear model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sysid.common.checks import Array, finite_array, positive_number, whole_number
from sysid.common.errors import InputError
from sysid.common.printing import Printed
from sysid.data.names import channel_names

if TYPE_CHECKING:
    import control


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Model(Printed):
    """x[t+1] = A x[t] + B u[t] + offset, and y = C x is all but the last `hidden` states."""

    _view = "sysid.views.display:model_sections"

    A: Array
    B: Array
    offset: Array
    dt: float
    hidden: int
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]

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
    ) -> None:
        A = finite_array("A", A)
        if A.ndim != 2 or A.shape[0] != A.shape[1] or not A.size:
            raise InputError(f"A must be a square matrix, not of shape {A.shape}.")
        n = len(A)
        B = finite_array("B", np.empty((n, 0)) if B is None else B)
        if B.ndim != 2 or len(B) != n:
            raise InputError(f"B must have shape ({n}, inputs) to match A, not {B.shape}.")
        offset = finite_array("offset", np.zeros(n) if offset is None else offset)
        if offset.shape != (n,):
            raise InputError(f"offset must have shape ({n},) to match A, not {offset.shape}.")
        if whole_number("hidden", hidden, least=0) >= n:
            raise InputError(f"hidden must be below the {n} states, so that one is measured.")
        self.__dict__.update(
            A=A,
            B=B,
            offset=offset,
            dt=positive_number("dt", dt),
            hidden=int(hidden),
            state_names=channel_names("state", state_names, n),
            input_names=channel_names("input", input_names, B.shape[1]),
        )

    @property
    def C(self) -> Array:
        return np.eye(len(self.A) - self.hidden, len(self.A))

    @property
    def poles(self) -> NDArray[np.complex128]:
        """The eigenvalues of A, slowest first."""
        poles = np.linalg.eigvals(self.A).astype(complex)
        return poles[np.lexsort((-poles.imag, -np.abs(poles)))]

    @property
    def gains(self) -> Array:
        """Steady-state gains C (I − A)⁻¹ B; NaN if a pole at 1 leaves no steady state."""
        try:
            return self.C @ np.linalg.solve(np.eye(len(self.A)) - self.A, self.B)
        except np.linalg.LinAlgError:
            return np.full((len(self.C), self.B.shape[1]), np.nan)

    def simulate(self, inputs: ArrayLike, x0: ArrayLike) -> Array:
        """All states, one row for each row of `inputs`, with `x0` as the first.

        A model with no inputs takes an array of shape (steps, 0), as `Log.inputs` then is.
        """
        n, m = self.B.shape
        u = finite_array("inputs", inputs)
        u = u[:, None] if u.ndim == 1 else u
        if u.ndim != 2 or u.shape[1] != m:
            raise InputError(f"inputs must have shape (steps, {m}), not {u.shape}.")
        x = finite_array("x0", x0)
        if x.shape != (n,):
            raise InputError(f"x0 must hold all {n} states, hidden ones too, not shape {x.shape}.")
        states = np.empty((len(u), n))
        with np.errstate(over="ignore", invalid="ignore"):  # an unstable model may run away
            for t, drive in enumerate(u @ self.B.T + self.offset):
                states[t] = x
                x = self.A @ x + drive
        return states

    def to_control(self, *, continuous: bool = False) -> "control.StateSpace":
        """The python-control system, in deviations from an operating point (so with no offset).

        With `continuous`, it is the system whose zero-order-hold discretisation is this model.
        """
        import control

        A, B = self._continuous() if continuous else (self.A, self.B)
        # python-control reserves the dot for "system.signal".
        states = [name.replace(".", "_") for name in self.state_names]
        return control.ss(
            A,
            B,
            self.C,
            np.zeros((len(self.C), B.shape[1])),
            dt=0 if continuous else self.dt,
            states=states,
            inputs=[name.replace(".", "_") for name in self.input_names],
            outputs=states[: len(self.C)],
        )

    def _continuous(self) -> tuple[Array, Array]:
        from scipy.linalg import logm

        for pole in self.poles:
            if abs(pole.imag) <= 1e-12 and pole.real <= 1e-12:
                raise InputError(
                    f"The model has a pole at {pole.real:.4g}. A pole at zero or on the negative "
                    "real axis has no real logarithm, so there is no continuous-time form. Use the "
                    "discrete model, or log faster."
                )
        n, m = self.B.shape
        held = np.block([[self.A, self.B], [np.zeros((m, n)), np.eye(m)]])
        generator = logm(held).real / self.dt
        return generator[:n, :n], generator[:n, n:]
