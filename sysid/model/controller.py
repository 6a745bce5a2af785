"""A controller round any plant: each input that it sets is one more sensor.

If u = K x + w, then on a row with no sample u still tells of x. To take u as given ignores that,
and biases the fit. So after a row's samples the filter also reads the inputs, by the law

    u[t] = K s[t] + F v[t] + Σ z[t] + w[t]        z[t+1] = ρ z[t] + L s[t] + G v[t] + η[t]

where v holds the other inputs and a one, and w is dither. Each memory z is a state for each input.
An integral has ρ = 1. A lag, as in derivative action or coloured dither, has any ρ. A set point
that was not logged is a lag with ρ = 1 and no gains, which the integral sums γ times.

The signal s is the plant's state, or else what its sensors read. Their noise is then a state with
no memory, which the law and the samples share.

A stand-in for a law that is not linear has a lag, and its own past values in v.

`Parameters.law` holds a block [K F γ] and then a block [L G ρ] for each memory, and
`Parameters.dither` the variances of w and of each η.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.kernel.simulation import run_forward
from sysid.kernel.system import Observations, System
from sysid.model.parameters import Parameters
from sysid.posing.problem import Problem

_FIRST_POLE = 0.3  # of a lag
_FIRST_SHARE = 0.1  # of what a regression leaves, for each memory's noise
_UNKNOWN = 10.0  # a memory's variance where it begins, which is wide in scaled units


class Loop:
    def __init__(self, problem: Problem, n: int, sensed: Observations) -> None:
        """For a plant of n states, and what its sensing has made of the log."""
        assert problem.law
        law, chosen = problem.law, list(problem.law.inputs)
        self.law, self._problem, self._n, self._size = law, problem, n, sensed.fresh.shape[1]
        commanded = problem.commanded[:, chosen]
        self.commands = np.where(commanded, problem.commands[:, chosen], np.nan)
        inputs, lags = law.known(problem.m)
        rows = np.arange(len(commanded))[:, None] - np.minimum(lags, problem.step_in_run[:, None])
        self.known = np.column_stack(
            [problem.commands[rows.astype(int), inputs], np.ones(len(rows))]
        )
        self.signals = problem.sensors if law.reads else n
        self.shape = 1 + law.integral + law.lag, len(chosen), self.signals + self.known.shape[1] + 1
        # What a memory did while its input was held is not known, so it begins anew.
        self._begins = problem.first[:, None] | ~np.roll(commanded, 1, axis=0)
        noises = np.repeat(problem.first[:, None], problem.sensors * law.reads, axis=1)
        added = [self.commands], [self.known], [noises, *[self._begins] * (self.shape[0] - 1)]
        wider = [np.hstack([old, *new]) for old, new in zip(sensed, added, strict=False)]
        if len(noise := sensed.noise):
            noise = np.hstack([noise, np.tile([1.0, 0.0], (len(noise), len(chosen), 1))])
        self.data = Observations._make(map(np.ascontiguousarray, [*wider, noise, sensed.row]))

    @property
    def free(self) -> Mask:
        free = np.ones(self.shape, dtype=bool)
        free[: 1 + self.law.integral, :, -1] = False
        if self.law.set_point:
            free[0, :, -1], free[2] = True, False
        free[1:, :, :-1] &= self._remembered
        return free

    @property
    def _remembered(self) -> Mask:
        """The regressors that drive a memory. Of a stand-in's own past only the oldest does, since
        the memory of any other is a regressor already."""
        lags = np.array(self.law.known(self._problem.m)[1])
        repeated = (lags > 0) & (lags < self.law.past)
        return np.concatenate([np.ones(self.signals, dtype=bool), ~repeated, [True]])

    def closed(self, plant: System, at: Parameters) -> System:
        (blocks, count, _), old, size = self.shape, self._size, self.data.fresh.shape[1]
        sensors, columns, drive = self._problem.sensors, len(plant.C), plant.B.shape[1]
        A, Q, prior = np.zeros((size, size)), np.zeros((size, size)), np.full(size, _UNKNOWN)
        B, R = np.zeros((size, self.data.u.shape[1])), np.append(plant.R, at.dither[:count])
        C, D = np.zeros((len(R), size)), np.zeros((len(R), B.shape[1]))
        A[:old, :old], B[:old, :drive], Q[:old, :old], prior[:old] = (
            *plant[:2],
            plant.Q,
            plant.prior,
        )
        C[:columns, :old], D[:columns, :drive] = plant.C, plant.D
        if self.law.reads:
            noises = old + np.arange(sensors)
            Q[noises, noises] = prior[noises] = R[:sensors]
            C[range(sensors), noises], R[:sensors] = 1, 0
        on_signal, on_known = np.split(at.law[..., :-1], [self.signals], axis=-1)
        on_states = on_signal @ (C[:sensors] if self.law.reads else np.eye(self._n, size))
        C[columns:], D[columns:, drive:] = on_states[0], on_known[0]
        for block in range(1, blocks):
            z = size - count * (blocks - block) + np.arange(count)
            A[z], B[z, drive:] = on_states[block], on_known[block]
            A[z, z], Q[z, z] = at.law[block, :, -1], at.dither.reshape(blocks, count)[block]
            C[columns + np.arange(count), z] = 1
        if self.law.set_point:
            A[z - count, z] = at.law[0, :, -1]
        return System(A, B, C, D, Q, R, prior, plant.varying)

    def signal(self, system: System, states: Array) -> Array:
        """From the states of this system, which may lack the loop."""
        if not self.law.reads:
            return states[:, : self._n]
        sensors = self._problem.sensors
        read, samples = states @ system.C[:sensors].T, self.data.y[:, :sensors]
        direct = self.data.u[:, : system.D.shape[1]] @ system.D[:sensors].T
        return np.where(np.isnan(samples), read, samples - direct)

    def regressors(self, signal: Array, poles: Array, k: int) -> Array:
        """What each gain of the k-th input multiplies in its command, block by block."""
        now = np.ascontiguousarray(np.hstack([signal, self.known]))
        fresh, size = np.repeat(self._begins[:, [k]], now.shape[1], axis=1), np.eye(now.shape[1])
        steady = np.clip(poles, -1, 1)  # the filter can hold a lag that would overflow here
        memories = (run_forward(pole * size, now, fresh, 0 * now) for pole in steady)
        return np.hstack([now, *(memory * self._remembered for memory in memories)])

    def metric(
        self, system: System, at: Parameters, states: Array, kappa: Array
    ) -> Callable[[Array], Array]:
        """The inverse of the information on the law, if the smoothed states were the true ones.
        `kappa` is the information of each command."""
        signal, blocks, inverses = self.signal(system, states), len(at.law), []
        for k, weights in enumerate(kappa.T):
            table = self.regressors(signal, at.law[1:, k, -1], k)
            inverses.append(np.linalg.pinv(table.T * weights @ table, hermitian=True))

        def solve(vector: Array) -> Array:
            slopes = vector.reshape(self.shape)
            steps = slopes / kappa.sum(axis=0)[:, None]
            for k, inverse in enumerate(inverses):
                steps[:, k, :-1] = (inverse @ slopes[:, k, :-1].ravel()).reshape(blocks, -1)
            return (steps * self.free).ravel()

        return solve

    def carried(self, at: Parameters) -> Parameters:
        """From a law with other memories. One that has no place left becomes the other kind."""
        blocks, noises = list(at.law), list(at.dither.reshape(len(at.law), -1))
        summing = [k for k in range(1, len(blocks)) if (blocks[k][:, -1] == 1).all()][:1]
        lagging = [k for k in range(1, len(blocks)) if k not in summing]
        if self.shape[0] == 2:
            summing, lagging = summing + lagging, lagging + summing
        law, dither = np.zeros(self.shape), np.tile(_FIRST_SHARE * noises[0], (self.shape[0], 1))
        law[-1, :, -1] = _FIRST_POLE
        for new, old in enumerate([[0], *[summing] * self.law.integral, *[lagging] * self.law.lag]):
            if old:
                law[new], dither[new] = blocks[old[0]], noises[old[0]]
        if self.law.set_point and not law[0, :, -1].any():  # it takes over the integral's noise
            dither[1], dither[2] = _FIRST_SHARE * dither[1], dither[1]
        return self._with(at, law, dither)

    def _with(self, at: Parameters, law: Array, dither: Array) -> Parameters:
        K, L = law[0, :, : self.signals], law[min(1, len(law) - 1), :, : self.signals]
        law[0, :, -1] = np.where(law[0, :, -1], law[0, :, -1], np.sum(K * L, 1) / np.sum(K * K, 1))
        law = np.where(self.free, law, 0)
        law[1:, :, -1] += ~self.free[1:, :, -1]
        return replace(at, law=np.nan_to_num(law), dither=np.maximum(dither.ravel(), at.floor))

    def regressed(self, at: Parameters, signal: Array) -> Parameters:
        """With a law that fits this signal."""
        law, dither = np.zeros(self.shape), np.zeros(self.shape[:2])
        law[1:, :, -1] = np.c_[[1.0] * self.law.integral + [_FIRST_POLE] * self.law.lag]
        for k, command in enumerate(self.commands.T):
            table = np.column_stack([self.regressors(signal, law[1:, k, -1], k), command])
            table = table[np.isfinite(table).all(axis=1)]
            gram = table[:, :-1].T @ table
            gains = np.linalg.lstsq(gram[:, :-1], gram[:, -1], rcond=1e-13)[0]
            law[:, k, :-1] = gains.reshape(len(law), -1)
            left = np.mean((table[:, -1] - table[:, :-1] @ gains) ** 2)
            dither[0, k], dither[1:, k] = left, _FIRST_SHARE * left
        return self._with(at, law, dither)
