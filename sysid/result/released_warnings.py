"""The codes of the warnings in fit files that were saved before warnings had codes.

These patterns are the wording of those releases, so they must not follow today's.
"""

import re

# A diagnosis begins with the tests that failed, and goes on to the cause.
_SYMPTOM = r"(The residuals of|The model misses something).* "

# The first that matches the beginning of the text gives its code.
_PATTERNS = {
    "active_bound": r"A bound holds ",
    "aliasing": r"The samples of .* are each a multiple of ",
    "ambiguous_delay": r"The log has two inputs, so delay=",
    "ambiguous_parameters": r"Other values fit as well: ",
    "barely_enough_samples": r"There are only \d+ equations ",
    "clipped_sensor": r"A sensor clipped ",
    "coarse_sensors": r"The sensors' coarse steps ",
    "collinear_inputs": r"Inputs .* are collinear: ",
    "coloured_noise": r"The residuals are not white\. A richer form ",
    "confounded_baseline": r"With one run, the log cannot tell a baseline ",
    "confounded_delays": r"The log cannot tell late inputs from late sensors",
    "confounded_input": r"Input .* moves only (along a line|between runs)",
    "constant_input": r"Input .* is constant, ",
    "cut_short": r"The search was cut short",
    "delay_at_limit": r"The delay of .* came out at the end of its range",
    "faulty_sensor": _SYMPTOM + r"The sensor .* looks faulty",
    "feedthrough_under_feedback": r"The inputs answer earlier samples",
    "flat_likelihood": r"The likelihood is flat in one direction",
    "free_model_better": r"The free model explains the log clearly better ",
    "frozen_sensor": r"A sensor froze",
    "hidden_sparsity": r"The basis of hidden states is arbitrary, so sparse=True ",
    "inseparable_parameters": r"The log cannot separate ",
    "iteration_limit": r"The (fit|search) ran out of iterations",
    "long_dead_times": r"fit\.model cannot hold dead times ",
    "loose_entries": r"The log only loosely determines the effect of ",
    "many_optima": r"The starts led to many different optima",
    "missing_average": _SYMPTOM + r"The log supports samples that are means ",
    "missing_baselines": _SYMPTOM + r"The log supports an offset for each run",
    "missing_delay": _SYMPTOM + r"The log supports a dead time",
    "missing_drift": _SYMPTOM + r"The log supports a slow disturbance",
    "missing_feedthrough": _SYMPTOM + r"The log supports a direct term",
    "missing_noise": _SYMPTOM + r"The log supports noise of both kinds",
    "missing_state": _SYMPTOM + r"The log supports a state that no sensor measures",
    "no_dither": r"The states predict .*, as under feedback with no dither",
    "no_predictive_model": r"No form of model (simulates|predicts) rows ",
    "other_optimum_taken": r"The likelihood has several optima",
    "outliers": r"Some samples (are|look like) outliers",
    "output_error_taken": r"The fit with sensor noise alone was taken",
    "plant_changed": r"The plant changes near ",
    "pole_on_unit_circle": r"stable=True holds a pole ",
    "poor_fit": r"The .* follows the samples poorly",
    "process_noise_kept": r"The fit with both noises was kept",
    "round_failed": r"Round \d+ failed",
    "stability_not_enforced": r"The model is unstable in spite of stable=True",
    "too_few_samples": r"There are too few samples",
    "uncertain_delay": r"The log cannot tell the delay of ",
    "undetermined_entries": r"The log does not determine the effect of ",
    "undetermined_parameter": r"The log does not determine ",
    "unexplained_residuals": _SYMPTOM,
    "unknown_initial_state": r"If you know how a hidden state begins",
    "unmodelled_feedback": (
        r"No linear controller explains |(The samples' surprises|Surprises in the states) show in "
    ),
    "unresolved_outliers": r"More glitches seem to be left ",
    "unstable_model": r"The model is unstable\. If the plant is not",
    "unstable_simulation": r"The model is unstable, so its free simulation runs away",
    "unused_input": r"The equations do not use the log's input",
    "wrapped_angle": r"An angle wraps round",
}


def code_of(text: str) -> str:
    """The code of a warning as an earlier release worded it, or "other" if none did."""
    for code, pattern in _PATTERNS.items():
        if re.match(pattern, text, re.DOTALL):
            return code
    return "other"
