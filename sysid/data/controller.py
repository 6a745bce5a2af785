"""A fitted controller, in the log's units. `model/controller.py` has its law."""

from dataclasses import dataclass

import numpy as np

from sysid.common.checks import Array
from sysid.data.model import Model
from sysid.data.settings import ControlLaw

Units = tuple[Array, Array]  # x = centre + scale·x̃


@dataclass(frozen=True, eq=False)
class Controller:
    """u = K x + Ki Σ y + feedforward·u + dither + …, where the sum runs up to and with this row.

    Each matrix has a row for every input, which is zero for those that it does not set. A stand-in
    has no gains that mean anything, so the rows of those that it sets are NaN.
    """

    inputs: tuple[str, ...]  # that it sets
    K: Array  # on the states
    Ki: Array  # on each sensor's running sum
    feedforward: Array  # on the other inputs, such as a logged set point
    dither: Array  # the standard deviation of what is added to each input
    stand_in: bool  # a linear regression took the place of the true law, such as a relay
    _law: ControlLaw
    _gains: Array
    _variances: Array

    @classmethod
    def of(cls, model: Model, law: ControlLaw, gains: Array, variances: Array) -> "Controller":
        (n, m), rows = model.B.shape, list(law.inputs)
        signals = len(model.C) if law.reads else n
        now, summed = np.zeros((2, m, gains.shape[2]))
        summed[rows] = gains[1] if law.integral else 0
        now[rows] = gains[0] - summed[rows]  # whose own sum stops short of this row
        to_states, to_sensors = (
            (model.C, np.eye(signals)) if law.reads else (np.eye(n), np.linalg.pinv(model.C))
        )
        feedforward, dither = np.zeros((m, m)), np.zeros(m)
        others = np.delete(np.arange(m), rows)
        feedforward[:, others] = now[:, signals : signals + len(others)]
        dither[rows] = np.sqrt(variances[: len(rows)])
        names = tuple(model.input_names[j] for j in rows)
        K, Ki = now[:, :signals] @ to_states, summed[:, :signals] @ to_sensors
        if law.stand_in:
            K[rows] = Ki[rows] = feedforward[rows] = dither[rows] = np.nan
        return cls(names, K, Ki, feedforward, dither, law.stand_in, law, gains, variances)

    def scaled(self, states: Units, sensors: Units, inputs: Units) -> tuple[Array, Array]:
        """The gains and the variances for signals in these units."""
        signal = sensors if self._law.reads else states
        inverse = ((-centre / scale, 1 / scale) for centre, scale in (signal, inputs))
        unused = np.s_[len(signal[0]) : len(self.K.T) * (not self._law.reads)]  # which hold inputs
        return unscaled(self._law, np.delete(self._gains, unused, -1), self._variances, *inverse)


def unscaled(
    law: ControlLaw, gains: Array, variances: Array, signal: Units, inputs: Units
) -> tuple[Array, Array]:
    rows, gains = list(law.inputs), gains.copy()
    known = law.known(len(inputs[0]))[0]
    centre, scale = (np.append(s, u[known]) for s, u in zip(signal, inputs, strict=True))
    level, size = inputs[0][rows], inputs[1][rows]
    gains[..., :-2] /= scale
    gains[..., -2] -= gains[..., :-2] @ centre
    gains[..., :-1] *= size[:, None]
    gains[0, :, -2] += level
    return gains, variances * np.tile(size**2, len(gains))
