"""Each option that a message offers cures the file that raised it."""

import ast
import io
import warnings
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest

import sysid
from sysid.reading.logs import read_logs_for_model

X = [1, 3, 2, 4]


class Case(NamedTuple):
    says: str
    source: Any
    options: dict
    cures: list[dict]  # each works by itself
    samples: list = X  # of the first state, once cured


def rows(header, *columns):
    lines = (",".join(map(str, cells)) for cells in zip(*columns, strict=True))
    return "\n".join([header, *lines, ""])


def timed(*times, x=X):
    return rows("t,x", times, x)


def workbook():
    with pd.ExcelWriter(content := io.BytesIO()) as book:
        for name, x in (("A", X[::-1]), ("B", X)):
            pd.DataFrame({"x": x}).to_excel(book, sheet_name=name, index=False)
    return content.getvalue()


T, U, NONE = range(4), {"inputs": "u"}, {"time": "none"}
EXACT = {"exact_times": True}
LONG = [*X] * 8
CLOCKS = ["09:00:00", "09:00:01", "09:00:02", "09:00:03"]
LOCAL = [f"2024-03-14 {clock}" for clock in CLOCKS]
# Cairo's clocks went back, by a rule that the reader does not try by itself.
CAIRO = "2024-10-31 23:00", "2024-10-31 23:30", "2024-10-31 23:00", "2024-10-31 23:30"
CAIRO_ODD = "2024-10-31 23:05", "2024-10-31 23:32", "2024-10-31 23:59", "2024-10-31 23:26"
HOLED = rows("t,x,u", T, X, [1, "", 2, 2])
TAGGED = rows("t,tag,value", [0, 0, 1, 1, 2, 2, 3, 3], "xu" * 4, [1, 5, 3, 6, 2, 7, 4, 8])
BOOK = workbook()

