"""Thinly observed systems: what each kind of start adds."""

import numpy as np

import sysid
from experiments.benchmark import peers
from experiments.benchmark.measure import timed
from sysid.data.settings import Settings
from sysid.estimate.starts.origins import STARTS
from sysid.fitting.pipeline import identify_with

FIRST_SEED = 5000  # the estimator was developed on other seeds
KINDS = {
    "every 8": {"every": 8},
    "10% of rows": {"ratio": 0.1},
    "81 steps": {"steps": 81},
    "m=1": {"m": 1},
    "every 12": {"every": 12, "steps": 397},
}
RECIPES = {"Gauss–Newton by shooting, from A=I": None, "default": set(STARTS)}
ABLATIONS = {
    f"all starts but {kind!r}": set(STARTS) - {kind}
    for kind in STARTS
    if kind != "impulse"  # which only large models use
}


def _trial(kind, seed, noise):
    """A log, its truth, and the error that counts as recovery."""
    case = sysid.lqr_case(**{"n": 8, "m": 7, "steps": 401, "seed": seed} | KINDS[kind])
    if not noise:
        return case.log, case.truth, 1e-6
    jitter = np.random.default_rng(seed).standard_normal(case.states.shape)
    log = sysid.Log(case.log.states + noise * case.states.std(axis=0) * jitter, case.log.inputs)
    reachable = sysid.model_error(sysid.identify(log, start=case.truth).model, case.truth)
    return log, case.truth, 1.5 * reachable


def _table(noise, count, recipes):
    seeds = range(FIRST_SEED, FIRST_SEED + count)
    trials = [(kind, *_trial(kind, seed, noise)) for kind in KINDS for seed in seeds]
    for name, starts in recipes.items():
        recovered, times, false_exact = dict.fromkeys(KINDS, 0), [], 0
        for kind, log, truth, enough in trials:
            if starts is None:
                (model, seconds), exact = timed(peers.gauss_newton, log), False
            else:
                fit, seconds = timed(identify_with, [log], Settings(), origins=starts)
                model, exact = fit.model, fit.status == "exact"
            right = sysid.model_error(model, truth) <= enough
            recovered[kind] += right
            false_exact += exact and not right
            times.append(seconds)
        yield {
            "method": name,
            **recovered,
            f"of {len(trials)}": sum(recovered.values()),
            "wrongly exact": false_exact,
            "median s": np.median(times),
            "longest s": max(times),
        }


def clean():
    return _table(0.0, 20, RECIPES)


def noisy():
    return _table(0.01, 10, RECIPES)


def ablation():
    return _table(0.0, 20, ABLATIONS)
