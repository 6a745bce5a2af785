import io

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import sysid
from sysid.cli.main import main


@pytest.fixture
def observe(run, table):
    table(0.01).to_csv("log.csv", index=False)
    sysid.identify(sysid.read_log("log.csv", states=["T1", "T2"], inputs=["Q"])).save("fit.nc")
    return lambda text, *flags: CliRunner().invoke(main, ["observe", "fit.nc", *flags], input=text)


@pytest.mark.parametrize("flags", [[], ["--time", "time"]])
def test_rows_in_and_states_out_with_bad_rows_skipped(observe, table, flags):
    rows, truth = table(0.01, seed=1), table(seed=1)
    lines = rows.assign(note="=1+1").to_csv(index=False).splitlines()
    lines[20], lines[30] = "9.5,oops,1,2,x", "14.5,1"
    result = observe("\ufeff" + "\r\n".join(lines), *flags)
    found = pd.read_csv(io.StringIO(result.stdout)).set_index("time")
    assert (result.exit_code, len(found)) == (0, 148)
    assert "Line 21 was skipped: T1 is 'oops'" in result.stderr
    assert "Line 31 was skipped: it has 2 cells" in result.stderr
    assert list(found) == ["note", "T1", "T1 stderr", "T2", "T2 stderr", "surprise"]
    assert set(found.note) == {"'=1+1"}
    errors = (found.T1 - truth.set_index("time").T1).dropna()
    assert np.abs(errors[errors.index < 9]).max() < 0.03
    assert np.abs(errors[errors.index > 30]).max() < 0.03


def test_a_cell_may_be_a_bound(observe):
    def last(cell):
        text = "T1,T2,Q\n" + f"{cell},,1\n" * 3
        return pd.read_csv(io.StringIO(observe(text).stdout)).iloc[-1]

    assert last("<1").T1 < 1 < last(">= 1").T1
    assert last("<1")["T1 stderr"] > 10 * last("1")["T1 stderr"]


@pytest.mark.parametrize(
    ("text", "message"), [("", "is empty"), ("T1,T2\n1,2", "inputs ['Q']"), ("Q\n1", "sensors")]
)
def test_a_header_that_will_not_do(observe, text, message):
    result = observe(text)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
