import io

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import sysid
from sysid.cli import streams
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
    assert (result.exit_code, len(found)) == (1, 148)
    assert "Line 21 was skipped: column 2 ('T1') holds 'oops'" in result.stderr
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


@pytest.fixture(scope="module")
def fits(tmp_path_factory):
    """A room sampled every minute, fitted on a grid and at exact times."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(0, 10, 20), 10)
    x = sysid.Model([[0.8]], [[1.0]]).simulate(u[:, None], [0.0])[:, 0]
    y, names = x + 0.05 * rng.normal(size=200), {"state_names": ["T"], "input_names": ["Q"]}
    times = 60.0 * np.arange(200) + rng.uniform(0, 1, 200)
    folder = tmp_path_factory.mktemp("fits")
    sysid.identify(sysid.Log(y, u, dt="1min", **names)).save(folder / "grid.nc")
    sysid.identify(sysid.Log(y, u, times=times, time_unit="s", **names)).save(folder / "exact.nc")
    return folder


def _rows(start="2025-03-04 23:45", minutes=None, zone=None):
    rng = np.random.default_rng(1)
    minutes = np.delete(np.arange(30), [7, 8, 20]) if minutes is None else minutes
    u = rng.uniform(0, 10, minutes[-1] + 1).round(2)
    x = sysid.Model([[0.8]], [[1.0]]).simulate(u[:, None], [20.0])[:, 0].round(2)
    stamps = pd.Timestamp(start, tz=zone) + pd.to_timedelta(minutes, "min")
    return pd.DataFrame({"time": stamps, "T": x[minutes], "Q": u[minutes]})


def _observed(fit, text, *flags, code=0):
    result = CliRunner().invoke(
        main, ["observe", str(fit), *flags], input=text, catch_exceptions=False
    )
    assert result.exit_code == code, result.stderr
    return pd.read_csv(io.StringIO(result.stdout))[["T", "T stderr"]].to_numpy(), result.stderr


def _csv(rows, **dialect):
    return rows.to_csv(index=False, **dialect)


def _in_minutes(rows):
    minutes = (rows.time - rows.time[0]).dt.total_seconds() / 60
    return rows.assign(time=minutes).rename(columns={"time": "time (min)"})


def _with_counter(rows):
    return rows.reset_index(names="n")


def _date_and_clock(rows):
    split = rows.assign(time=rows.time.dt.strftime("%H:%M"))
    split.insert(0, "date", rows.time.dt.strftime("%d.%m.%Y"))
    return split


SPELLINGS = {
    "CR": lambda rows: _csv(rows, lineterminator="\r"),
    "doubled line ends": lambda rows: _csv(rows, lineterminator="\r\r\n"),
    "day first": lambda rows: _csv(rows, date_format="%d/%m/%Y %H:%M"),
    "month first": lambda rows: _csv(rows, date_format="%m/%d/%y %I:%M %p"),
    "clock only": lambda rows: _csv(rows, date_format="%H:%M:%S"),
    "date and clock": lambda rows: _csv(_date_and_clock(rows)),
    "decimal commas": lambda rows: _csv(rows, sep=";", decimal=","),
    "spaces": lambda rows: _csv(rows).replace(",", "  "),
    "UTF-16": lambda rows: _csv(rows, sep="\t").encode("utf-16"),
    "Windows": lambda rows: _csv(rows.rename(columns={"T": "t (°C)"})).encode("cp1252"),
    "title and units": lambda rows: "Rig 4, run 7\n\n" + _csv(rows).replace("Q\n", "Q\n,°C,W\n"),
    "units in cells": lambda rows: _csv(rows.assign(Q=rows.Q.astype(str) + " W")),
    "repeated header": lambda rows: _csv(rows[:9]) + "# restart\n" + _csv(rows[9:]),
    "leading counter": lambda rows: _csv(_with_counter(rows)),
    "unit of time": lambda rows: _csv(_in_minutes(rows)),
    "epoch ms": lambda rows: _csv(rows.assign(time=rows.time.dt.as_unit("ms").astype("int64"))),
}


@pytest.mark.parametrize(
    ("kind", "spelling"),
    [("grid", name) for name in SPELLINGS]
    + [("exact", name) for name in ("day first", "leading counter", "unit of time")],
)
def test_a_stream_as_people_save_it_gives_the_same_estimates(fits, kind, spelling):
    rows, observer = _rows(), sysid.load(fits / f"{kind}.nc").observer()
    expected = []
    for stamp, T, Q in rows.itertuples(index=False):
        observer.update([T], [Q], time=(stamp - rows.time[0]).total_seconds())
        expected.append([observer.states[0], observer.stderr[0]])
    found, _ = _observed(fits / f"{kind}.nc", SPELLINGS[spelling](rows))
    np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("kind", "stamp"),
    [
        ("grid", "2025-03-05 23:57:00"),
        ("exact", "2025-03-05 00:09:00"),
        ("grid", "2025-03-03 23:57:00"),
        ("grid", "23:5x"),
        ("exact", ""),
        ("grid", "57"),
    ],
)
def test_a_mistyped_stamp_costs_only_its_own_row(fits, kind, stamp):
    rows = _rows().astype({"time": str})
    expected, _ = _observed(fits / f"{kind}.nc", _csv(rows.drop(10)))
    rows.loc[10, "time"] = stamp
    found, report = _observed(fits / f"{kind}.nc", _csv(rows), code=1)
    np.testing.assert_array_equal(found[-16:], expected[-16:])
    assert "Line 12 was" in report
    assert "Rows lost: 1." in report


@pytest.mark.parametrize("row", ["oops,1,1", "2025-03-04 23:44,1", ",1,1"])
def test_a_faulty_first_row_does_not_lose_the_rest(fits, row):
    text = _csv(_rows()).replace("Q\n", f"Q\n{row}\n")
    found, _ = _observed(fits / "grid.nc", text, "--time", "time", code=1)
    assert len(found) == 27


@pytest.mark.parametrize("year", ["2015", "2035"])
def test_a_wrong_first_stamp_does_not_lose_the_rest(fits, year):
    found, report = _observed(fits / "grid.nc", _csv(_rows()).replace("2025", year, 1), code=1)
    assert len(found) == 26
    assert "start anew" in report


@pytest.mark.parametrize("flags", [[], ["--timezone", "Europe/Berlin"]])
@pytest.mark.parametrize("start", ["2025-03-30 01:30", "2025-10-26 01:50"])
def test_a_change_of_the_clocks_is_no_gap(fits, start, flags):
    rows = _rows(start, np.arange(0, 150, 5), "Europe/Berlin")
    expected, _ = _observed(fits / "grid.nc", _csv(rows))
    found, _ = _observed(fits / "grid.nc", _csv(rows, date_format="%Y-%m-%d %H:%M"), *flags)
    np.testing.assert_array_equal(found, expected)


def test_with_no_time_an_empty_line_is_a_step(fits):
    empty_cells, _ = _observed(fits / "grid.nc", "T,Q\n5,1\n,\n6,1\n")
    empty_line, _ = _observed(fits / "grid.nc", "T,Q\n5,1\n\n6,1\n\n")
    np.testing.assert_array_equal(empty_line, empty_cells[[0, 2]])


@pytest.mark.parametrize("end", [b"\n", b"\r", b"\r\n"])
def test_each_row_is_answered_before_the_next_is_read(fits, capsys, end):
    lines, answers = iter(_csv(_rows()[:3]).encode().splitlines()), []

    class Pipe:
        def read1(self, size):
            answers.append(capsys.readouterr().out.count("\n"))
            line = next(lines, None)
            return b"" if line is None else line + end

    assert streams.observe(sysid.load(fits / "grid.nc"), Pipe(), {}, 500, None) == 0
    assert answers == [0, 1, 1, 1, 1]


def test_the_cures_that_are_offered_work(fits):
    refusal = CliRunner().invoke(main, ["observe", str(fits / "exact.nc")], input="T,Q\n5,1\n")
    assert (refusal.exit_code, "--time none" in refusal.stderr) == (2, True)
    assert len(_observed(fits / "exact.nc", "T,Q\n5,1\n", "--time", "none")[0]) == 1
    assert "--delimiter" in _observed(fits / "grid.nc", "T\tQ\n5 1\n", code=1)[1]
    assert len(_observed(fits / "grid.nc", "T\tQ\n5 1\n", "--delimiter", "space")[0]) == 1
