"""Workbooks, binary files and objects in memory."""

import datetime
import re
import sys
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io
import scipy.sparse
import xarray as xr
from numpy.testing import assert_array_equal
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

import sysid
from sysid import InputError

X = np.array([[1.234, 2.5], [np.nan, 0.1], [3.0, np.nan], [4.0, 1e-9]])
U = np.array([1.0, 0.0, 1.0, 1.0])
T = np.arange(4) * 2.0
STAMPS = pd.date_range("2024-03-14 23:59:56", periods=4, freq="2s", name="when")
FRAME = pd.DataFrame({"x1": X[:, 0], "x2": X[:, 1], "u": U}, index=STAMPS)
ARRAYS = {"t": T, "x": X, "u": U}
DATASET = xr.Dataset(
    {"x": (("channel", "time"), X.T), "u": ("time", U)},
    {"time": STAMPS.to_numpy(), "channel": ["x1", "x2"]},
)


def save_matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in ARRAYS.items():
            file[name] = array.reshape(4, -1).T
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


WRITERS = {
    "log.xlsx": FRAME.to_excel,
    "log.parquet": FRAME.to_parquet,
    "range.parquet": FRAME.set_axis(pd.RangeIndex(0, 8, 2, name="t")).to_parquet,
    "log.nc": lambda path: DATASET.to_netcdf(path, engine="h5netcdf"),
    "classic.nc": lambda path: DATASET.to_netcdf(path, engine="scipy"),
    "log.mat": lambda path: scipy.io.savemat(path, {**ARRAYS, "x": X.T, "note": "hi"}),
    "struct.mat": lambda path: scipy.io.savemat(path, {"run": {"x": X, "u": U, "t": T}}),
    "sparse.mat": lambda path: scipy.io.savemat(
        path,
        {"J": scipy.sparse.eye(10**5).tocsc(), "s": {"K": scipy.sparse.eye(4).tocsc()}} | ARRAYS,
    ),
    "old.mat": lambda path: scipy.io.savemat(path, ARRAYS, format="4"),
    "new.mat": save_matlab_73,
    "log.npz": lambda path: np.savez(path, **ARRAYS),
    "step.npz": lambda path: np.savez_compressed(path, x=X, u=U, dt=2),
    "log.csv": FRAME.to_csv,
}
OBJECTS = {
    "frame": FRAME,
    "zoned": FRAME.tz_localize("Asia/Tokyo"),
    "durations": FRAME.set_axis(STAMPS - STAMPS[0]),
    "periods": FRAME.to_period("s"),
    "column of periods": FRAME.to_period("s").reset_index(),
    "arrow-backed": FRAME.reset_index().convert_dtypes(dtype_backend="pyarrow"),
    "arrow durations": FRAME.assign(
        t=pd.array(STAMPS - STAMPS[0], "duration[us][pyarrow]")
    ).reset_index(drop=True),
    "arrow table": pa.table(FRAME.reset_index()),
    "nullable": FRAME.convert_dtypes().astype({"u": bool}),
    "objects": FRAME.reset_index().astype(object),
    "dataset": DATASET,
    "frame as a dataset": FRAME.to_xarray(),
    "dict": ARRAYS,
    "masked": {**ARRAYS, "x": np.ma.array(np.nan_to_num(X), mask=np.isnan(X))},
    "records": FRAME.to_records(),
}


def assert_is_the_log(source, **options):
    log = sysid.read_log(source, states=["x1", "x2"], inputs="u", **options)
    assert_array_equal(log.states, X)
    assert_array_equal(log.inputs[:, 0], U)
    assert log.dt == 2


@pytest.mark.parametrize("name", WRITERS)
def test_files(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert_is_the_log(tmp_path / name)


@pytest.mark.parametrize("name", OBJECTS)
def test_objects(name):
    assert_is_the_log(OBJECTS[name])


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "log.csv"])
def test_a_file_cut_short_is_refused(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match=name):
        sysid.read_log(path, states=["x1", "x2"], inputs="u")


def test_a_matrix_is_chosen_by_its_name():
    assert sysid.read_log(ARRAYS, states="x").state_names == ("x1", "x2")


def test_arrays_of_unequal_length():
    with pytest.raises(InputError, match=r"'u' has shape \(3,\)"):
        sysid.read_log({"x": X, "u": U[:3]}, states="x", inputs="u")


def test_the_callers_frame_is_left_alone():
    frame = pd.DataFrame({"x": np.array([1, -99.9, 3], dtype=np.float32), "y": [1, -99.9, 3]})
    log = sysid.read_log(frame, states="x,y", missing=-99.9)
    assert np.isnan(log.states[1]).all()
    assert frame.notna().all(axis=None)


def test_pickles_are_never_loaded(tmp_path):
    np.savez(tmp_path / "log.npz", x=X, meta=np.array([{"a": 1}]))
    assert "pickled" in " ".join(sysid.read_log(tmp_path / "log.npz", states="x").notes)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_as_people_type_it(tmp_path):
    day = datetime.date(2024, 3, 14)
    rows = [
        ["Oven"],
        [],
        [None, "Date", "Time", "x1", "x2", "u"],
        [None, None, None, "K", "K", "W"],
    ]
    cells = [[1.234, "2,5", True], ["#N/A", 0.1, False], ["3", None, 1], [4, 1e-9, 1]]
    rows += [[None, day, datetime.time(9, 0, 2 * at), *row] for at, row in enumerate(cells)]
    assert_is_the_log(workbook(tmp_path / "a.xlsx", Notes=[["by", "hand"], ["n", 4]], Data=rows))


