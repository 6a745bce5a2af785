"""Files in the layouts of real exports, against the values that they were made from."""

import json
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import sysid
from sysid.data.clock import SECONDS

# What the refusal or warning must say, for the files that are not simply read.
EXPLAINED = {
    "long-mixed-by-time.csv": "long form",
    "long-run-advice.csv": "long form",
    "extra-empty-field.dat": "Column 4 is empty",
    "rate-change-drops-rows.csv": "12 of the 36 samples",
    "labview-delta-x.lvm": "Delta_X 0.02.*--dt",
    "scope-start-increment.csv": "Increment.*--dt",
    "scope-sequence.csv": "Increment.*--dt",
    "universal-58.uff": "Universal File.*data frame",
    "plate-wells-in-rows.txt": "time runs along.*data frame",
    "fmu-array.csv": "several numbers in one cell.*data frame",
    "prometheus-one-metric.json": "2 series.*'attic', 'hall'",
}


@pytest.fixture
def cases(shared_data):
    folder = shared_data / "loggers"
    expected = {}
    for answers in ("expected.json", "expected-more.json", "expected-next.json"):
        expected |= json.loads((folder / answers).read_text())
    return {name: (folder / name, case) for name, case in expected.items()}


def test_every_other_file_gives_its_values(cases):
    for name in cases.keys() - EXPLAINED:
        path, case = cases[name]
        with warnings.catch_warnings(action="error" if case.get("enough") == "quiet" else "ignore"):
            files = [path, *(path.with_name(other) for other in case.get("with", []))]
            log = sysid.read_log(files, **case["options"])
        assert_array_equal(log.states, np.array(case["states"], dtype=float), name)
        inputs = case["inputs"] or [[]] * len(log.states)
        assert_array_equal(log.inputs, np.array(inputs, dtype=float), name)
        unit = "ms" if name.startswith("twincat") else log.time_unit or "s"  # They state none.
        assert log.dt * SECONDS[unit] == pytest.approx(case["dt"]), name


@pytest.mark.parametrize("name", EXPLAINED)
@pytest.mark.filterwarnings("error::UserWarning", "ignore:.*like a clock")
def test_the_rest_are_explained(cases, name):
    path, case = cases[name]
    with pytest.raises((sysid.InputError, UserWarning), match=EXPLAINED[name]):
        sysid.read_log(path, **case["options"])
