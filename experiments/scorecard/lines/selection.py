"""Finding the model structure, and adding nothing that the plant lacks."""

import numpy as np

import sysid
from experiments.benchmark.field import field_case
from experiments.benchmark.loops import OPEN_INPUTS, open_case
from experiments.scorecard.registry import line
from experiments.scorecard.scores import response_error, response_scores

EFFECTS = ("direct", "delay", "baselines", "drift", "hidden")


def additions(fit):
    """What the fit has beyond x[t+1] = A x[t] + B u[t] + offset."""
    model = fit.model
    has = {
        "direct": model.D.any(),
        "delay": model.delay.any(),
        "baselines": fit.settings.baselines,
        "drift": fit.settings.drift,
        "hidden": len(model.A) > len(model.C),
        "controller": fit.controller is not None,
    }
    return {name for name, present in has.items() if present}


@line(cases=30)
def auto(seed, clock):
    """One of feedthrough, delay, baselines, drift and a hidden state is to be found."""
    effect = EFFECTS[seed % len(EFFECTS)]
    case = field_case(None, seed, hidden=1) if effect == "hidden" else field_case(effect, seed)
    with clock:
        fit = sysid.identify(case.logs, auto=True, progress=False)
    added = additions(fit)
    verdict = {"found, %": effect in added, "false, %": bool(added - {effect})}
    return response_scores(fit, case.truth) | verdict


@line(cases=36)
def false_additions(seed, clock):
    """`auto` on plain open-loop logs, under six kinds of input."""
    case = open_case(OPEN_INPUTS[seed // 3 % len(OPEN_INPUTS)], seed)
    with clock:
        fit = sysid.identify(case.log, auto=True, progress=False)
    return {
        "error": response_error(fit.model, case.truth),
        "false, %": bool(additions(fit)),
        "false in 1,000": fit.outliers[np.isfinite(case.log.states)],
    }


@line(cases=60)
def false_warnings(seed, clock):
    """Plain logs of the stated structure, which call for no warning."""
    case = field_case(None, seed)
    with clock:
        fit = sysid.identify(case.logs, auto=False)
    return {"false, %": bool(fit.warnings)}