def test_sheets_and_error_cells(tmp_path):
    path = workbook(tmp_path / "a.xlsx", A=[["x"], [1], [2]], B=[["x"], [3], ["#DIV/0!"], [4]])
    with pytest.raises(InputError, match=r"several sheets.*--sheet"):
        sysid.read_log(path, states="x")
    with pytest.raises(InputError, match=r"row 3, column 1 .*#DIV/0!"):
        sysid.read_log(path, states="x", sheet="B")
    assert sysid.read_log(path, states="x", sheet=2).states[:, 0].tolist() == [1, 2]


@pytest.mark.parametrize("column", [0, 1])
def test_a_formula_with_no_saved_value_is_named(tmp_path, column):
    rows = [["time", "x", "unused"], *([row, row % 2, "=1+1"] for row in range(5))]
    assert len(sysid.read_log(workbook(tmp_path / "a.xlsx", A=rows), states="x").states) == 5
    for row in rows[2:]:
        row[column] = "=A2+1"
    with pytest.raises(InputError, match=rf"row 3, column {column + 1} .* formula with no saved"):
        sysid.read_log(workbook(tmp_path / "a.xlsx", A=rows), states="x")


def test_a_formula_gives_its_saved_value(tmp_path):
    path = workbook(tmp_path / "a.xlsx", A=[["x"], [1], ["=1+1"], ['=""'], [4]])
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            content = re.sub(rb"(1\+1</f>)<v ?(/|></v)>", rb"\1<v>2</v>", old.read(name))
            new.writestr(name, content.replace(b'r="A4"', b'r="A4" t="str"'))
    assert_array_equal(
        sysid.read_log(tmp_path / "b.xlsx", states="x").states.T, [[1, 2, np.nan, 4]]
    )


@pytest.mark.parametrize("style", ["[h]:mm:ss", "h:mm:ss"])
@pytest.mark.parametrize("first", [-2, 0])
@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904], ids=["1900", "1904"])
def test_durations_in_a_workbook_pass_a_day(tmp_path, style, first, epoch):
    log = timed_workbook(tmp_path / "a.xlsx", (first + np.arange(12)) / 4, style, epoch)
    assert (log.dt, log.start, log.states[:, 0].tolist()) == (21600, 21600 * first, [*range(12)])


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    FRAME.to_excel(tmp_path / "log.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"parabolic-sysid\[excel\]"):
        sysid.read_log(tmp_path / "log.xlsx", states="x1")


@pytest.mark.parametrize(
    ("source", "message"),
    [("absent.csv", "absent.csv: No such file"), (".", "directory"), (3, "from int"), ([], "one")],
)
def test_what_is_no_log(source, message):
    with pytest.raises(InputError, match=message):
        sysid.read_log(source, states="x")


def test_series_are_paired_by_their_index():
    columns = {"x1": FRAME.x1.dropna(), "x2": FRAME.x2.dropna(), "u": FRAME.u[::-1]}
    assert_is_the_log(columns | {"settings": pd.Series({"gain": 2.0})})
    numbered = FRAME.reset_index()
    assert_is_the_log(
        {name: column.sample(frac=1, random_state=len(name)) for name, column in numbered.items()}
    )


@pytest.mark.parametrize(
    "u", [U, FRAME.u.iloc[[0, 0, 1, 2]], FRAME.u.tz_localize("UTC"), pd.Series(U)]
)
def test_series_that_cannot_be_paired_are_refused(u):
    with pytest.raises(InputError, match=r"different indexes.*list"):
        sysid.read_log({"x1": FRAME.x1, "x2": FRAME.x2[::-1], "u": u}, states="x1,x2", inputs="u")


def timed_workbook(path, serials, style, epoch=CALENDAR_WINDOWS_1900):
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(["time", "x"])
    for row, serial in enumerate(serials):
        book.active.append([serial, row])
        book.active.cell(row + 2, 1).number_format = style
    book.save(path)
    return sysid.read_log(path, states="x")


@pytest.mark.parametrize(
    ("first", "style"),
    [(45365.375, "yyyy-mm-dd h:mm:ss"), (0.375, "h:mm:ss.000"), (0, "[h]:mm:ss")],
)
@pytest.mark.parametrize(("dt", "digits"), [(1 / 800, 20), (1 / 5000, 20), (60, 8)])
def test_a_workbook_keeps_the_precision_that_its_step_needs(tmp_path, first, style, dt, digits):
    serials = [round(first + row * dt / 86400, digits) for row in range(60)]
    log = timed_workbook(tmp_path / "a.xlsx", serials, style)
    assert (log.dt, log.states[:, 0].tolist()) == (dt, [*range(60)])


def test_dates_in_a_1904_workbook(tmp_path):
    log = timed_workbook(tmp_path / "a.xlsx", [366, 367, 368], "yyyy-mm-dd", CALENDAR_MAC_1904)
    assert log.start == datetime.datetime(1905, 1, 1)
