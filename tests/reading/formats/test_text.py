"""The same small log, saved in many ways."""

import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import sysid
from sysid import InputError

nan = np.nan
CLEAN = "t,x,u\n0,1.5,1\n2,NA,0\n4,-2.25,1\n6,3,0.5\n"
BODY = CLEAN.partition("\n")[2]

SAME_LOG = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled line ends": CLEAN.replace("\n", "\r\r\n"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "spaces and decimal commas": CLEAN.replace(",", "  ").replace(".", ","),
    "quoted decimal commas": 't,x,u\n0,"1,5",1\n2,,0\n4,"-2,25",1\n6,3,"0,5"\n',
    "bars": CLEAN.replace(",", " | "),
    "excel's hint": "sep=:\n" + CLEAN.replace(",", ":"),
    "title": "Oven test, day 3\n\n" + CLEAN,
    "padded metadata": "Rate,10,\nStarted,2024-01-01,\n2024-01-01,,\n,,\n" + CLEAN,
    "a table of settings first": "gain,rate,range\n" + "1,2,3\n" * 5 + "\n" + CLEAN,
    "comments": '# a 5" pipe\nt,x,u\n# warm\n0,1.5,1\n2,,0\n# 3,9,9\n4,-2.25,1\n6,3,0.5\n',
    "commented header": "# notes on it\n# " + CLEAN.replace(",", " "),
    "units": "t,x,u\ns,°C,1\n" + BODY,
    "group names": ",Oven,Oven\n" + CLEAN,
    "other case": CLEAN.replace("t,x,u", " T , X , U "),
    "units in names": CLEAN.replace("t,x,u", "t (s),x [°C],u / W"),
    "spaced names": "t (s) x (deg C) u (W)\n" + BODY.replace(",", " "),
    "name of two lines": CLEAN.replace("t,x,u", 't,"x\n(K)",u'),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "separators after samples only": "t,x,u\n" + BODY.replace("\n", ",\n"),
    "empty rows": CLEAN.replace("4,", "\n,,\n  \n4,") + ",,\n\n",
    "repeated header": CLEAN.replace("4,", "t,x,u\n4,"),
    "totals": CLEAN + "Total,2.25,2.5\nEnd of export\n",
    "last line cut short": CLEAN + "8,1",
    "zeros after a power cut": CLEAN + "\0" * 99,
    "remarks": 't,x,u,Comment\n0,1.5,1\n2,,0,"lid, off"\n4,-2.25,1\n6,3,0.5\n',
    "numbers in remarks": "t,x,u,note\n" + BODY.replace("\n", ",lot 20240314 of 99999 kg\n"),
    "unused remark column": "t,x,u,Comment\n" + BODY,
    "odd spellings": "t,x,u\n0,+15e-1,1.\n2,null,0\n4,−2.25,1\n6,0.3D1,.5\n",
}


@pytest.mark.parametrize("content", SAME_LOG.values(), ids=SAME_LOG)
@pytest.mark.parametrize("columns", [("t", "x", "u"), (1, 2, 3)], ids=["names", "numbers"])
def test_every_dialect_gives_the_clean_numbers(read, content, columns):
    settings_first = isinstance(content, str) and content.startswith("gain")
    header = 8 if settings_first and columns[0] == 1 else None  # Only names tell tables apart.
    log = read(content, time=columns[0], states=columns[1], inputs=columns[2], header=header)
    assert_array_equal(log.states[:, 0], [1.5, nan, -2.25, 3])
    assert_array_equal(log.inputs[:, 0], [1, 0, 1, 0.5])
    assert log.dt == 2
    assert log.state_names[0][0].lower() == "x"


def test_what_is_skipped_is_noted(read):
    notes = " ".join(read("Oven\nt,x,u\ns,K,W\n" + BODY + "Total,2,2\n").notes)
    for skipped in ("line 1 above", "line 3 below", "line 8 at the end"):
        assert skipped in notes


WESTERN = ["T (°C)", "Größe", "µ", "é", "“x”–y", "m³/h ‰ ±", "Høyde"]


@pytest.mark.parametrize("rows", [2, 400])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_unicode_and_windows_1252_read_unaided(read, encoding, rows):
    others = [] if encoding == "cp1252" else ["Δp €", "Температура воды", "温度"]
    for name in WESTERN + others:
        content = f"t;{name}\n" + "".join(f"{t};{t % 3}.5\n" for t in range(rows))
        assert read(content.encode(encoding), states=2).state_names == (name,)


