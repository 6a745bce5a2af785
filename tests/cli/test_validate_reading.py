import numpy as np
import pytest

import sysid
from sysid.cli.validate import _read

FITTED = sysid.Log(np.eye(3, 2), times=[0, 1, 9], time_unit="min", state_names=["a", "b"])


def test_new_files_keep_their_clock_and_take_the_fits_channels(tmp_path):
    (path := tmp_path / "new.csv").write_text(
        "time (s),B,a,sd\n60,<1,2,0.1\n90,3,4,0.2\n300,5,6,\n"
    )
    reading = {"states": "B,a", "accuracy": "B=sd", "limits": "B=:9"}
    (log,) = _read([path], reading, FITTED)
    assert log.times == pytest.approx([60, 90, 300])
    assert (log.time_unit, log.limits) == ("s", {"b": (None, 9)})
    assert (log.states[0].tolist(), log.beyond[0].tolist()) == ([2, 1], [0, -1])
    np.testing.assert_array_equal(log.accuracy[0], [np.nan, 0.1])


def test_rows_with_no_clock_are_the_models_steps(tmp_path):
    (path := tmp_path / "new.csv").write_text("a,b\n1,2\n4,1\n3,6\n")
    (log,) = _read([path], {}, FITTED)
    assert (log.dt, log.times) == (FITTED.dt, None)
