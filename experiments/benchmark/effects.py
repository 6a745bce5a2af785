"""Synthetic plants with one effect each: stating it, finding it, and naming it as a cause."""

import re
from unittest import mock

import numpy as np

import sysid
from experiments.benchmark.field import EFFECTS, field_case, seasonal_log
from experiments.benchmark.measure import timed
from sysid.select import diagnosis

FIRST_SEED = 31000  # the estimator was developed on other seeds
FINDABLE = ("direct", "delay", "baselines", "drift", None)


def stated(count=50, first=FIRST_SEED):
    for effect in EFFECTS:
        errors = []
        for case in (field_case(effect, seed) for seed in range(first, first + count)):
            fits = (
                sysid.identify(case.logs, auto=False, **case.options),
                sysid.identify(case.twin, auto=False),
            )
            errors.append([sysid.model_error(fit.model, case.truth) for fit in fits])
        with_option, without_effect = np.transpose(errors)
        yield {
            "effect": effect,
            "median error": np.median(with_option),
            "without the effect": np.median(without_effect),
            "ratio": np.median(with_option) / np.median(without_effect),
            f"within twice, of {count}": int(np.sum(with_option <= 2 * without_effect)),
        }


def _form(fit):
    settings = fit.settings
    names = ("hidden", "direct", "delay", "baselines", "drift")
    return {name: value for name in names if (value := getattr(settings, name))}


def found(count=50, first=FIRST_SEED):
    for effect in FINDABLE:
        has, only, seconds = 0, 0, []
        for case in (field_case(effect, seed) for seed in range(first, first + count)):
            fit, taken = timed(sysid.identify, case.logs, auto=True, progress=False)
            has += all(_form(fit).get(name) == value for name, value in case.options.items())
            only += _form(fit) == case.options and fit.settings.noise == "both"
            seconds.append(taken)
        yield {
            "effect": effect or "none",
            f"found, of {count}": has if effect else "",
            "and nothing else added": only,
            "median s": np.median(seconds),
        }


def false_delays(count=40, first=FIRST_SEED):
    for fault in (None, "disturbance", "bend"):
        logs = [seasonal_log(seed, fault) for seed in range(first, first + count)]
        yield {"not in the model": fault or "nothing"} | {
            f"{name}, of {count}": sum(
                bool(sysid.identify(log, **options).model.delay.any()) for log in logs
            )
            for name, options in (("auto", {"auto": True}), ("delay alone", {"delay": "auto"}))
        }


def advice(fit):
    """The keywords that a warning says the log supports."""
    said = re.search(r"The log supports .*?: fit with (.*?) \(--", " ".join(fit.warnings))
    return eval(f"dict({said[1]})") if said else {}


def named(count=50, first=FIRST_SEED):
    causes = diagnosis.diagnose
    for effect in (*FINDABLE[:-1], "hidden", None):
        right, warned, total, spent = 0, 0, 0.0, []

        def clocked(*args, spent=spent):
            result, taken = timed(causes, *args)
            spent.append(taken)
            return result

        for seed in range(first, first + count):
            case = field_case(effect, seed, hidden=int(effect == "hidden"))
            with mock.patch.object(diagnosis, "diagnose", clocked):
                fit, taken = timed(sysid.identify, case.logs, auto=False)
            right += advice(fit) == ({"hidden": 1} if effect == "hidden" else case.options)
            warned, total = warned + bool(fit.warnings), total + taken
        yield {
            "cause": effect or "none",
            f"warned, of {count}": warned,
            "right advice": right if effect else "",
            "time added": sum(spent) / (total - sum(spent)),
        }
