"""The estimators that a sweep compares. Each sees the thinned log and nothing else."""

import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from sysid.common.checks import Array
from sysid.common.errors import InputError
from sysid.data.lags import Spans
from sysid.data.log import Log
from sysid.data.model import Model
from sysid.data.parts import Noise
from sysid.data.settings import Settings
from sysid.estimate.starts.regression import interpolated, regress
from sysid.fitting.pipeline import identify_with
from sysid.model.fitted import FittedModel
from sysid.model.fitted_matrices import known_model
from sysid.posing.feedthrough import as_inputs, feedthrough_part, unfold
from sysid.posing.posing import pose
from sysid.posing.rows import delays
from sysid.posing.scaling import Scaling
from sysid.select.stepwise import Unresolved
from sysid.studies.cases import lqr_case


@dataclass(frozen=True)
class Request:
    """What every method is asked for."""

    settings: Settings
    sought_delays: Spans = field(default_factory=dict)  # which each fit finds for itself
    uneven: bool = False  # whether the logs have rows off the grid


@dataclass(frozen=True, eq=False)
class Answer:
    fitted: FittedModel  # with the delays that were found
    states: Array  # the method's own estimate at every step
    levels: Array  # and that of what baselines and drift add to each sensor
    status: str
    rounds: int = 0
    reason: str = ""
    seconds: float = 0.0


def _default(runs: Sequence[Log], request: Request, start: Model | None = None) -> Answer:
    unresolved = Unresolved(delays=request.sought_delays)
    # A fit's own settings hold the hidden states that its equations imply.
    settings = (
        replace(request.settings, hidden=0) if request.settings.equations else request.settings
    )
    fit = identify_with(runs, settings, unresolved=unresolved, start=start)
    reason = "" if fit.status.success else " ".join(fit.warnings) or fit.status.meaning
    rounds = fit.history.sizes["round"]
    return Answer(fit.fitted, fit.states, fit.levels, fit.status.value, rounds, reason)


def _rounds(runs: Sequence[Log], request: Request) -> Answer:
    return _default(
        runs, replace(request, settings=replace(request.settings, refine=False, feedback=None))
    )


def _refinement(runs: Sequence[Log], request: Request) -> Answer:
    n, m = runs[0].states.shape[1], runs[0].inputs.shape[1]
    refining = replace(request, settings=replace(request.settings, refine=True))
    return _default(runs, refining, Model(np.eye(n), np.zeros((n, m)), dt=runs[0].dt))


def _interpolation(runs: Sequence[Log], request: Request) -> Answer:
    """One regression: nothing converges, and nothing tests the model against the samples."""
    problem = pose(runs, request.settings)
    scaling = Scaling.of(problem)
    scaled = as_inputs(scaling.apply(problem))
    lines, used = interpolated(scaled), ~problem.lead_in
    theta = unfold(problem, scaling.unscale_theta(regress(scaled.rows(used), lines[used])))
    model = Model(
        theta[:, : problem.n],
        theta[:, problem.of_B],
        theta[:, -1] if problem.offset else None,
        runs[0].dt,
        D=theta[:, problem.of_D] if problem.direct else None,
        delay=delays(request.settings, runs[0].input_names),
    )
    states = scaling.unscale_states(lines) - feedthrough_part(problem, theta)
    no_noise = Noise(0 * model.A, np.zeros(problem.n), np.empty((0, problem.n)))
    fitted = known_model(model, no_noise, runs, states, request.settings)
    return Answer(fitted, states, np.zeros_like(states), "unchecked")


METHODS: dict[str, Callable[[Sequence[Log], Request], Answer]] = {
    "default": _default,
    "rounds": _rounds,
    "refinement": _refinement,
    "interpolation": _interpolation,
}
_BEYOND = {  # the models that a method has no place or no start for
    "rounds": ("equations", "uneven times", "average", "baselines", "drift", "level_steps"),
    "refinement": ("equations", "hidden"),
    "interpolation": (
        "equations",
        "uneven times",
        "hidden",
        "average",
        "baselines",
        "drift",
        "level_steps",
        "delay='auto'",
    ),
}


def check_methods(methods: Collection[str], request: Request) -> None:
    asked = vars(request.settings) | {
        "delay='auto'": request.sought_delays,
        "uneven times": request.uneven,
    }
    for method in methods:
        for option in filter(asked.get, _BEYOND.get(method, ())):
            raise InputError(
                f"The method {method!r} cannot fit a model with {option}. Drop one of them; the "
                "method 'default' fits every one."
            )


def estimate(method: str, runs: Sequence[Log], request: Request) -> Answer:
    """Timed by this thread's processor time, which other work on the machine hardly changes."""
    _warm_up()
    began = time.thread_time()
    answer = METHODS[method](runs, request)
    return replace(answer, seconds=time.thread_time() - began)


@cache
def _warm_up() -> None:
    """Load the compiled loops, so that a worker's first cell is not charged for them."""
    _default([lqr_case(n=2, m=1, steps=41, every=2, sensor_noise=0.01).log], Request(Settings()))