CASES = [
    # Cells
    Case(
        "separate thousands",
        "x\tu\n1,000\t1\n3,000\t1\n2,000\t1\n4,000\t1\n",
        {},
        [{"decimal": ","}],
    ),
    Case("separate thousands", "x\tu\n1,000\t1\n3,000\t1\n", {}, [{"decimal": "."}], [1000, 3000]),
    Case(
        "one mark throughout",
        "x\tu\n1,0\t1\n3,0\t1\n2\t1\n4\t1\n",
        {"decimal": "."},
        [{"decimal": ","}],
    ),
    Case("is infinite", timed(*range(5), x=[*X, "inf"]), {}, [{"missing": "inf"}]),
    Case("not a number", timed(*range(5), x=[1, 3, "Err", 2, 4]), {}, [{"missing": "Err"}]),
    Case(
        "not a number",
        rows("t,x,u", T, X, [1, "Err", 2, 2]),
        U,
        [{"missing": "Err", "fill_inputs": "hold"}],
    ),
    Case("not a number", rows("t,k,x", [0, 1, "Err", 3], T, X), {"time": "t"}, [{"time": "k"}]),
    Case(
        "far from its other",
        rows("t,x,u", T, X, [1, -999, 2, 2]),
        U,
        [{"missing": -999, "fill_inputs": "hold"}],
    ),
    Case("held reading", rows("x", np.repeat(X, 4)), {}, [{"drop_repeats": "x"}]),
    Case(
        "taken as samples",
        rows("t,u,x", range(5), [0, 0, 9, 0, 0], [1, 3, 0, 2, 4]),
        U,
        [{"missing": 0, "fill_inputs": "u=zero"}],
    ),
    Case("give no number", timed(*T, x=["BLQ", 3, 2, 4]), {}, [{"limits": "x=1:"}]),
    Case("give no number", timed(*T, x=[1, 3, 2, ">ULOQ"]), {}, [{"limits": "x=:4"}]),
    # Layout
    Case("no rows of numbers", "x!u\n1!5\n3!5\n2!5\n4!5\n", {}, [{"delimiter": "!"}]),
    Case(
        "no rows of numbers",
        timed(*T).encode("cp037"),
        {"encoding": "cp1252"},
        [{"encoding": "cp037"}],
    ),
    Case("no rows of numbers", timed(*T).encode("utf-32-le"), {}, [{"encoding": "utf-32-le"}]),
    Case("is not text", ("（注）\n" + timed(*T)).encode("cp932"), {}, [{"encoding": "cp932"}]),
    Case(
        "look garbled",
        rows("t,Ток", T, X).encode("cp1251"),
        {"states": "Ток"},
        [{"encoding": "cp1251"}],
    ),
    Case(
        "is not ascii text",
        ("°\n" + timed(*T)).encode(),
        {"encoding": "ascii"},
        [{"encoding": "utf-8"}, {"encoding": None}],
    ),
    Case("is not UTF-8", ("°\n" + timed(*T)).encode("cp850"), {}, [{"encoding": "cp850"}]),
    Case(
        "names, but the rows",
        "x\n1,0\n3,0\n2,0\n4,0\n",
        {"delimiter": ","},
        [{"delimiter": ";"}, {"header": 0, "states": 1}],
    ),
    Case("names, but the rows", "x\n1,0\n3,0\n2,0\n4,0\n", {}, [{"decimal": ","}]),
    Case(
        "cells where other",
        "x ;u\n1 ;5\n3 ; 5\n2 ;5\n4 ;5\n",
        {"delimiter": "space"},
        [{"delimiter": ";"}],
    ),
    Case("too far down", timed(*T), {"header": 9}, [{"header": 1}]),
    Case("No header was found", rows("7,9", T, X), {"states": "y"}, [{"header": 1, "states": 2}]),
    Case("several sheets", BOOK, {}, [{"sheet": "B"}]),
    Case("has no sheet", BOOK, {"sheet": "C"}, [{"sheet": "B"}]),
    # Columns and long form
    Case("Name the columns", timed(*T), {"states": ()}, [{"states": "x"}]),
    Case(
        "chosen twice",
        HOLED,
        {"inputs": "x", "run": "x"},
        [{"states": "x", "inputs": None, "run": None}],
    ),
    Case("chosen twice", rows("t,x,s", T, X, X), {"accuracy": "x=x"}, [{"accuracy": "x=s"}]),
    Case(
        "is not one column",
        rows(
            "t,tag,value,s", [0, 0, 1, 1, 2, 2, 3, 3], "xu" * 4, [1, 5, 3, 6, 2, 7, 4, 8], LONG[:8]
        ),
        {"accuracy": "x=u"},
        [{"accuracy": "x=s"}],
    ),
    Case("takes one column", rows("a,b,x", "aaaa", "bbbb", X), {"run": "a,b"}, [{"run": "a"}]),
    Case(
        "mixes the rows", TAGGED, {"states": "value"}, [{"states": "x", "long_form": "tag,value"}]
    ),
    Case("mixes the rows", TAGGED, {"states": "value"}, [{"run": "tag"}], [*X, 5, 6, 7, 8]),
    Case(
        "values may be in", rows("t,tag,a,b", T, "xxxx", X, X[::-1]), {}, [{"long_form": "tag,a"}]
    ),
    Case(
        "then that of the values",
        TAGGED,
        {"states": "value", "long_form": "tag"},
        [{"states": "x", "long_form": "tag,value"}],
    ),
    Case(
        "is not one",
        rows("t,tag,v,x", T, "aaaa", T, X),
        {"long_form": "tag,v"},
        [{"long_form": None}],
    ),
    Case(
        "If it is a tag",
        TAGGED.replace("x", "7").replace(",u", ",8").replace("tag", "no"),
        {"states": "7"},
        [{"long_form": "no,value"}],
    ),
    Case(
        "flagged 'Bad'",
        rows("t,tag,value,q", range(5), "xxxxx", [*X, 0], [*["Good"] * 4, "Bad"]),
        {},
        [{"missing": "Bad"}],
    ),
    # Finding and reading the time
    Case("like a clock but", rows("n,x", [5, 6, 7, 9], X), {}, [{"time": "n"}, NONE]),
    Case(
        "like a clock too",
        rows("", range(8), range(0, 16, 2), X * 2),
        {"states": 3},
        [{"time": 2}],
        X * 2,
    ),
    Case(
        "time of its own",
        rows("Time,y,Time,x", T, X, range(1, 5), X),
        {"time": 1},
        [{"time": "1,3"}],
    ),
    Case("Give one column", rows("a,b,x", T, T, X), {"time": "a,b"}, [{"time": "a"}]),
    Case("No time column gives", "Interval: 2 s\n" + rows("x", X), {}, [{"dt": 2}]),
    Case("has no time, though", timed(0, 1, "", 3), {}, [NONE]),
    Case(
        "which is not a time",
        timed("30:00:00 h", "31:00:00 h", "32:00:00 h", "33:00:00 h"),
        {"time": "t"},
        [{"dates": "%M:%S:%H h"}],
    ),
    Case(
        "which is not a time",
        rows("t,k,x", [f"day {d}" for d in range(1, 5)], T, X),
        {"time": "t"},
        [{"dates": "day %d"}, {"time": "k"}],
    ),
    Case("no usable format", timed(*CLOCKS), {"dates": "%Q"}, [{"dates": "%H:%M:%S"}]),
    Case(
        "month comes first",
        timed(*(f"01/0{d}/2023" for d in range(3, 7))),
        {},
        [{"dates": "day-first"}, {"dates": "month-first"}],
    ),
    Case("in two ways", timed(*(f"01/02/2024 {c}" for c in CLOCKS)), {}, [{"dates": "day-first"}]),
    Case("skip from 59", timed(30, 45, 100, 115), {}, [{"dates": "%H%M"}, {"dates": "%M%S"}]),
    Case("skip from 59", timed(20, 40, 100, 120), {}, [{"time": "t", "dt": 20}]),
    Case(
        "If they are clock times", timed(110000, 110100, 110200, 110300), {}, [{"dates": "%H%M%S"}]
    ),
    Case("hours:minutes", timed("0:00", "0:01", "0:02", "0:03"), {}, [{"dates": "%M:%S"}]),
    Case(
        "never showed",
        timed(*(f"2024-03-31 0{h}:00" for h in T)),
        {"timezone": "Europe/Berlin"},
        [{"timezone": "UTC"}],
    ),
    Case(
        "jump was undone",
        timed(*(f"2024-03-31 0{h}:00" for h in (0, 1, 3, 4))),
        {},
        [{"timezone": "UTC"}],
    ),
    Case(
        "how far the clock was changed",
        timed(*(f"{s} {z}" for s, z in zip(CAIRO, ["EGST"] * 2 + ["EGT"] * 2, strict=True))),
        {},
        [{"timezone": "Africa/Cairo"}],
    ),
    Case(
        "how the clocks of all the files",
        [timed(*(f"{s} CDT" for s in LOCAL)), rows("t,u", [f"{s} EDT" for s in LOCAL], X)],
        {**U, "fill_inputs": "hold"},
        [{"timezone": "America/Chicago"}],
    ),
    Case(
        "states no unit",
        timed(0, 2, 4, 6),
        {"dt": "1s", "max_gap": "1h"},
        [{"dt": 2, "max_gap": 60}],
    ),
    # Order and step
    Case("conflicting", rows("t,r,x", [0, 1, 0, 1], "1122", X), {"time": "t"}, [{"run": "r"}]),
    Case(
        "conflicting",
        rows("t,fine,x", [0, 0, 1, 1], T, X),
        {"time": "t"},
        [{"time": "fine"}, {**NONE, "dt": 0.5}],
    ),
    Case("conflicting", timed(*CAIRO), {}, [{"timezone": "Africa/Cairo"}]),
    Case(
        "conflicting",
        rows("t,u,x", [0, 1, 1, 2, 3], [0, 9, 0, 0, 0], [1, 0, 3, 2, 4]),
        U,
        [{"missing": 0, "fill_inputs": "zero"}],
    ),
    Case(
        "two values",
        rows("t,u,x", [0, 1, 1, 2, 3], [0, 9, 0, 0, 0], [1, 3, 3, 2, 4]),
        U,
        [{"fill_inputs": "zero"}],
    ),
    Case(
        "goes back",
        rows("t,r,x", [*T, 2.9, 3.9, 4.9, 5.9], "11112222", X * 2),
        {},
        [{"run": "r"}],
        X * 2,
    ),
    Case("goes back", timed(*CAIRO_ODD), {}, [{"timezone": "Africa/Cairo"}]),
    Case("not evenly", rows("t,x,u", [0, 1, 4.5, 6.9], X, X), U, [{"dt": 1, "hold_inputs": True}]),
    Case("not evenly", rows("k,x", [0, 10, 45, 69], X), {}, [{"time": "k"}, NONE]),
    Case(
        "at its own time",
        TAGGED.replace("2,", "4.5,").replace("3,", "6.9,"),
        {**U, "dt": 1e-8},
        [EXACT | {"fill_inputs": "hold"}],
    ),
    Case("at its own time", timed(0, 1, 4.5, 6.9), {"dt": 1}, [EXACT]),
    Case("at its own time", timed(0, 1.2, 2, 3), {}, [EXACT]),
    Case("at its own time", timed(0, 1, 9, 20), {"dt": 1}, [EXACT]),
    Case("replicates", timed(0, 1, 1, 2, 3, x=[1, 2.5, 3.5, 2, 4]), {}, [EXACT]),
    Case("were averaged", rows("t,r,x", [0, 0, 1, 1], "1212", [1, 2, 3, 4]), EXACT, [{"run": "r"}]),
    Case(
        "were averaged",
        rows("t,fine,x", [0, 0, 1, 1], T, X),
        {**EXACT, "time": "t"},
        [{"time": "fine"}],
    ),
    Case(
        "conflicting",
        rows("t,u,x", [0, 1, 1, 2, 3], [0, 9, 0, 0, 0], [1, 0, 3, 2, 4]),
        {**U, **EXACT, "fill_inputs": "zero"},
        [{"missing": 0}],
    ),
    Case("taken for the time", rows("k,x", T, X), EXACT, [{"time": "k"}, {"exact_times": False}]),
    Case("stand alone", timed(0, 1, 50, 99), {**EXACT, "max_gap": 9}, [{"max_gap": 60}]),
    Case("clock jitters", timed(0, 1.2, 2, 3), {}, [{"dt": 0.2, "time": "t"}]),
    Case("seems to count rows", timed(*T), {"dt": 0.5}, [{"time": "t"}]),
    Case("seems to count rows", timed(*T), {"model_dt": 0.5}, [NONE, {"time": "t", "dt": 0.5}]),
    Case("put on a grid", timed(0, 2, 4, 6), {"dt": 1}, [NONE]),
    Case("stores a step", {"x": X, "dt": 2}, {"model_dt": 1, "dt": 1}, [{"dt": None}]),
    Case("different steps", [{"x": X[:2], "dt": 1}, {"x": X[2:], "dt": 2}], {}, [{"dt": 1}]),
    Case("though other files", [timed(0, 1, x=X[:2]), rows("x", X[2:])], {}, [{"dt": 1}]),
    Case("limit is", timed(*T), {"time": "t", "dt": 1e-8}, [{"dt": 1}, EXACT]),
    Case("No run has two", rows("t,y,x", T, [""] * 4, X), {"states": "y"}, [{"states": "x"}]),
    Case("No run has two", timed(*T), {"dt": 50}, [{"dt": 1}]),
    Case("Outages longer", timed(0, 1, 500, 501), {}, [{"max_gap": 600}]),
    Case(
        "rate of sampling",
        timed(0, 400, 800, 1200, *range(1201, 1229), x=LONG),
        {},
        [{"dt": 1, "max_gap": 500}, EXACT],
        LONG,
    ),
    # Holes
    Case(
        "Say what a hole",
        HOLED,
        U,
        [
            {"hold_inputs": True},
            *(
                {"fill_inputs": fill}
                for fill in ("zero", "interpolate", "backward", "estimate", "split")
            ),
        ],
    ),
    Case("Say what a hole", "x,u\n1,5\n,\n3,5\n2,6\n4,6\n", U, [{"skip_empty_rows": True}]),
    Case("Say what a hole", rows("t,x,u", [0, 2, 4, 6], X, X), {**U, "dt": 1}, [{"dt": 2}, EXACT]),
    Case("Empty rows kept", "x\n1\n\n3\n2\n4\n", {}, [{"skip_empty_rows": True}]),
    Case(
        "inputs throughout",
        rows("t,x,u", T, X, ["", "", 1, 2]),
        {**U, "fill_inputs": "hold"},
        [{"fill_inputs": "zero"}],
    ),
    Case(
        "long gap",
        rows("t,x,u", [*range(16), *range(40, 56)], LONG, LONG),
        {**U, "fill_inputs": "hold"},
        [{"fill_inputs": "u=split"}, {"fill_inputs": "u=estimate"}],
        LONG,
    ),
    Case(
        "long gap",
        rows("t,x,u", [*range(16), *range(40, 56)], LONG, LONG),
        {**U, **EXACT},
        [{"max_gap": 10}],
        LONG,
    ),
    # Dosing tables
    Case(
        "which are rates",
        rows("t,AMT,x,RATE,MDV", T, [9, 4, 0, 0], X, [0, 2, 0, 0], "0000"),
        {"inputs": "AMT"},
        [{"inputs": "AMT,RATE"}],
    ),
    Case(
        "no time in numbers",
        rows("at,k,AMT,x,ADDL,II", CLOCKS, T, [9, 0, 0, 0], X, "1000", "2000"),
        {"inputs": "AMT"},
        [{"time": "k"}],
    ),
    Case(
        "doses cannot be placed",
        rows("t,r,AMT,x,ADDL,II", [0, 1, 0, 1], "1122", "9090", X, "1010", "1010"),
        {"inputs": "AMT", "time": "t"},
        [{"run": "r"}],
    ),
    Case(
        "resets the states",
        rows("t,r,AMT,x,EVID", range(5), "11222", "00900", [1, 3, 0, 2, 4], "00400"),
        {},
        [{"run": "r"}],
    ),
    # Merging
    Case("must be merged", [rows("n,x", T, X), rows("t,u", T, X)], U, [{"time": "n,t"}]),
    Case(
        "zone of the local",
        [timed(*LOCAL), rows("t,u", [s + "Z" for s in LOCAL], X)],
        U,
        [{"timezone": "UTC"}],
    ),
    Case("of the same kind", [rows("at,k,x", CLOCKS, T, X), rows("k,u", T, X)], U, [{"time": "k"}]),
    Case(
        "share no time",
        [rows("t,k,x", T, T, X), rows("t,k,u", range(50, 54), T, X)],
        U,
        [{"time": "k"}],
    ),
    Case(
        "share no time",
        [timed(*(f"24.03.14 {c}" for c in CLOCKS)), rows("t,u", LOCAL, X)],
        {**U, "dates": "day-first"},
        [{"dates": "year-first"}],
    ),
]

