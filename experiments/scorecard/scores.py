"""A fit against the truth that was simulated."""

import numpy as np

import sysid

NORMAL_95 = 1.96
STEP_ROWS = 60


def interval_scores(truth, low, high, scale=1.0):
    truth, low, high = np.asarray(truth), np.asarray(low), np.asarray(high)
    return {"covered, %": (low <= truth) & (truth <= high), "width": (high - low) / scale}


def band_scores(truth, value, stderr):
    """Of estimates and their standard errors."""
    reach = NORMAL_95 * stderr
    return {"error": rms(value - truth), **interval_scores(truth, value - reach, value + reach)}


def entry_scores(fit, truth):
    """Of the entries of A and B that were estimated."""
    value = np.hstack([fit.model.A, fit.model.B])
    stderr = np.hstack([fit.stderr.A, fit.stderr.B])
    free = stderr != 0
    scores = band_scores(np.hstack([truth.A, truth.B])[free], value[free], stderr[free])
    return scores | {"error": sysid.model_error(fit.model, truth), "success, %": fit.status.success}


def response_scores(fit, truth):
    """Of the step response and the gains, which no choice of basis moves."""
    gains, table = truth.gains.ravel(), fit.gain_intervals()
    return {
        "error": response_error(fit.model, truth),
        **interval_scores(gains, table["low"], table["high"], rms(gains)),
        "success, %": fit.status.success,
    }


def parameter_scores(fit, truth):
    """Of physical parameters, each relative to its true size."""
    table, values = fit.parameters.loc[list(truth)], np.array(list(truth.values()))
    return {
        "error": rms(table["value"].to_numpy() / values - 1),
        **interval_scores(values, table["low"], table["high"], np.abs(values)),
        "success, %": fit.status.success,
    }


def response_error(model, truth):
    wanted = step_responses(truth)
    return rms(step_responses(model) - wanted) / rms(wanted)


def step_responses(model):
    """By input, row and sensor. Each step comes after the first row."""
    rest, still = np.zeros(len(model.A)), np.zeros((STEP_ROWS, model.B.shape[1]))
    responses = []
    for k in range(model.B.shape[1]):
        step = still.copy()
        step[1:, k] = 1.0
        responses.append(model.outputs(step, rest) - model.outputs(still, rest))
    return np.array(responses)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
