"""The Gaussian likelihood of a problem's samples, with every missing cell integrated out."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.estimate.derivatives import Derivatives
from sysid.estimate.differences import Differenced
from sysid.kernel.jacobian import Jacobian
from sysid.kernel.kalman import Filtered, Smoothed, blocks, run_filter, run_smoother
from sysid.kernel.simulation import following
from sysid.kernel.system import System
from sysid.model.controller import Loop
from sysid.model.parameters import LEAST_VARIANCE, Parameters
from sysid.model.plant import Plant
from sysid.model.sensors import Sensing
from sysid.posing.problem import Problem

_FIRST_LEVEL = 1e-4  # a variance in scaled units: noise of a few percent


class Likelihood:
    """−log L and its derivatives, which are in the entries of `Parameters.vector`."""

    def __init__(self, problem: Problem, plant: Plant) -> None:
        self.problem, self.plant, self.n = problem, plant, len(plant.prior)
        self.sensing = Sensing(problem, self.n, plant.computed)
        self.loop = Loop(problem, self.n, self.sensing.data) if problem.law else None
        self.data = (self.loop or self.sensing).data
        self._constant_slopes: dict[bytes, Jacobian] = {}
        self._last: tuple[bytes, System] | None = None

    def system(self, at: Parameters) -> System:
        """A descent asks for the derivatives where it has just asked for the value."""
        key, last = at.vector().tobytes(), self._last
        if last is None or last[0] != key or self.plant.flows:
            plant = self.plant.system(at.theta, at.Q, self.problem.sensor_noise.tied(at.r))
            last = self._last = key, self._wrapped(plant, at).contiguous()
        return last[1]

    def dynamics(self, at: Parameters) -> Array:
        """The plant's A."""
        system = self.plant.linear(at.theta, at.Q, at.r) if self.plant.flows else self.system(at)
        return system.A[: self.n, : self.n]

    def value(self, at: Parameters) -> float:
        return run_filter(self.system(at), self.data).value

    def filter(self, at: Parameters, *, keep: bool = False) -> Filtered:
        return run_filter(self.system(at), self.data, keep=keep)

    def residuals(self, at: Parameters) -> Array:
        """Each sample's innovation over its standard deviation; NaN where there is no sample."""
        filtered, noise, sites = self.filter(at), self.problem.noise, self.problem.sites
        residuals = self.sensing.by_sensor(filtered.residuals)
        if sites is None or noise is None:
            return residuals
        # Beyond a limit it is the residual to be expected there, or the rest would seem biased.
        own = 1 - noise[..., 1] / self.sensing.by_sensor(filtered.variances)
        return residuals * np.where(np.isnan(sites), 1, np.sqrt(np.abs(own)))

    def command_residuals(self, at: Parameters) -> Array:
        """The same for the inputs that a controller set."""
        return self.filter(at).residuals[:, self.sensing.data.y.shape[1] :]

    def opened(self) -> "Likelihood":
        """With the inputs taken as given."""
        return Likelihood(replace(self.problem, law=None), self.plant) if self.loop else self

    def with_controller(self, at: Parameters) -> Parameters:
        """With a first guess of the controller, if there is one."""
        if not self.loop:
            return at.open()
        if at.law.shape[1:] == self.loop.shape[1:]:
            return self.loop.carried(at)
        alone, at = self.opened(), at.open()
        signal = self.loop.signal(alone.system(at), alone.smooth(at).states)
        return self.loop.regressed(at, signal)

    def predict(self, at: Parameters) -> Array:
        """The mean of each state, given the rows before it; NaN as a run begins."""
        system, data = self.system(at), self.data
        means = np.empty(data.fresh.shape)
        for rows, kept in blocks(system, data, run_filter(system, data, keep=self.plant.flows)):
            means[rows] = kept.means
        return following(system, data, means)

    def smooth(self, at: Parameters, watched: Array | None = None) -> Smoothed:
        return run_smoother(self.system(at), self.data, watched=watched)

    def moving(self, at: Parameters) -> Mask:
        """The entries to estimate. A variance that is exactly zero stays so, as does q's floor."""
        return np.concatenate(
            [
                self.plant.free.ravel(),
                self.loop.free.ravel() if self.loop else np.zeros(0, dtype=bool),
                (at.r > 0) & self.problem.sensor_noise.free,
                (at.q > 0) & (not len(at.factor)),
                at.wander > 0,
                at.dither > 0,
                np.ones(len(at.factor), dtype=bool),
            ]
        )

    def with_noise(
        self, theta: Array, sensor: float, process: float, sizes: Array | float = 1.0
    ) -> Parameters:
        """θ with independent noises in this proportion, for states of these sizes, scaled to suit
        the innovations."""
        if self.loop:
            return self.with_controller(self.opened().with_noise(theta, sensor, process, sizes))
        wander = np.full(self.sensing.wandering, 0.1 / self.n)

        def of(level: float) -> Parameters:
            r = self.problem.sensor_noise.imposed(np.full(self.problem.sensors, level * sensor))
            return Parameters(theta, r, np.full(self.n, level * process) * sizes**2, wander)

        level, least = _FIRST_LEVEL, LEAST_VARIANCE / min(sensor or 1, process or 1)
        seen = ~np.isnan(self.data.y)
        for _ in range(3):
            with np.errstate(all="ignore"):
                surprise = np.mean(self.filter(of(level)).residuals[seen] ** 2)
            level = max(level * surprise if 0 <= surprise < np.inf else 100 * level, least)
            if 0.5 < surprise < 2:
                break
        return of(level)

    def derivatives(
        self, at: Parameters, filtered: Filtered | None = None, *, precise: bool = False
    ) -> Derivatives:
        """A flow's are by differences, which are central if they must be `precise`."""
        given = self.system(at), self.data, at, self.moving(at)
        if not self.plant.flows:
            return Derivatives(*given, self.slopes(at), filtered)
        return Differenced(*given, self._at_linear(at), self.plant.own_runs, filtered, precise)

    def _at_linear(self, like: Parameters) -> Callable[[Array], System]:
        """The system as a function of `linear_vector`."""

        def system(point: Array) -> System:
            at = like.at(point)
            Q = np.zeros((self.n, self.n))
            if len(at.factor):
                Q[np.tri(self.n, dtype=bool)] = Q.T[np.tri(self.n, dtype=bool)] = at.factor
            R = self.problem.sensor_noise.tied(at.r)
            return self._wrapped(self.plant.system(at.theta, Q + np.diag(at.q), R), at).contiguous()

        return system

    def _wrapped(self, plant: System, at: Parameters) -> System:
        sensed = self.sensing.extended(plant, at.wander)
        return self.loop.closed(sensed, at) if self.loop else sensed

    def slopes(self, at: Parameters) -> Jacobian:
        """At this point, in the moving entries, with Q's lower triangle in the factor's place."""
        moving, held, n = self.moving(at), at.linear_vector(), self.n
        ends = np.cumsum(
            [at.theta.size, at.law.size, len(at.r), n, len(at.wander) + len(at.dither)]
        )

        def systems(values: Array) -> System:
            points, Qs = np.tile(held, (len(values), 1)), np.zeros((len(values), n, n))
            points[:, moving] = values
            thetas, _, rs, qs, _, triangles = np.split(points, ends, axis=1)
            if len(at.factor):
                Qs[:, np.tri(n, dtype=bool)] = Qs.mT[:, np.tri(n, dtype=bool)] = triangles
            Rs = np.array([self.problem.sensor_noise.tied(r) for r in rs])
            thetas = thetas.reshape(len(values), *at.theta.shape)
            plants = self.plant.systems(thetas, Qs + qs[:, None] * np.eye(n), Rs)
            if self.data.fresh.shape[1] == n and not self.loop:
                return plants
            return System.stacked(
                map(self._wrapped, map(System, *plants.matrices), map(at.at, points))
            )

        if not self.plant.copies:
            return Jacobian.by_differences(systems, held[moving])
        if (key := moving.tobytes()) not in self._constant_slopes:
            self._constant_slopes[key] = Jacobian.of_copies(systems, int(moving.sum()))
        return self._constant_slopes[key]
