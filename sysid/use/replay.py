"""A fitted model set up to run on a log, in units where its own states are of order 1."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.common.errors import InputError
from sysid.common.policy import POLICY
from sysid.data.controller import Controller
from sysid.data.equations.equations import is_discrete
from sysid.data.log import Log, at_step, beyond_limits, by_run, same_step, uneven
from sysid.data.model import joint_matrix
from sysid.data.names import channel_names
from sysid.data.parts import Noise
from sysid.data.settings import Settings
from sysid.estimate.censoring import SampleWeights
from sysid.estimate.likelihood import Likelihood
from sysid.model.modes import cut_at_long_gaps
from sysid.model.parameters import Parameters
from sysid.model.plant import Entries, Plant, initial_variance
from sysid.model.program import Frame
from sysid.posing.posing import blanked, pose
from sysid.posing.scaling import Scaling, level_and_spread
from sysid.posing.weights import lingering
from sysid.result.record import FitRecord, own_states
from sysid.use.fitted import FittedFlow, binding_of, level_of, longest_lags

_LEAST_NOISE = 1e-12  # a variance in scaled units, so that an exact fit can be filtered
_SEEKING = (1e-2, 1e-4)  # disturbances that let a filter find a nonlinear plant's path


class Replay:
    """The samples that the fit left out of its own runs stay out, as `outliers` shows.

    `own` says which of the fit's runs each one continues, where that does not show. A `linear`
    replay runs `fit.model` even if the plant is a flow.
    """

    def __init__(
        self,
        fit: FitRecord,
        runs: Sequence[Log],
        own: Sequence[int] | None = None,
        *,
        linear: bool = False,
    ) -> None:
        model, asked, flows = fit.model, fit.settings, fit.settings.stepped and not linear
        acting = dict(zip(model.input_names, model.delay.tolist(), strict=True))
        runs = [_renamed(run, fit.logs[0]) for run in runs]
        self.settings = Settings(
            delay={**asked.delay, **({} if flows else acting)},
            stepped=flows,
            **{k: getattr(asked, k) for k in ("average", "baselines", "drift", "relative_noise")},
        )
        known = {run.states.tobytes(): k for k, run in enumerate(fit.logs)}
        same = [known.get(run.states.tobytes(), -1) for run in runs]
        self.outliers, own = _outliers(fit, runs, same), same if own is None else own
        trained = pose(_measured(fit.logs, fit.outliers), self.settings)
        self.scaling = Scaling.of(trained)
        posed = replace(pose(_measured(runs, self.outliers), self.settings), drift=trained.drift)
        if flows and posed.guessed:
            posed = replace(posed, unlogged=lingering(posed.unlogged, longest_lags(fit)))
        self.problem = self.scaling.apply(posed)

        s, n = posed.n, own_states(fit) if flows else len(model.A)
        self._x0, self._x = np.transpose(
            [level_and_spread(x, True) for x in np.nan_to_num(fit.states[:, :n]).T]
        )
        self._x *= np.sqrt(s)
        self._y0, self._y = self.scaling.centre[:s], self.scaling.scale[:s]
        self._matrices, self.covariance = joint_matrix(model), fit._joint_covariance
        self._widest = float(initial_variance(self.problem).max())
        noises = [
            Noise(fit.process_covariance, fit.sensor_variance, fit._expected.wander),
            fit._expected,
        ]
        if flows and (found := fit._estimates) and found.intensities is not None:
            assert found.covariance is not None
            self.plant: Plant = self._flow(fit, runs, own)
            self.covariance = found.covariance
            noises = [
                one._replace(process=Q) for one, Q in zip(noises, found.intensities, strict=True)
            ]
        else:
            self.plant = Entries(self._scaled(0.0), False, np.full(n, self._widest))
        self.at, self.expected = map(self._parameters, noises)
        self.likelihood = Likelihood(cut_at_long_gaps(self.problem, model.A), self.plant)
        if isinstance(self.plant, FittedFlow) and asked.equations and min(own) < 0:
            self._find_first_states(self.plant, np.less(own, 0))
        if sampling := SampleWeights.of(blanked(runs, self.outliers), self.settings):
            weighed = sampling.weighed(self.likelihood, self.at, self.scaling)
            self.likelihood = Likelihood(weighed, self.plant)
        if fit.controller:
            self._close_the_loop(fit.controller)

    def _flow(self, fit: FitRecord, runs: Sequence[Log], own: Sequence[int]) -> FittedFlow:
        sensors, of_inputs = self._y0 - level_of(fit), self.problem.of_B
        if binding := binding_of(fit):
            read = [binding.sensors.index(name) for name in binding.measured]
            self._x0[: len(read)], self._x[: len(read)] = sensors[read], self._y[read]
        frame = Frame(
            np.concatenate([self._x0, sensors, self.scaling.centre[of_inputs]]),
            np.concatenate([self._x, self._y, self.scaling.scale[of_inputs]]),
        )
        return FittedFlow(fit, runs, own, self.problem, frame, np.full(len(self._x), self._widest))

    def _find_first_states(self, plant: FittedFlow, new: Mask) -> None:
        """As the means of their priors, which is where the filter takes its first tangent."""
        n = len(self._x)
        for noise in _SEEKING:
            states = self.likelihood.smooth(replace(self.at, q=self.at.q + noise)).states
            found = self.states_in_users_units(states[self.problem.first, :n])
            plant.initial[:] = np.where(new[:, None] & np.isfinite(found), found, plant.initial)

    def _close_the_loop(self, controller: Controller) -> None:
        """If the same controller ran this log, its inputs tell of the states here too."""
        law, of_inputs = controller._law, self.problem.of_B
        signal = (self._y0, self._y) if law.reads else (self._x0, self._x)
        inputs = self.scaling.centre[of_inputs], self.scaling.scale[of_inputs]
        gains, variances = controller.scaled(signal, inputs)
        closed = Likelihood(replace(self.likelihood.problem, law=law), self.plant)
        at = replace(self.at, law=gains, dither=variances + _LEAST_NOISE)
        surprise = np.sqrt(np.nanmean(np.append(closed.command_residuals(at), 1) ** 2))
        if abs(np.log(surprise)) < np.log(POLICY.controller_variance_ratio) / 2:
            self.likelihood, self.at = closed, at
            self.expected = replace(self.expected, law=at.law, dither=at.dither)

    def moved(self, change: Array | float) -> Array:
        """θ, with this added to what `covariance` is of."""
        return self.plant.lower + change if self.plant.flows else self._scaled(change)

    def _scaled(self, change: Array | float) -> Array:
        """The change is of the first entries of [[A B offset], [C D sensor_offset]]."""
        s, M = len(self._y), self._matrices.copy()
        M.flat[: np.size(change)] += change
        M[:, -1] += M @ np.append(self._x0, self.scaling.centre[s:]) - np.append(self._x0, self._y0)
        M *= np.append(self._x, self.scaling.scale[s:]) / np.append(self._x, self._y)[:, None]
        return M

    @property
    def state_units(self) -> Frame:
        return Frame(self._x0, self._x)

    def gain_in_users_units(self, gain: Array) -> Array:
        return gain * self._x[:, None] / self._y

    def states_in_users_units(self, states: Array) -> Array:
        return self._x0 + self._x * states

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


def matched(fit: FitRecord, runs: tuple[Log, ...], *, sensors: bool = True) -> tuple[Log, ...]:
    """If they have the fit's channels and step. A fit in continuous time takes any stamps."""
    model, log, equations = fit.model, runs[0], fit.settings.equations
    for kind, fitted, given in (
        ("state", model.sensor_names, log.state_names),
        ("input", model.input_names, log.input_names),
    )[not sensors :]:
        unnamed = channel_names(kind, None, len(given)) in (fitted, given)
        if len(fitted) != len(given) or (fitted != given and not unnamed):
            raise InputError(
                f"The model has the {kind}s {list(fitted)}, but the log has {list(given)}. Give "
                "the same channels in the same order, or arrays without names."
            )
    if fit.settings.stepped and not (equations and is_discrete(equations)):
        return tuple(run if run.dt == model.dt else at_step(run, model.dt) for run in runs)
    if uneven(runs):
        raise InputError(
            "The model was fitted on a grid, but the log has uneven times. Read it on that grid, "
            f"with dt={model.dt:g} (--dt) and without exact_times (--exact-times)."
        )
    if not same_step(model.dt, log.dt):
        raise InputError(
            f"The model has dt={model.dt:g} but the log has dt={log.dt:g}. Give the log the "
            "model's step with dt (--dt)."
        )
    return runs


def _renamed(run: Log, like: Log) -> Log:
    """Arrays without names stand for the fit's channels."""
    if (run.state_names, run.input_names) == (like.state_names, like.input_names):
        return run
    names = dict(zip(run.state_names, like.state_names, strict=True))
    limits = {names[name]: ends for name, ends in run.limits.items()}
    return replace(run, state_names=like.state_names, input_names=like.input_names, limits=limits)


def _measured(runs: Sequence[Log], outliers: Mask) -> Sequence[Log]:
    return blanked(runs, outliers | beyond_limits(runs))


def _outliers(fit: FitRecord, runs: Sequence[Log], same: Sequence[int]) -> Mask:
    cells = by_run(fit.logs, fit.outliers)
    return np.vstack(
        [
            np.zeros(run.states.shape, dtype=bool) if k < 0 else cells[k]
            for run, k in zip(runs, same, strict=True)
        ]
    )
