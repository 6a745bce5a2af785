"""Published logs, against pandas told exactly how each file is laid out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import sysid

BARE = {"header": None}
SPACED = {"header": None, "sep": r"\s+"}
GERMAN = {"sep": ";", "encoding": "latin-1", "skiprows": [1, 2], "nrows": 312}


@pytest.mark.parametrize(
    ("name", "options", "layout", "columns", "dt"),
    [
        ("tclab.txt", {"states": "Temperature 1", "inputs": "Heater 2", "time": 1}, {}, [3, 2], 1),
        ("tclab-headerless.txt", {"states": "4,5", "inputs": "2,3"}, BARE, [3, 4, 1, 2], 3),
        ("building.csv", {"states": "Ti,Th", "inputs": "Ph", "time": 1}, {}, [2, 4, 1], 3600),
        ("batch-dryer.csv", {"states": "DryerTemp", "inputs": 7, "run": 1}, {}, [10, 6], 1),
        ("glass-furnace.dat", {"states": "5-10", "inputs": 2}, SPACED, [*range(4, 10), 1], 1),
        ("hair-dryer.dat", {"states": 2, "inputs": 1, "dt": 0.08}, SPACED, [1, 0], 0.08),
        ("digester.csv", {"states": "1-10"}, BARE, list(range(10)), 1),
        ("yeast-online.csv", {"states": "pO2", "inputs": "STIRR"}, GERMAN, [6, 4], 300),
    ],
)
def test_every_sample_is_read_exactly(shared_data, name, options, layout, columns, dt):
    path = shared_data / "logs" / name
    logs = sysid.read_logs(path, **options)
    expected = pd.read_csv(path, dtype=str, **layout).iloc[:, columns]
    expected = expected.map(lambda cell: float(str(cell).replace(",", ".")))
    assert_array_equal(np.vstack([np.hstack([log.states, log.inputs]) for log in logs]), expected)
    assert len(logs) == (71 if "run" in options else 1)
    assert logs[0].dt == pytest.approx(dt, rel=0.002)


def test_yeast_lab_samples_meet_the_online_inputs(shared_data):
    files = [shared_data / "logs" / f"yeast-{part}.csv" for part in ("lab", "online")]
    log = sysid.read_log(files, states="cX", inputs="SUBS_A")
    lab = pd.read_csv(files[0], sep=";").iloc[2:]  # The first two precede the online log.
    elapsed = pd.to_datetime(lab.ts, dayfirst=True) - pd.Timestamp("2020-11-24 10:24:14")
    steps = (elapsed.dt.total_seconds() / 300).round().astype(int)
    assert_array_equal(log.states[steps, 0], lab.cX)
    assert (log.dt, len(log.states), np.isfinite(log.states).sum()) == (300, 312, len(lab))