def test_a_tag_in_windows_1252_may_come_late(read):
    rows = "".join(f"{t},a long name for a tag that is of no interest,1\n" for t in range(25_000))
    content = f"t,tag,value\n{rows}0,débit,3\n1,débit,4\n".encode("cp1252")
    assert read(content, states="débit").states[:, 0].tolist() == [3, 4]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Ciśnienie", "cp1250"), ("Температура воды", "cp1251"), ("温度", "cp932"), ("液位", "gbk")],
)
def test_another_code_page_must_be_named(read, name, encoding):
    content = f"t,{name}\n0,1\n1,2\n".encode(encoding)
    with pytest.raises(InputError, match="--encoding"):
        read(content, states=name)
    assert read(content, states=name, encoding=encoding).state_names == (name,)


@pytest.mark.parametrize("mark", ["", "NA", "NaN", "nan", "#N/A", "?", "null", "NULL", "-", " NA "])
def test_marks_for_no_measurement(read, mark):
    assert_array_equal(read(f"x,u\n{mark},1\n2,1\n{mark},0\n3,1\n").states[:, 0], [nan, 2, nan, 3])


def test_sentinels_match_by_value_or_by_text(read):
    log = read("x;u\n1,5;0\n-999,0;0\nBad;1\n2;0\n", missing=[-999, "bad"])
    assert_array_equal(log.states[:, 0], [1.5, nan, nan, 2])


@pytest.mark.parametrize("text", ["ERR", "#DIV/0!", "1_0", "12 V", "inf", "1e999", "1.2.3", "TRUE"])
@pytest.mark.parametrize("line", [2, 4, 5])
def test_other_text_is_an_error_with_line_and_column(read, text, line):
    rows = ["t,x", "0,1", "1,2", "2,3", "3,4"]
    rows[line - 1] = f"{line - 2},{text}"
    with pytest.raises(InputError, match=rf"line {line}, column 2 \('x'\).*--missing"):
        read("\n".join(rows))


@pytest.mark.parametrize("first", ["about 1,2.5,3,", "inf,2.5,3,4", "1,ERR,3,4"])
def test_a_faulty_first_row_is_not_taken_for_a_title(read, first):
    with pytest.raises(InputError, match="line 1, column"):
        read(first + "\n" + "5,6,7,8\n4,3,2,1\n" * 3, states="1-2")


def test_line_numbers_hold_far_into_a_file(read):
    rows = [f"{t},{t % 7}" for t in range(60_000)]
    rows[55_000] = "55000,oops"
    with pytest.raises(InputError, match="line 55004,"):
        read("title\nt,x\n# a remark\n" + "\n".join(rows))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,x,u\n0,1,5,1\n1,2,5,0\n2,3,5,1\n", "3 names, but the rows below it have 4"),
        ("t,x, inner,u\n0,1,5\n1,2,5\n2,3,5\n", "4 names, but the rows below it have 3"),
        (CLEAN.replace("2,NA,0", "2,1,5,0"), "line 3 has 4 cells"),
        (CLEAN.replace("2,NA,0", "2,1,5,0").replace("\n", ",\n"), "line 3 has 4 cells"),
        (CLEAN.replace("2,NA,0", "2,0"), "line 3 has 2 cells"),
        (CLEAN.replace(",", " ").replace("NA", "  "), "line 3 has 2 cells"),
        ('t,x,note\n0,1,"open\n1,2,a\n2,3,shut"\n3,4,b\n', "line 2 opens a quotation"),
        ("t;x\n0;1,5\n1;2.5\n2;3,5\n", "line 3.*decimal comma"),
        ("t\tx\n0\t1,234\n1\t1,250\n", "may separate thousands.*--decimal"),
        ("x;u\n1.234;0,5\n1.250;1,5\n", "may separate thousands.*--decimal"),
        ("", "is empty"),
        ("t,x,u\n", "no rows of numbers"),
        (bytes(range(256)) * 4, "is not text"),
    ],
)
def test_what_could_be_misread_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("t\tx\n0\t1,234\n1\t1,250\n", {"decimal": ","}, [1.234, 1.25]),
        ("t\tx\n0\t1,234\n1\t1,250\n", {"decimal": "."}, [1234, 1250]),
        ("t;x\n0;1,234\n1;1,250\n", {}, [1.234, 1.25]),
        ("t;x\n0;1.234\n1;1.250\n", {}, [1.234, 1.25]),
        ("t;x\n0;1.234,5\n1;1.250\n", {}, [1234.5, 1250]),
        ("t;x\n0;1 234,5\n1;1\xa0250\n", {}, [1234.5, 1250]),
        ('t,x\n0,"1,234.5"\n1,999\n', {}, [1234.5, 999]),
        ("x\n1,5\n2,5\n", {"decimal": ","}, [1.5, 2.5]),
        ("1,5 2,5 0\nNA 3,5 6\nNA 2,5 7\n", {"states": 2}, [2.5, 3.5, 2.5]),
        ("0,5 101,3\n1,5 102,4\n", {"states": 2}, [101.3, 102.4]),
    ],
)
def test_decimal_marks_and_thousands(read, content, options, expected):
    assert_array_equal(read(content, **options).states[:, 0], expected)