# These name an option as the cause, and offer no value of it.
ONLY_MENTIONS = ("is common to all the files", "has nothing in the column", "by its speed on both")


def outcome(source, options):
    """The error or the notes, and the samples of the first state."""
    sources = source if isinstance(source, list) else [source]
    kinds = {str: io.StringIO, bytes: io.BytesIO, dict: dict}
    opened = [kinds[type(source)](source) for source in sources]
    read = read_logs_for_model if "model_dt" in options else sysid.read_logs
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            logs = read(opened, **{"states": "x", **options})
    except sysid.InputError as error:
        return [str(error)], None
    samples = np.concatenate([log.states[:, 0] for log in logs])
    return logs[0].notes, samples[~np.isnan(samples)].tolist()


@cache
def message(number):
    says, source, options, *_ = CASES[number]
    sentences, _ = outcome(source, options)
    found = [sentence for sentence in sentences if says in sentence]
    assert found, sentences
    return found[0]


@pytest.mark.parametrize("number", range(len(CASES)), ids=[case.says for case in CASES])
def test_a_cure_works_on_the_file_that_raised_it(number):
    case, raised = CASES[number], message(number)
    for cure in case.cures:
        assert any(f"--{keyword.replace('_', '-')}" in raised for keyword in cure)
        sentences, samples = outcome(case.source, case.options | cure)
        assert samples == case.samples, sentences
        assert raised not in sentences


