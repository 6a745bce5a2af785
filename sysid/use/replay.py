"""A fitted model set up to be filtered on a log."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.common.policy import POLICY
from sysid.data.controller import Controller
from sysid.data.level_steps import steps_between, stretches_of
from sysid.data.log import Log, beyond_limits, by_run
from sysid.diagnostics.feedback import open_loop
from sysid.diagnostics.preprocessing import preprocessing
from sysid.estimate.censoring import SampleWeights
from sysid.estimate.likelihood import Likelihood
from sysid.kernel.system import System
from sysid.model.fitted import NEW_RUN
from sysid.model.modes import cut_at_long_gaps
from sysid.model.parameters import Parameters
from sysid.posing.posing import blanked
from sysid.posing.problem import Problem
from sysid.result.record import FitRecord
from sysid.use.matching import own_run

_LEAST_NOISE = 1e-12  # a variance in scaled units, so that an exact fit can be filtered
_SEEKING = (1e-2, 1e-4)  # disturbances that let a filter find a nonlinear plant's path


class Replay:
    """The runs must be `matched`. The samples that the fit left out of its own runs stay out, as
    `outliers` shows. So do those of a new run that were only filled in. Only the fit's own runs
    have its steps of level.

    Args:
        own: which of the fit's runs each one continues, where that does not show.
        planned: so many last rows of the log are its future, whose inputs no controller sets.
        level_steps: the rows of those steps, where the runs are parts of the fit's own.
        any_times: the systems will also be run on uneven rows.
        find_initial_states: of each new run, from its samples.
        use_stand_in: or else the inputs that it stands for are taken as given.
    """

    def __init__(
        self,
        fit: FitRecord,
        runs: Sequence[Log],
        own: Sequence[int] | None = None,
        *,
        planned: int = 0,
        level_steps: tuple[int, ...] | None = None,
        any_times: bool = False,
        find_initial_states: bool = True,
        use_stand_in: bool = True,
    ) -> None:
        self.fitted = fitted = fit.fitted
        same = [own_run(fit, run) for run in runs]
        own = same if own is None else own
        self.outliers = _outliers(fit, runs, same)
        if level_steps is None:
            level_steps = _level_steps(fit, runs, same)
        kept = blanked(runs, self.outliers | beyond_limits(runs))
        self.problem = fitted.posed(kept, level_steps=level_steps)
        self.plant = fitted.plant(self.problem, own, any_times=any_times)
        self.at, self.expected = self._parameters(expected=False), self._parameters(expected=True)

        filterable = cut_at_long_gaps(self.problem, fit.model.A)
        if planned:
            filterable = _with_future(filterable, self.problem, planned)
        self.likelihood = Likelihood(filterable, self.plant)
        if find_initial_states and fitted.estimates_initial_states and NEW_RUN in own:
            self._find_initial_states(np.equal(own, NEW_RUN))
        if weights := SampleWeights.of(blanked(runs, self.outliers), fit.settings):
            weighed = weights.weighed(self.likelihood, self.at, fitted.scaling)
            self.likelihood = Likelihood(weighed, self.plant)
        if fit.controller and (use_stand_in or not fit.controller.stand_in):
            self._close_the_loop(fit.controller)

    def reading_matrix(self, system: System) -> Array:
        """The sensors' rows of C. The noise that a controller reads is a state, but no part of
        what a sensor measures."""
        sensed = self.likelihood.sensing.data.fresh.shape[1]
        return np.asarray(system.C[: self.problem.sensors] * (np.arange(len(system.A)) < sensed))

    def _parameters(self, *, expected: bool) -> Parameters:
        at = self.fitted.parameters(self.plant, expected=expected, least=_LEAST_NOISE)
        # A new run's level is its own affair.
        wander, sensors = at.wander.copy(), self.problem.sensors
        wander[:sensors] = np.maximum(wander[:sensors], self.plant.prior.max())
        return replace(at, wander=wander)

    def _find_initial_states(self, new: Mask) -> None:
        """As the means of their priors, which is where an extended filter first linearises."""
        for noise in _SEEKING:
            states = self.likelihood.smooth(replace(self.at, q=self.at.q + noise)).states
            initial = states[self.problem.first, : self.fitted.n]
            self.plant.begin_at(np.where(new[:, None], initial, np.nan))
            self.likelihood = Likelihood(self.likelihood.problem, self.plant)

    def _close_the_loop(self, controller: Controller) -> None:
        """If the same controller ran this log, its inputs tell of the states here too."""
        gains, variances = controller.scaled(*self.fitted.frames)
        closed = Likelihood(replace(self.likelihood.problem, law=controller._law), self.plant)
        at = replace(self.at, law=gains, dither=variances + _LEAST_NOISE)
        size = np.sqrt(np.nanmean(np.append(closed.command_residuals(at), 1) ** 2))
        obeyed = abs(np.log(size)) < np.log(POLICY.controller_variance_ratio) / 2
        if obeyed and controller.stand_in:
            # It leaves much unexplained, and so may leave no more of a test signal.
            of_inputs = 2 * (closed.value(at) - self.likelihood.value(self.at))
            obeyed = of_inputs < open_loop(closed.problem, controller._law.inputs).bic
        if obeyed:
            self.likelihood, self.at = closed, at
            self.expected = replace(self.expected, law=at.law, dither=at.dither)


def _with_future(cut: Problem, whole: Problem, planned: int) -> Problem:
    """An unstable model's run is cut at long gaps, but what follows its last sample is not one."""
    before_last_sample = np.cumsum(whole.sampled) < whole.sampled.sum()
    linked = np.where(before_last_sample, cut.linked, whole.linked)
    first_planned = int(whole.log_rows.at_logged_rows(whole.row)[-planned])
    return replace(cut, linked=linked, planned_from=first_planned)


def _level_steps(fit: FitRecord, runs: Sequence[Log], same: Sequence[int]) -> tuple[int, ...]:
    of_fitted_runs = stretches_of(fit.settings, fit.logs)
    return steps_between(
        np.zeros(len(run.states), np.intp) if number == NEW_RUN else of_fitted_runs[number]
        for run, number in zip(runs, same, strict=True)
    )


def _outliers(fit: FitRecord, runs: Sequence[Log], same: Sequence[int]) -> Mask:
    of_fitted_runs = by_run(fit.logs, fit.outliers)
    new = [run for run, number in zip(runs, same, strict=True) if number == NEW_RUN]
    redundant = preprocessing(new, fit.settings, may_add=False).redundant if new else None
    of_new_runs = iter(() if redundant is None else by_run(new, redundant))
    return np.vstack(
        [next(of_new_runs) if number == NEW_RUN else of_fitted_runs[number] for number in same]
    )
