"""The fit files of each release still open, and give the answers that the releases gave.

`python -m experiments.fixtures` stored both. A release answered for its own files and for all older
ones. An answer is compared with that of every release that gave one.
"""

import json
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import sysid
from experiments.fixtures.answers import DRAWS, QUESTIONS

FOLDER = Path(__file__).parents[1] / "fixtures" / "releases"
VALUE_TOLERANCE = 1e-5
ERROR_TOLERANCE = 1e-3  # for standard errors and limits, which may come from differences

# Saving is slow, so `make test` saves only these again, and `make slow` saves the rest.
SAVED_EACH_TIME = {
    "v1-hidden",
    "v2-late_averaged_sensor",
    "v2-equations_with_baselines",
    "v3-pi_controller",
    "v3-exact_times_and_delay",
    "v3-per_run",
    "v3-parameter_named_t",
    "v3-nonlinear_dead_time_at_exact_times",
}

# What a later release changed, as patterns of format/file/question/entry. The later release's
# answer for the same file is still checked.
SUPERSEDED = (
    # The allowance for the model's own error is now shared out by sensor.
    "1/*/validate_*/smoothed_stderr",
    # These differ by about 1e-5 of the largest value.
    "1/v1-free/validate_*/smoothed",
    "1/v1-output_error_in_two_runs/validate_*/smoothed",
    "1/v1-output_error_in_two_runs/validate_*/predicted",
    # Format 3's were up to 2.3 times the fit's own errors. A test below checks the right ones.
    "3/v3-exact_times/validate_*/smoothed_stderr",
    # Each sensor's unit now weighs it in the choice of the initial state. The score is checked.
    "*/v?-late_averaged_sensor/validate_*/simulated",
    # The state that holds an input's past now counts time, and not rows.
    "3/v3-nonlinear_dead_time_at_exact_times/observer/states",
    # The input reaches the second sensor only through the first, so its response starts flat.
    "3/v3-sparse/step_table/dead_time*",
    "3/v3-sparse/step_table/time_constant*",
)
# The first rows of these move a little with the centre of the wide prior on the initial state.
NEAR_THE_PRIOR = (
    "*/v?-late_averaged_sensor/validate_*/simulation_fit",
    "*/v?-late_averaged_sensor/observer/*",
    "*/v?-linear_hold/validate_*/smoothed",
)


def read_json(path):
    return json.loads(path.read_text(encoding="utf-8"))


SECOND_LOGS = read_json(FOLDER / "second-logs.json")
ANSWERS = {
    int(path.stem.removeprefix("answers-")): read_json(path)
    for path in sorted(FOLDER.glob("answers-*.json"))
}
ASKED = sorted(
    {
        (file, question)
        for by_file in ANSWERS.values()
        for file, answers in by_file.items()
        for question in answers
    }
)


@cache
def loaded(file):
    return sysid.load(FOLDER / f"{file}.nc")


@pytest.fixture(scope="module")
def saved_again(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")

    @cache
    def save_and_load(file):
        loaded(file).save(folder / f"{file}.nc")
        return sysid.load(folder / f"{file}.nc")

    return save_and_load


def assert_same_entry(name, found, stored, label):
    found, stored = np.asarray(found), np.asarray(stored)
    if stored.size == 0:
        assert found.size == 0, label
    elif stored.dtype.kind != "f":
        assert found.tolist() == stored.tolist(), label
    else:
        is_error = name.endswith(("stderr", "low", "high"))
        is_rough = is_error or any(fnmatchcase(label, pattern) for pattern in NEAR_THE_PRIOR)
        tolerance = ERROR_TOLERANCE if is_rough else VALUE_TOLERANCE
        # An entry near zero is judged against the largest beside it, or else against rounding.
        largest = np.abs(stored[np.isfinite(stored)]).max(initial=0.0)
        floor = max(0.1 * tolerance * largest, 1e-9)
        assert found.shape == stored.shape, label
        np.testing.assert_allclose(found, stored, rtol=tolerance, atol=floor, err_msg=label)


def assert_same_distribution(found, stored, label):
    """Draws may use their random numbers in another way, so allow for two samples' chance."""
    spread = np.array(stored["spread"])
    allowed = 4 * spread * np.sqrt(2 / DRAWS) + 1e-9
    assert np.all(np.abs(found["mean"] - stored["mean"]) <= allowed), label
    np.testing.assert_allclose(
        found["spread"], spread, rtol=4 / np.sqrt(DRAWS), atol=1e-9, err_msg=label
    )


def assert_same_answer(fit, file, question):
    second = sysid.Log(**SECOND_LOGS[file.split("-")[1]])
    found = QUESTIONS[question](fit, second)
    for release, by_file in ANSWERS.items():
        stored = by_file.get(file, {}).get(question)
        if stored is None:
            continue
        if question == "draws":
            assert_same_distribution(found, stored, f"{release}/{file}/draws")
            continue
        for entry, value in stored.items():
            label = f"{release}/{file}/{question}/{entry}"
            if not any(fnmatchcase(label, pattern) for pattern in SUPERSEDED):
                assert_same_entry(entry, found[entry], value, label)


@pytest.mark.parametrize(("file", "question"), ASKED)
def test_loaded(file, question):
    assert_same_answer(loaded(file), file, question)


@pytest.mark.parametrize(
    ("file", "question"),
    [
        pytest.param(file, question, marks=() if file in SAVED_EACH_TIME else pytest.mark.slow)
        for file, question in ASKED
    ],
)
def test_saved_again(file, question, saved_again):
    assert_same_answer(saved_again(file), file, question)


def test_validation_at_exact_times_has_the_errors_of_a_new_fit():
    fit = loaded("v3-exact_times")
    found = sysid.validate(fit, fit.logs).smoothed_stderr
    np.testing.assert_allclose(found, sysid.identify(fit.logs).states_stderr, rtol=0.01)


def test_a_state_that_holds_an_inputs_past_counts_time():
    fit = loaded("v3-nonlinear_dead_time_at_exact_times")
    observer, step = fit.observer(), fit.model.dt
    for row in range(12):
        observer.update([2.0], [1.0 + row], time=row * step / 2)
    assert (fit.model.state_names[1], observer.states[1]) == ("u[t-2]", 12 - 4)


def test_every_stored_file_has_answers():
    assert {path.stem for path in FOLDER.glob("*.nc")} == {file for file, _ in ASKED}