@pytest.mark.parametrize(("mark", "decimal"), [(".", ","), (",", ".")])
@pytest.mark.parametrize(
    "values",
    [[997, 999, 1001, 1003], [-1003, -1001, -999], [0, 500, 1500], [1001, 1002] * 30_000 + [999]],
    ids=["rising", "negative", "steps", "far into the file"],
)
def test_values_that_point_to_thousands_need_the_decimal_mark(read, mark, decimal, values):
    content = "u;x\n" + "".join(f"0;{value:,}\n" for value in values).replace(",", mark)
    with pytest.raises(InputError, match=r"column 2.*may separate thousands.*--decimal"):
        read(content)
    assert read(content + "0;NA\n", decimal=decimal).states[:-1, 0].tolist() == values


@pytest.mark.parametrize("mark", ".,")
@pytest.mark.parametrize(
    "cells", ["20.125 20.250", "0 1.500 0", "1.875 2 2.125", "999 1.001 0.5", "-999 1.001 1.003"]
)
@pytest.mark.filterwarnings("ignore:.*far from its other values")
def test_three_decimals_between_semicolons_are_decimals(read, mark, cells):
    content = "u;x\n" + "".join(f"0;{cell}\n" for cell in cells.replace(".", mark).split())
    assert read(content).states[:, 0].tolist() == list(map(float, cells.split()))


def ending_in(cells):
    return "u;x\n" + "\n".join(f"{row};{cell}" for row, cell in enumerate(cells.split()))


