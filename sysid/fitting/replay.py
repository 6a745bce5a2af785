"""A fitted model set up to run on a log, in units where its own states are of order 1."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.common.policy import POLICY
from sysid.data.controller import Controller
from sysid.data.log import Log, by_run
from sysid.data.model import joint_matrix
from sysid.data.parts import Noise
from sysid.data.settings import Settings
from sysid.fitting.findings import Findings
from sysid.likelihood.likelihood import Likelihood
from sysid.likelihood.modes import cut_at_long_gaps
from sysid.likelihood.parameters import Parameters
from sysid.likelihood.plant import Entries, initial_variance
from sysid.posing.posing import blanked, pose
from sysid.posing.scaling import Scaling, level_and_spread

_LEAST_NOISE = 1e-12  # a variance in scaled units, so that an exact fit can be filtered


class Replay:
    """The samples that the fit left out of its own runs stay out, as `outliers` shows."""

    def __init__(self, fit: Findings, runs: Sequence[Log]) -> None:
        model, asked = fit.model, fit.settings
        delay = {**asked.delay, **dict(zip(model.input_names, model.delay.tolist(), strict=True))}
        runs = [_renamed(run, fit.logs[0]) for run in runs]
        self.settings = Settings(
            delay=delay, average=asked.average, baselines=asked.baselines, drift=asked.drift
        )
        own, self.outliers = blanked(fit.logs, _outliers(fit, fit.logs)), _outliers(fit, runs)
        trained = pose(own, self.settings)
        self._scaling = Scaling.of(trained)
        posed = replace(pose(blanked(runs, self.outliers), self.settings), drift=trained.drift)
        self.problem = self._scaling.apply(posed)

        s = posed.n
        self._x0, self._x = np.transpose(
            [level_and_spread(x, True) for x in np.nan_to_num(fit.states).T]
        )
        self._x *= np.sqrt(s)
        self._y0, self._y = self._scaling.centre[:s], self._scaling.scale[:s]
        self._matrices = joint_matrix(model)
        self._widest = float(initial_variance(self.problem).max())
        self.plant = Entries(self.moved(0.0), False, np.full(len(model.A), self._widest))
        self.likelihood = Likelihood(cut_at_long_gaps(self.problem, model.A), self.plant)
        likeliest = Noise(fit.process_covariance, fit.sensor_variance, fit._expected.wander)
        self.at, self.expected = self._parameters(likeliest), self._parameters(fit._expected)
        if fit.controller:
            self._close_the_loop(fit.controller)

    def _close_the_loop(self, controller: Controller) -> None:
        """If the same controller ran this log, its inputs tell of the states here too."""
        law, of_inputs = controller._law, self.problem.of_B
        signal = (self._y0, self._y) if law.reads else (self._x0, self._x)
        inputs = self._scaling.centre[of_inputs], self._scaling.scale[of_inputs]
        gains, variances = controller.scaled(signal, inputs)
        closed = Likelihood(replace(self.likelihood.problem, law=law), self.plant)
        at = replace(self.at, law=gains, dither=variances + _LEAST_NOISE)
        surprise = np.sqrt(np.nanmean(np.append(closed.command_residuals(at), 1) ** 2))
        if abs(np.log(surprise)) < np.log(POLICY.marked) / 2:
            self.likelihood, self.at = closed, at
            self.expected = replace(self.expected, law=at.law, dither=at.dither)

    def moved(self, change: Array | float) -> Array:
        """θ, with this added to the first entries of [[A B offset], [C D sensor_offset]]."""
        s, M = len(self._y), self._matrices.copy()
        M.flat[: np.size(change)] += change
        M[:, -1] += M @ np.append(self._x0, self._scaling.centre[s:]) - np.append(
            self._x0, self._y0
        )
        M *= np.append(self._x, self._scaling.scale[s:]) / np.append(self._x, self._y)[:, None]
        return M

    def gain_in_users_units(self, gain: Array) -> Array:
        return gain * self._x[:, None] / self._y

    def in_users_units(self, readings: Array) -> Array:
        return self._y0 + self._y * readings

    def spread_in_users_units(self, variances: Array) -> Array:
        return self._y * np.sqrt(variances)

    def _parameters(self, noise: Noise) -> Parameters:
        Q = noise.process / np.outer(self._x, self._x) + _LEAST_NOISE * np.eye(len(self._x))
        wander = noise.wander / self._y**2
        wander[:1] = np.maximum(wander[:1], self._widest)  # a new run's level is its own affair
        independent = Parameters(
            self.moved(0.0), noise.sensors / self._y**2, Q.diagonal(), wander.ravel()
        )
        return independent.with_covariance(Q)


def _renamed(run: Log, like: Log) -> Log:
    """Arrays without names stand for the fit's channels."""
    if (run.state_names, run.input_names) == (like.state_names, like.input_names):
        return run
    return replace(run, state_names=like.state_names, input_names=like.input_names)


def _outliers(fit: Findings, runs: Sequence[Log]) -> Mask:
    pairs = zip(fit.logs, by_run(fit.logs, fit.outliers), strict=True)
    known = {run.states.tobytes(): cells for run, cells in pairs if cells.any()}
    found = (known.get(run.states.tobytes()) if known else None for run in runs)
    return np.vstack(
        [
            np.zeros(run.states.shape, dtype=bool) if cells is None else cells
            for run, cells in zip(runs, found, strict=True)
        ]
    )