@pytest.mark.parametrize(
    "source",
    [TAGGED.replace("3,", "7.4,"), TAGGED + "3,x,9\n", TAGGED + ",x,9\n", timed("", 1, "", 3)],
    ids=["irregular", "conflict", "no time", "settings"],
)
def test_dropping_the_time_is_not_offered_where_it_would_fail(source):
    (error,), samples = outcome(source, U if "tag" in source else {})
    assert samples is None
    assert "--time none" not in error


def offers():
    """The longest stretch of each message in the reader's source, and each option that it names."""
    for path in (Path(sysid.__file__).parent / "reading").rglob("*.py"):
        if path.parent.name == "live":  # The tests of `sysid observe` try those.
            continue
        for text in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(text, ast.JoinedStr):
                words = (part.value for part in text.values if isinstance(part, ast.Constant))
                longest = max(words, key=len, default="")
                for call in ast.walk(text):
                    if isinstance(call, ast.Call) and ast.unparse(call).startswith("option('"):
                        yield path.name, longest, call.args[0].value


def test_every_offer_has_a_case():
    tried = [(message(at), cure) for at, case in enumerate(CASES) for cure in case.cures]
    offered = list(offers())
    untried = [
        (file, words, keyword)
        for file, words, keyword in offered
        if file != "options.py" and not any(mention in words for mention in ONLY_MENTIONS)
        if not any(words in raised and keyword in cure for raised, cure in tried)
    ]
    assert len(offered) > len(CASES)
    assert not untried
