"""What serial monitors, web services, dashboards and instruments write."""

import bz2
import gzip
import json
import lzma

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import sysid
from sysid import InputError

ROWS = [(0, 1.5, 1), (2, -2.25, 0), (4, 3, 0), (6, 2.5, 1), (8, 0.5, 1)]
FRAME = pd.DataFrame(ROWS, columns=["t", "x", "u"])
CSV = FRAME.to_csv(index=False)
DATED = FRAME.set_index(pd.to_datetime(FRAME.t + 1_700_000_000, unit="s"))[["x", "u"]]


def lines(pattern, rows=ROWS):
    return "".join(
        pattern.format(t=t, x=x, u=u, on=["OFF", "On"][u], true=bool(u)) + "\n" for t, x, u in rows
    )


SAME_LOG = {
    "gzip": gzip.compress(CSV.encode("utf-16")),
    "bzip2": bz2.compress(CSV.encode()),
    "bzip2, fast": bz2.compress(CSV.encode(), 1),
    "xz": lzma.compress(FRAME.to_json(orient="records").encode()),
    **{
        f"json {orient}": DATED.to_json(orient=orient, date_format="iso")
        for orient in ("split", "columns", "index", "table")
    },
    "json indented": FRAME.to_json(orient="records", indent=2),
    "json lines": lines('{{"t": {t}, "m": {{"x": {x}, "u": {u}}}, "ok": true}}'),
    "json lines cut short": FRAME.to_json(orient="records", lines=True) + '{"t": 10, "x"',
    "json arrays": json.dumps({"rig": "A", "log": FRAME.to_dict("list")}),
    "json rows": json.dumps([list(FRAME), *ROWS]),
    "json series": json.dumps({"results": [{"series": [{"columns": [*FRAME], "values": ROWS}]}]}),
    "json with units apart": json.dumps({"units": {"x": "K"}, "log": FRAME.to_dict("list")}),
    "json named series": json.dumps(
        [{"name": name, "time": [*FRAME.t], "values": [*FRAME[name]]} for name in "xu"]
    ),
    "units between spaces": "t x u\n" + lines("{t} {x} °C {u} %"),
    "labels after a time": lines("2024-03-14 12:00:0{t} x={x}, u={u}"),
    "json above a table": '{"rig": "A"}\n' + CSV,
    "on and off": "t,x,u\n" + lines("{t},{x},{on}"),
    "true and false": "t x u\n" + lines("{t} {x} {true}"),
    "units in cells": "t,x,u\n" + lines("{t} s,{x} m³/h,{u}%"),
    "units and decimal commas": "t;x;u\n" + lines("{t};{x} °C;{u} kW").replace(".", ","),
    "labels": "boot ok\n" + lines("t:{t}\tx:{x}\tu:{u}"),
    "labels with units": lines("Time = {t} s, X = {x} C  U = {on}"),
    "labels and spaces": lines("t={t} x={x}V u={u}"),
    "a label a line": lines("12:00:0{t}.100 -> x: {x}\n12:00:0{t}.130 -> u: {u}\n---"),
    "arrows": "11:59:59.000 -> x\tu\n" + lines("12:00:0{t}.100 -> {x}\t{u}"),
    "brackets": "[2024-03-14 11:59:59.0] x,u\n" + lines("[2024-03-14 12:00:0{t}.1] {x},{u}"),
    "settings below the names": "t;x;u\nGain;2;5\nOffset;0;0\n" + lines("{t};{x};{u}"),
    "segments": "".join(
        "Samples,3,3\nStart,0,0\nt,x,u\n" + lines("{t},{x},{u}", part)
        for part in (ROWS[:2], ROWS[2:])
    ),
}


