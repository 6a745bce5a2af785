"""The estimators that a sweep compares. Each sees the thinned log and nothing else."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from sysid.common.checks import Array
from sysid.data.log import Log
from sysid.data.model import Model
from sysid.data.settings import Settings
from sysid.estimation.starts.regression import interpolated, regress
from sysid.fitting.fit import Fit
from sysid.fitting.identify import identify_with
from sysid.posing.posing import pose
from sysid.posing.scaling import Scaling
from sysid.studies.cases import lqr_case


@dataclass(frozen=True, eq=False)
class Answer:
    model: Model
    states: Array  # the method's own estimate at every step
    status: str
    rounds: int = 0
    reason: str = ""
    seconds: float = 0.0

    @classmethod
    def of(cls, fit: Fit) -> "Answer":
        reason = "" if fit.status.success else " ".join(fit.warnings) or fit.status.meaning
        return cls(fit.model, fit.states, fit.status.value, fit.history.sizes["round"], reason)


def _default(runs: Sequence[Log], settings: Settings) -> Answer:
    return Answer.of(identify_with(runs, settings))


def _rounds(runs: Sequence[Log], settings: Settings) -> Answer:
    return Answer.of(identify_with(runs, replace(settings, refine=False)))


def _refinement(runs: Sequence[Log], settings: Settings) -> Answer:
    n, m = runs[0].states.shape[1], runs[0].inputs.shape[1]
    return Answer.of(identify_with(runs, settings, start=Model(np.eye(n), np.zeros((n, m)))))


def _interpolation(runs: Sequence[Log], settings: Settings) -> Answer:
    """One regression: nothing converges, and nothing tests the model against the samples."""
    problem = pose(runs, settings)
    scaling = Scaling.of(problem)
    problem = scaling.apply(problem)
    states = interpolated(problem)
    theta = scaling.unscale_theta(regress(problem, states))
    n, m = problem.n, problem.m
    model = Model(theta[:, :n], theta[:, n : n + m], theta[:, -1] if problem.offset else None)
    return Answer(model, scaling.unscale_states(states), "unchecked")


METHODS: dict[str, Callable[[Sequence[Log], Settings], Answer]] = {
    "default": _default,
    "rounds": _rounds,
    "refinement": _refinement,
    "interpolation": _interpolation,
}


def estimate(method: str, runs: Sequence[Log], settings: Settings) -> Answer:
    """Timed by this thread's processor time, which other work on the machine hardly changes."""
    _warm_up()
    began = time.thread_time()
    answer = METHODS[method](runs, settings)
    return replace(answer, seconds=time.thread_time() - began)


@cache
def _warm_up() -> None:
    """Load the compiled loops, so that a worker's first cell is not charged for them."""
    _default([lqr_case(n=2, m=1, steps=41, every=2, sensor_noise=0.01).log], Settings())
