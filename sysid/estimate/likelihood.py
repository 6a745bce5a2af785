"""The Gaussian likelihood of a problem's samples, with every missing cell integrated out."""

from dataclasses import replace
from functools import partial

import numpy as np

from sysid.common.checks import Array, Index, Mask
from sysid.estimate.derivatives import Derivatives
from sysid.estimate.varying_derivatives import ByDifferences, OfVaryingMatrices
from sysid.kernel.jacobian import Jacobian
from sysid.kernel.kalman import Filtered, Smoothed, blocks, run_filter, run_smoother
from sysid.kernel.simulation import following
from sysid.kernel.system import LinearModel, System
from sysid.model.controller import Loop
from sysid.model.parameter_table import SHARED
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
        self._constant_jacobians: dict[bytes, Jacobian] = {}
        self._last: tuple[bytes, System] | None = None

    def system(self, at: Parameters) -> System:
        """A descent asks for the derivatives where it has just asked for the value."""
        key, last = at.vector().tobytes(), self._last
        if last is None or last[0] != key:
            plant = self.plant.system(at.theta, at.Q, self.problem.sensor_noise.tied(at.r))
            last = self._last = key, self._wrapped(plant, at).contiguous()
        return last[1]

    def dynamics(self, at: Parameters) -> Array:
        """The plant's A."""
        system = self.plant.linear(at.theta, at.Q, at.r) if self.plant.varies else self.system(at)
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
        for rows, kept in blocks(system, data, run_filter(system, data, keep=self.plant.varies)):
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
                mean_square = np.mean(self.filter(of(level)).residuals[seen] ** 2)
            level = max(level * mean_square if 0 <= mean_square < np.inf else 100 * level, least)
            if 0.5 < mean_square < 2:
                break
        return of(level)

    def derivatives(
        self, at: Parameters, filtered: Filtered | None = None, *, precise: bool = False
    ) -> Derivatives:
        """A nonlinear plant's are by differences, which are central if they must be `precise`."""
        system = self.system(at)
        given = system, self.data, at, self.moving(at)
        if not system.varying:
            return Derivatives(*given, self.jacobian(at), filtered)
        if isinstance(system.varying, LinearModel):
            return OfVaryingMatrices(*given, self._scope(at), filtered, self.jacobian(at))
        system_at = partial(self._system_at, at)
        return ByDifferences(*given, self._scope(at), filtered, system_at, central=precise)

    def jacobian(self, at: Parameters) -> Jacobian:
        """Of the system at this point, with a column for each role among the moving entries. Q's
        lower triangle stands in for its factor."""
        moving, held, roles = self.moving(at), at.linear_vector(), self._scope(at)[0]
        count = int(roles.max(initial=-1)) + 1
        if self.plant.copies:
            held[moving] = 0

        def systems(changes: Array) -> System:
            points = np.tile(held, (len(changes), 1))
            points[:, moving] += changes[:, roles]
            return self._systems_at(at, points)

        if not self.plant.copies:
            return Jacobian.by_differences(systems, np.zeros(count))
        if (key := moving.tobytes()) not in self._constant_jacobians:
            self._constant_jacobians[key] = Jacobian.of_copies(systems, count)
        return self._constant_jacobians[key]

    def _scope(self, at: Parameters) -> tuple[Index, Index]:
        """The role of each moving entry, numbered from 0, and the run that it acts on."""
        moving, table = self.moving(at), self.plant.table
        noises = np.arange(at.theta.size, len(moving))
        roles = np.unique(np.append(table.role, noises)[moving], return_inverse=True)[1]
        return roles, np.append(table.run, np.full(len(noises), SHARED))[moving]

    def _system_at(self, like: Parameters, point: Array) -> System:
        """At a point that is laid out as `like.linear_vector()`."""
        at = like.at(point)
        Q = self._covariances(at.q[None], at.factor[None])[0]
        plant = self.plant.system(at.theta, Q, self.problem.sensor_noise.tied(at.r))
        return self._wrapped(plant, at).contiguous()

    def _systems_at(self, like: Parameters, points: Array) -> System:
        """The same for a stack of points."""
        sizes = (
            like.theta.size,
            like.law.size,
            len(like.r),
            self.n,
            len(like.wander) + len(like.dither),
        )
        thetas, _, rs, qs, _, triangles = np.split(points, np.cumsum(sizes), axis=1)
        Rs = np.array([self.problem.sensor_noise.tied(r) for r in rs])
        thetas = thetas.reshape(len(points), *like.theta.shape)
        plants = self.plant.systems(thetas, self._covariances(qs, triangles), Rs)
        if self.data.fresh.shape[1] == self.n and not self.loop:
            return plants
        wrapped = map(self._wrapped, map(System, *plants.matrices), map(like.at, points))
        return System.stacked(wrapped)._replace(varying=plants.varying)

    def _covariances(self, diagonals: Array, triangles: Array) -> Array:
        Qs, lower = np.zeros((len(diagonals), self.n, self.n)), np.tri(self.n, dtype=bool)
        if triangles.size:
            Qs[:, lower] = Qs.mT[:, lower] = triangles
        return Qs + diagonals[:, None] * np.eye(self.n)

    def _wrapped(self, plant: System, at: Parameters) -> System:
        sensed = self.sensing.extended(plant, at.wander)
        return self.loop.closed(sensed, at) if self.loop else sensed