@pytest.mark.parametrize(
    "cells",
    [
        "139.60 139.70 139.80 139.90 1",
        "139,60 139,70 139,80 139,90 140,0",
        "199.65 199.7 199.8 199.95 2",
        "1396 1397 1398 1399 140",
        "1.5e-03 2.5e-03 1.1e-03 1.2e-03 1.3e-0",
        "1.5e-03 2.5e-03 1.1e-03 1.2e-03 1.3e",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_line_cut_inside_its_last_cell_is_skipped(read, cells, encoding):
    log = read(ending_in(cells).encode(encoding))
    assert log.states[:, 0].tolist() == [float(c) for c in cells.replace(",", ".").split()[:-1]]
    assert "line 6 as cut short" in " ".join(log.notes)
    assert len(read(ending_in(cells), states="u").states) == 5


def test_a_cut_stamp_is_skipped(read):
    log = read("x,t" + "".join(f"\n{row},10:00:{row}0" for row in range(6))[:-1])
    assert (log.dt, log.states[:, 0].tolist()) == (10, [0, 1, 2, 3, 4])


@pytest.mark.parametrize(
    ("cells", "after"),
    [
        ("139.60 139.70 139.80 139.90 140.00", ""),
        ("139.6 139.7 139.8 139.9 140", ""),
        ("100 100 100 100 0", ""),
        ("13 12 11 10 9", ""),
        ("139.60 139.70 139.80 139.90 1", "\n"),
        ("139.60 139.70 139.80 139.90 1", "\nEnd of export"),
    ],
)
def test_a_whole_last_line_is_kept(read, cells, after):
    assert read(ending_in(cells) + after).states[:, 0].tolist() == list(map(float, cells.split()))


@pytest.mark.parametrize("content", ["x\n1\n\n3\n\n", "x,y\n1,2\n,\n3,4\n,\n", "x,y\n1,2\n\n3,4\n"])
def test_without_time_an_empty_row_is_a_step(read, content):
    assert_array_equal(read(content).states[:, 0], [1, nan, 3])
    assert_array_equal(read(content, skip_empty_rows=True).states[:, 0], [1, 3])


def test_dashes_below_the_names_are_units(read):
    assert_array_equal(read("x,y\n-,-\n1,2\n3,4\n").states[:, 0], [1, 3])


def test_rows_may_leave_off_their_empty_cells(read):
    log = read("u,x\n1,5\n0\n1\n0,6\n1\n0\n1,7\n", inputs="u")
    assert_array_equal(log.states[:, 0], [5, nan, nan, 6, nan, nan, 7])


@pytest.mark.parametrize("header", ["time  x  heater power", "date time x power"])
def test_stamps_between_spaces(read, header):
    rows = "2024-03-14 10:00:00 1.5 0\n2024-03-14 10:00:05 2.5 1\n2024-03-14 10:00:10 3.5 1\n"
    log = read(f"{header}\n{rows}")
    assert (log.states[:, 0].tolist(), log.dt) == ([1.5, 2.5, 3.5], 5)


@pytest.mark.parametrize("stream", [io.StringIO(CLEAN), io.BytesIO(CLEAN.encode("utf-16"))])
def test_open_files(stream):
    assert_array_equal(sysid.read_log(stream, states="x").states[:, 0], [1.5, nan, -2.25, 3])


@settings(max_examples=200)
@given(
    seed=st.integers(0, 2**32),
    delimiter=st.sampled_from([",", ", ", ";", "\t", " ", "   "]),
    comma=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    mark=st.sampled_from(["", "NA", "NaN", "#N/A", "?", "null", "-"]),
    clock=st.sampled_from([None, "number", "%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M", "%m/%d/%Y %r"]),
    extras=st.sets(st.sampled_from(["title", "names", "units", "trailing", "reversed", "blank"])),
)
def test_a_log_in_a_random_dialect_reads_back_exactly(
    seed, delimiter, comma, encoding, ending, mark, clock, extras
):
    rng = np.random.default_rng(seed)
    rows = rng.integers(3, 30)
    values = rng.normal(size=(rows, 3)) * 10.0 ** rng.integers(-8, 9, 3)
    values[1:, :2][rng.random((rows - 1, 2)) < 0.4] = nan
    spaced, named = not delimiter.strip(" "), "names" in extras
    point = "," if comma and "," not in delimiter else "."
    mark = mark or ("NA" if spaced else "")
    table = [
        [mark if np.isnan(v) else repr(v).replace(".", point) for v in r] for r in values.tolist()
    ]
    heading = [["Débit", "T2", "Vanne"], ["(l/s)", "°C", "%"]][
        : named + (named and "units" in extras)
    ]
    if clock:
        start = np.datetime64("2023-12-31T23:00").item()
        for step, row in enumerate(table):
            stamp = (start + np.timedelta64(600 * step, "s").item()).strftime(clock)
            row.append(str(600 * step) if clock == "number" else f'"{stamp}"' if spaced else stamp)
        heading = [[*row, name] for row, name in zip(heading, ["Temps", "s"], strict=False)]
        table = table[::-1] if "reversed" in extras else table
    lines = [delimiter.join(row) + delimiter * ("trailing" in extras) for row in heading + table]
    lines = ["Essai n° 3", ""] * ("title" in extras) + lines + ["", ""] * ("blank" in extras)

    log = sysid.read_log(
        io.BytesIO(ending.join(lines).encode(encoding)),
        states=["débit", "T2"] if named else [1, 2],
        inputs=["Vanne"] if named else [3],
        time=4 if clock else "none",
    )

    assert_array_equal(np.hstack([log.states, log.inputs]), values)
    assert log.dt == (600 if clock else 1)


PIECES = [*'\n\n\n,,,;\t "#-.:e1230xt', "1.5", "NA", "12:30", "2024-01-02", "1e308", "\r", "\0"]


@settings(max_examples=300)
@given(st.lists(st.tuples(st.integers(0, 60), st.integers(0, 3), st.sampled_from(PIECES))))
@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
def test_a_mangled_file_gives_a_log_or_a_message(edits):
    text = CLEAN
    for at, length, piece in edits:
        text = text[:at] + piece + text[at + length :]
    try:
        outcome = sysid.read_logs(io.StringIO(text), states=2)[0]
    except InputError as error:
        outcome = error
    assert isinstance(outcome, sysid.Log) or str(outcome).endswith(".")
