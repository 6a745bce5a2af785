"""The feedback of an experiment that is run again. It answers departures from the logged run, so
set points, feed-forward and spells of manual operation recur."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_discrete_are

from sysid.common.checks import Array
from sysid.data.controller import Controller
from sysid.data.log import Log
from sysid.data.model import Model, delayed
from sysid.data.settings import Settings
from sysid.model.modes import runs_away, spectral_radius
from sysid.posing.posing import pose
from sysid.posing.scaling import Frame

_ASTRAY = 3  # times a state's spread in the log; a random walk ends about 2.5 from its start


class RerunController:
    """A fitted controller on one run, whose `signal` it read. An input stays within the limits at
    which it was seen to rest."""

    def __init__(
        self, controller: Controller, logged: Array, signal: Array, rng: np.random.Generator
    ) -> None:
        self._set = list(controller._law.inputs)
        self._gains = controller._gains[..., : signal.shape[1]]
        self._poles = controller._gains[1:, :, -1]
        self._memory = np.zeros(self._poles.shape)

        # Smoothing has hidden some of the dither in the states, and that part is drawn anew.
        seen = logged[:, self._set] - signal @ self._gains[0].T
        hidden = controller.dither[self._set] ** 2 - np.var(np.diff(seen, axis=0), axis=0) / 2
        self._planned = logged.copy()
        self._planned[:, self._set] += np.sqrt(np.maximum(hidden, 0)) * rng.standard_normal(
            seen.shape
        )
        self._limits = [
            np.where((logged == end).sum(axis=0) > 1, end, no_limit)[self._set]
            for end, no_limit in ((logged.min(axis=0), -np.inf), (logged.max(axis=0), np.inf))
        ]

    def inputs(self, row: int, departure: Array) -> Array:
        inputs = self._planned[row].copy()
        answer = self._gains[0] @ departure + self._memory.sum(axis=0)
        inputs[self._set] = np.clip(inputs[self._set] + answer, *self._limits)
        return inputs

    def remember(self, departure: Array) -> None:
        self._memory = self._poles * self._memory + self._gains[1:] @ departure


class RerunStandIn:
    """A stand-in on one run. It has no law to hold the logged inputs to, so it draws them anew:
    they have the second moments of the true controller's, which are all that a fit uses."""

    def __init__(
        self, controller: Controller, logged: Array, signal: Array, rng: np.random.Generator
    ) -> None:
        law = controller._law
        self._set, self._signal, self._inputs = list(law.inputs), signal, logged.copy()
        self._known, self._lags = law.known(logged.shape[1])
        self._gains, self._pole = controller._gains[..., :-1], controller._gains[1, :, -1]
        deviations = np.sqrt(controller._variances).reshape(2, -1)
        self._noises = deviations * rng.standard_normal((len(logged), *deviations.shape))
        self._memory: Array | None = None
        self._drive = np.zeros(len(self._set))

    def inputs(self, row: int, departure: Array) -> Array:
        known = self._inputs[np.maximum(row - np.array(self._lags), 0), self._known]
        regressors = np.concatenate([self._signal[row] + departure, known, [1.0]])
        static, self._drive = self._gains @ regressors + self._noises[row]
        if self._memory is None:  # so that the run begins as it was logged
            self._memory = self._inputs[row, self._set] - static
        self._inputs[row, self._set] = static + self._memory
        return self._inputs[row].copy()

    def remember(self, departure: Array) -> None:
        assert self._memory is not None
        self._memory = self._pole * self._memory + self._drive


def needs_feedback(model: Model, Q: Array, logs: Sequence[Log], states: Array) -> bool:
    """Whether the logged inputs alone would let the states stray where the log never went, as they
    would for an unstable plant, or for an integrator that a controller held against its noise."""
    A, strayed, problem = model.A, Q, pose(logs, Settings())
    if runs_away(problem, A):
        return True
    for _ in range(int(np.log2(problem.duration + 1))):  # doubling the steps
        A, strayed = A @ A, strayed + A @ strayed @ A.T
    return bool((strayed.diagonal() > (_ASTRAY * Frame.of(states).unit) ** 2).any())


def stabilising_gain(model: Model, logs: Sequence[Log], states: Array) -> Array:
    """The controller that the log shows, if that holds the plant, and otherwise an LQR."""
    inputs = np.vstack([delayed(log.inputs, model.delay) for log in logs])
    of_states, of_inputs = Frame.of(states), Frame.of(inputs)
    x, u = of_states.unit, of_inputs.unit
    A, B = model.A * x / x[:, None], model.B * u / x[:, None]
    gain = np.linalg.lstsq(of_states.scaled(states), of_inputs.scaled(inputs))[0].T
    if spectral_radius(A + B @ gain) >= 1:
        try:
            P = solve_discrete_are(A, B, np.eye(len(x)), np.eye(len(u)))
        except np.linalg.LinAlgError:  # the inputs do not reach the unstable mode
            return 0 * gain
        gain = -np.linalg.solve(np.eye(len(u)) + B.T @ P @ B, B.T @ P @ A)
    return gain * u[:, None] / x
