"""A fit's own plant, rebuilt from what its file holds: as a flow, or as its tangent anywhere."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sysid.common.checks import Array
from sysid.common.errors import InputError
from sysid.data.equations.binding import Binding
from sysid.data.log import Log
from sysid.data.model import Model
from sysid.data.settings import Settings
from sysid.estimate.likelihood import Likelihood
from sysid.kernel.simulation import readings, simulate
from sysid.kernel.system import System
from sysid.model.linearisation import Tangent, middle
from sysid.model.parameters import Parameters
from sysid.model.plant import Plant
from sysid.model.program import Frame, Timeline, carrying, matrix_program, written_program
from sysid.posing.posing import delays, pose
from sysid.posing.problem import Problem
from sysid.posing.scaling import level_and_spread
from sysid.result.record import FitRecord, own_states
from sysid.use.rows import named_row


class FittedFlow(Plant):
    """θ is a change of the fit's parameters, or else of its matrices in continuous time. `own`
    says which of the fit's runs each one is, or −1. The frame is for the samples' own level."""

    flows = True

    def __init__(
        self,
        fit: FitRecord,
        runs: Sequence[Log],
        own: Sequence[int],
        problem: Problem,
        frame: Frame,
        prior: Array,
    ) -> None:
        assert fit._estimates
        self._fit, self._own, self._drive, self.prior = fit, own, problem.drive.shape[1], prior
        n = len(prior)
        sensors = problem.sensors
        acting = delays(fit.settings, fit.model.input_names)
        self.timeline = Timeline.of(runs)
        self._C = np.zeros((sensors, n))
        self.pinned = np.zeros(n, bool)
        self.lower = self.upper = np.zeros(
            len(fit._estimates.names) if fit.settings.equations else fit._estimates.written.size
        )
        self._frame, self._binding = frame, binding_of(fit)
        if not (binding := self._binding):
            self.computed = range(sensors)
            self._program = matrix_program(n, sensors, frame, problem.guessed, acting, True)
            return
        self.read = [binding.sensors.index(name) for name in binding.measured]
        self.computed = [k for k in range(sensors) if k not in self.read]
        self._C[self.read, range(len(self.read))] = 1
        self.pinned = np.isin(binding.states, binding.initial)
        self._program = written_program(binding, frame, problem.guessed, acting)
        fitted, count = run_values(fit), len(binding.parameters)
        usual = np.append(np.median(fitted[:, : count + n], axis=0), np.full(len(acting), np.nan))
        self.values = np.array([fitted[run] if run >= 0 else usual for run in own])
        self.initial = self.values[:, count : count + n]

    def system(self, theta: Array, Q: Array, R: Array) -> System:
        flow = self._program.flow(
            self._moved(theta), self.pinned, self.timeline, (Q.trace() + R.sum()) / len(Q)
        )
        return carrying(flow, self._C, self._drive, Q, R, self.prior)

    def _moved(self, change: Array) -> Array:
        found = self._fit._estimates
        assert found
        if self._binding:
            moved = [moved_values(self._binding, found.names, change, run) for run in self._own]
            return self.values + np.array(moved)
        (centre, unit), n = self._frame, len(self.prior)
        M, rows = found.written + change.reshape(found.written.shape), len(found.written)
        M[:, -1] += M[:, :-1] @ np.delete(centre, np.s_[n:rows])
        M[n:, -1] -= centre[n:rows]
        M[:n] *= self._fit.model.dt
        M *= np.append(np.delete(unit, np.s_[n:rows]), 1) / unit[:rows, None]
        return np.tile(M.ravel(), (len(self._own), 1))


def free_run(fit: FitRecord, run: Log, begin: Array | None) -> Array:
    """The sensors of the first run's plant, from these states or else as that run began."""
    n, problem = own_states(fit), pose([run], Settings(stepped=True))
    centre = np.zeros(n + problem.sensors + problem.m)
    sizes = [level_and_spread(x, False)[1] for x in np.nan_to_num(fit.states[:, :n]).T]
    plant = FittedFlow(
        fit, [run], [0], problem, Frame(centre, np.append(sizes, 1 + centre[n:])), np.ones(n)
    )
    if fit.settings.equations and not np.array_equal(run.inputs[0], fit.logs[0].inputs[0]):
        plant.values[:, plant.values.shape[1] - problem.m :] = np.nan
    likelihood = Likelihood(problem, plant)
    system = likelihood.system(Parameters(plant.lower, np.zeros(problem.sensors), np.zeros(n)))
    first = (
        None
        if begin is None
        else np.pad(begin / sizes, (0, len(system.A) - n)) * np.ones((len(run.states), 1))
    )
    states = simulate(system, likelihood.data, first)
    states[:, :n] *= sizes
    return readings(system, likelihood.data, states) + level_of(fit)


def binding_of(fit: FitRecord) -> Binding | None:
    equations = fit.settings.equations
    return Binding(equations, fit.logs[0]) if equations else None


def run_values(fit: FitRecord) -> Array:
    """A row for each run, as the program of its equations takes them."""
    assert fit._estimates
    if fit._estimates.by_run is not None:
        return fit._estimates.by_run
    initial = fit.states[Timeline.of(fit.logs).begins[:-1]]
    others = np.append(fit._estimates.table[:, 0], np.full(len(fit.model.input_names), np.nan))
    count = len(fit._estimates.names)
    return np.array([np.insert(others, count, first) for first in initial])


def longest_lags(fit: FitRecord) -> Array:
    """In steps, of each input's dead times in the equations, beside its delay."""
    if not (binding := binding_of(fit)):
        return np.zeros(len(fit.model.input_names))
    return np.max([binding.longest_lags(row) for row in run_values(fit)], axis=0)


def moved_values(binding: Binding, names: Sequence[str], change: Array, run: int) -> Array:
    """What a change of the named parameters adds to that run's row."""
    by_name = dict(zip(names, change, strict=True))
    moved = [by_name.get(name, by_name.get(f"{name}[{run}]", 0.0)) for name in binding.parameters]
    return np.pad(moved, (0, len(binding.states) + len(binding.inputs)))


def level_of(fit: FitRecord) -> Array:
    """The mean of baselines and drift, which the model holds and equations do not."""
    if not (fit.settings.equations and fit._estimates):
        return 0 * fit.model.sensor_offset
    return fit.model.sensor_offset - fit._estimates.written[own_states(fit) :, -1]


def tangent_of(fit: FitRecord, states: Any = None, inputs: Any = None) -> Tangent | None:
    """What is not given is at the log's mean. None for a free model."""
    model, n, binding = fit.model, own_states(fit), binding_of(fit)
    point = middle(fit.states[:, :n], Timeline.of(fit.logs), model.dt)
    spellings = (binding.states, binding.inputs) if binding else ((), ())
    point[:n] = named_row("states", states, model.state_names[:n], point[:n], spellings[0])
    point[n:-1] = named_row("inputs", inputs, model.input_names, point[n:-1], spellings[1])
    acting = delays(fit.settings, model.input_names)
    return Tangent(binding, acting, point, run_values(fit)[0]) if binding else None


def linearised(fit: FitRecord, states: Any, inputs: Any) -> Model:
    tangent = tangent_of(fit, states, inputs)
    if not tangent or (tangent.binding.linear and not tangent.binding.timed):
        return fit.model
    if not np.isfinite(joint := tangent.stepped(run_values(fit)[0])).all():
        raise InputError(
            "The equations have no finite slope at that point. Choose one inside the domain of "
            "their functions."
        )
    joint[-len(fit.model.C) :, -1] += level_of(fit)
    return tangent.model(joint)
