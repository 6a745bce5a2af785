"""The Cramér–Rao bound: the least error that an unbiased estimate from these samples can expect.

The information is that of the estimator's own likelihood, taken at the true system, with the noises
and each run's first state unknown too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.data.controller import Controller
from sysid.data.log import Log, censored
from sysid.data.model import Model, joint_matrix
from sysid.data.parts import Noise
from sysid.data.settings import Settings
from sysid.estimate.likelihood import Likelihood
from sysid.fitting.fit import Fit
from sysid.model.modes import cut_at_long_gaps
from sysid.model.parameters import CLEAN, Parameters
from sysid.model.plant import Entries
from sysid.posing.posing import pose
from sysid.studies.cases import Case
from sysid.studies.distances import Distance, levels_and_spreads

_WIDE = 10  # times the first states' own squares: a prior that leaves them to the samples
_SINGULAR = 1e-13  # information, relative to that of each entry alone, that is only rounding


@dataclass(frozen=True, eq=False)
class Truth:
    """A system, and what a fit must find of its matrix [A B offset; C D sensor_offset]."""

    model: Model
    noise: Noise
    free: Mask
    ties: Array | None = None  # if the free entries cannot each move alone, the changes that can
    controller: Controller | None = None

    @classmethod
    def of(cls, fit: Fit) -> "Truth":
        """However a fit's parameters shape its matrix, its covariance spans the changes that they
        can make."""
        shape, covariance = joint_matrix(fit.model).shape, fit._joint_covariance
        entries = np.flatnonzero(covariance.diagonal() > 0)
        free = np.isin(np.arange(np.prod(shape)), entries).reshape(shape)
        noise = Noise(fit.process_covariance, fit.sensor_variance, fit._expected.wander)
        undetermined = np.isinf(covariance.diagonal()[entries])
        if (rank := fit.unknowns + undetermined.sum()) >= len(entries):
            return cls(fit.model, noise, free, None, fit.controller)
        size = np.where(undetermined, 1, np.sqrt(covariance.diagonal()[entries]))
        correlation = covariance[np.ix_(entries, entries)] / np.outer(size, size)
        correlation[undetermined] = correlation[:, undetermined] = 0
        np.fill_diagonal(correlation, 1)
        ties = np.zeros((rank, *shape))
        ties[:, free] = np.linalg.eigh(correlation)[1][:, ::-1][:, :rank].T * size
        return cls(fit.model, noise, free, ties, fit.controller)

    @property
    def unknowns(self) -> int:
        return int(self.free.sum()) if self.ties is None else len(self.ties)


def least_error(
    truth: Truth, cases: Sequence[Case], settings: Settings, distance: Distance
) -> float:
    """With each norm of `distance` at its RMS. It is infinite if the samples do not determine the
    model, and otherwise zero if there is no noise."""
    units = _Units(truth, cases)
    sensing = Settings(
        **{name: getattr(settings, name) for name in ("delay", "average", "baselines", "drift")},
        law=truth.controller._law if truth.controller else None,
    )
    problem = pose([units.scaled_log(case.log) for case in cases], sensing)
    if problem.trimmed().equations < truth.unknowns:
        return np.inf
    at = units.parameters(truth)
    if at.level < CLEAN**2 or not truth.unknowns:
        return 0.0

    ties = None if truth.ties is None else units.scaled_changes(truth.ties)
    moving = truth.free if ties is None else np.asarray(ties.any(axis=0))
    first_states = np.array([units.scaled_states(case.states[0]) for case in cases])
    plant = Entries(at.theta, moving, _WIDE * np.maximum(np.mean(first_states**2, axis=0), 1))
    likelihood = Likelihood(cut_at_long_gaps(problem, truth.model.A).trimmed(), plant)
    with np.errstate(all="ignore"):  # an unstable filter may overflow, and then knows nothing
        information = likelihood.derivatives(at).information_on(np.flatnonzero(moving))
    if ties is None:
        axes, singular = _error_axes(information)
    else:
        basis = np.linalg.qr(ties[:, moving].T)[0]
        axes, singular = _error_axes(basis.T @ information @ basis)
        axes = axes @ basis.T
    changes = np.zeros((len(axes), *moving.shape))
    changes[:, moving] = axes
    squares = distance.squares(changes * units.of_entries)
    # A direction with no information is harmless if it only redefines the hidden states.
    if singular.all() or squares[:, singular].sum() > squares[:, ~singular].sum():
        return np.inf
    return float(np.sqrt(squares.sum(axis=1)).sum())


def _error_axes(information: Array) -> tuple[Array, Mask]:
    """Rows whose Gram matrix is the inverse, and those of them that only rounding limits."""
    unit = np.maximum(information.diagonal(), np.finfo(float).tiny) ** -0.5
    unit[information.diagonal() <= 0] = 1
    values, vectors = np.linalg.eigh(information * np.outer(unit, unit))
    return (vectors / np.sqrt(np.maximum(values, _SINGULAR))).T * unit, values < _SINGULAR


class _Units:
    """Those in which every channel is of order 1. Only free offsets can absorb a shift."""

    def __init__(self, truth: Truth, cases: Sequence[Case]) -> None:
        model = truth.model
        centred = bool(truth.free[: len(model.A), -1].all())
        (self._x0, self._x), (self._u0, self._u), (_, self._y) = (
            levels_and_spreads(np.vstack(series), centred=centred)
            for series in (
                [case.states for case in cases],
                [case.log.inputs for case in cases],
                [case.states @ model.C.T + case.log.inputs @ model.D.T for case in cases],
            )
        )
        self._y0 = model.C @ self._x0 + model.D @ self._u0 + model.sensor_offset
        self.of_entries = np.r_[self._x, self._y][:, None] / np.r_[self._x, self._u, 1]

    def scaled_states(self, states: Array) -> Array:
        return (states - self._x0) / self._x

    def scaled_log(self, log: Log) -> Log:
        samples, sides = censored(log)
        return replace(
            log,
            states=(samples - self._y0) / self._y,
            inputs=(log.inputs - self._u0) / self._u,
            accuracy=None if log.accuracy is None else log.accuracy / self._y,
            limits={},
            beyond=sides if sides.any() else None,
        )

    def scaled_changes(self, changes: Array) -> Array:
        changes = changes.copy()
        changes[..., -1] += changes[..., :-1] @ np.r_[self._x0, self._u0]
        return changes / self.of_entries

    def parameters(self, truth: Truth) -> Parameters:
        matrix, noise = joint_matrix(truth.model), truth.noise
        matrix[:, -1] -= np.r_[self._x0, self._y0]
        Q, wander = noise.process / np.outer(self._x, self._x), noise.wander / self._y**2
        independent = Parameters(
            self.scaled_changes(matrix), noise.sensors / self._y**2, Q.diagonal(), wander.ravel()
        )
        if controller := truth.controller:
            signal = (self._y0, self._y) if controller._law.reads else (self._x0, self._x)
            law, dither = controller.scaled(signal, (self._u0, self._u))
            independent = replace(independent, law=law, dither=dither)
        if not np.triu(Q, 1).any():
            return independent
        return independent.with_covariance(Q + independent.floor * np.eye(len(Q)))