@pytest.mark.parametrize("content", SAME_LOG.values(), ids=SAME_LOG)
def test_every_export_gives_the_clean_numbers(silently, content):
    log = silently(content, inputs="u")
    assert_array_equal(np.hstack([log.states, log.inputs]), FRAME[["x", "u"]])
    assert log.dt == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,x\n0,900 W\n1,950 W\n2,1.1 kW\n", "line 4.*'1.1 kW', but other cells are in 'W'"),
        ("t,x\n0,on\n1,off\n2,auto\n", "line 4.*'auto'"),
        ('[{"x": 1},\n{"x": 2,},\n{"x": 3}]', "not valid JSON.*line 2"),
        ('[{"x": 1}, {"x": "hot"}]', "log.csv row 2, column 1"),
        ('{"x": 1, "y": "a"}', "no vector or matrix"),
        (gzip.compress(CSV.encode(), mtime=0)[:-12], "damaged"),
        ("t,x,u\n0,1,,5\n1,2,,5\n2,3,,5\n", "Column 3 is empty"),
    ],
)
def test_what_could_be_misread_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_message_among_the_samples_is_skipped_with_a_warning(read):
    with pytest.warns(UserWarning, match="Lines of words.*line 4"):
        log = read(CSV.replace("4,", "Sensor 2 not ready\n4,"))
    assert_array_equal(log.states[:, 0], FRAME.x)


def test_settings_beside_the_first_samples_lose_none(silently):
    panel = ["Points,5", "Source,CH1", "Units,V", ",", ","]
    content = "".join(f"{side},,{t},{x}\n" for side, (t, x, _) in zip(panel, ROWS, strict=True))
    log = silently(content, states=5)
    assert (log.dt, log.states[:, 0].tolist()) == (2, FRAME.x.tolist())


@pytest.mark.parametrize("title", ["Sample rate,500 Hz", "# sampling interval: 2 ms"])
def test_a_step_among_the_settings_is_pointed_out(read, silently, title):
    content = f"{title}\nx,u\n" + lines("{x},{u}")
    with pytest.warns(UserWarning, match="line 1 gives.*--dt"):
        read(content)
    assert silently(content, dt="2ms").dt == 0.002


def test_one_row_that_may_be_a_setting_is_pointed_out(read):
    with pytest.warns(UserWarning, match="starts with 'Gain'.*settings"):
        read("u,x\nGain,2\n" + lines("{u},{x}"))


def test_samples_above_a_late_header_are_not_dropped_in_silence(read):
    with pytest.warns(UserWarning, match="15 rows above"):
        read(lines("{t},{x},{u}") * 3 + CSV)


def test_groups_of_json_are_runs(write):
    runs = {name: (FRAME * [1, sign, 1]).to_dict("records") for name, sign in (("a", 1), ("b", -1))}
    logs = sysid.read_logs(write(json.dumps(runs)), states="x")
    assert [log.states[0, 0] for log in logs] == [1.5, -1.5]


@pytest.mark.parametrize(
    ("content", "layout"),
    [
        ("    -1\n    58\nx\nNONE\n 0.1 0.2 0.3\n 0.4 0.5 0.6\n    -1\n", "Universal File"),
        ("well,0,60,120,180\nx,1.5,3.5,2.5,4.5\ny,2.5,2.5,1.5,3.5\nz,1,2,3,5\n", "time runs along"),
        ("well,0:00,0:10,0:20\nx,.1,.2,.3\ny1,.2,.3,.1\ny2,.2,.3,.1\n", "time runs along"),
        ("t,x\n0,1.5 2.5\n1,3.5 4.5\n2,5.5 6.5\n", "several numbers in one cell"),
        ('t,x\n0,"[1, 2]"\n1,"[3, 4]"\n2,"[5, 6]"\n', "several numbers in one cell"),
    ],
)
def test_a_layout_that_is_not_read_is_named_and_no_option_is_offered(read, content, layout):
    with pytest.raises(sysid.InputError, match=f"{layout}.*data frame") as refusal:
        read(content)
    assert "--" not in str(refusal.value)


def test_a_column_that_starts_like_a_universal_file(read):
    assert read("-1\n58\n3\n4\n", states=1).states[:, 0].tolist() == [-1, 58, 3, 4]


@pytest.mark.parametrize("names", [("supply", "outside"), ("supply.csv", "outside/Value")])
def test_a_file_for_each_point(write, names):
    header = "Time,Value (°F),Status\n"
    files = [
        write(header + "0,1,OK\n5,3,OK\n10,2,OK\n", "supply.csv"),
        write(header + "0,7,OK\n5,9,OK\n10,8,OK\n", "outside.csv"),
    ]
    log = sysid.read_log(files, states=names[0], inputs=names[1])
    assert np.hstack([log.states, log.inputs]).T.tolist() == [[1, 3, 2], [7, 9, 8]]
    assert (*log.state_names, *log.input_names) == names
