"""The body of a long file, which Arrow parses, must read as it does row by row."""

import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import sysid
from sysid.reading.formats.text import bulk, delimited

ODD_LINES = [
    "",
    "  ",
    ",,",
    "# a remark",
    "# a,b,c",
    "x,u,y",
    "pump started",
    "Total,1,2",
    "NA,1,-",
    " n/A , 1 ,2",
    "Bad,1,2",
    "1,2",
    "1,2,3,",
    "1,2,3,4",
    "1,ERR,3",
    "inf,1,1",
    "1_0,1,1",
    "0x10,1,1",
    "1.5D2,−1,+.5",
    '"1.5", "2",3',
    '1,2,"two\nlines"',
    '1,2,5" pipe',
    '1,2,"open',
    "\ufeffx,u,y",
    "1,2,3\0",
]


def outcome(text, options):
    try:
        log = sysid.read_log(io.StringIO(text), time="none", missing="Bad", **options)
    except sysid.InputError as error:
        return str(error)
    return log.states.tobytes(), sorted(log.notes)


@settings(max_examples=100)
@given(
    odd=st.dictionaries(st.integers(30, 90), st.sampled_from(ODD_LINES), max_size=2),
    marks=st.sampled_from([",.", ";,", "\t.", " ."]),
    ending=st.sampled_from(["\n", "\r\n", "\r\r\n", ",\n"]),
    options=st.fixed_dictionaries(
        {"states": st.sampled_from(["x,u", "u"]), "skip_empty_rows": st.booleans()}
    ),
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_blocks_give_what_rows_give(odd, marks, ending, options):
    lines = [odd.get(at, f"{at % 7}.25,{at % 5}.5,{at % 3}") for at in range(120)]
    text = (ending.join(["x,u,y", *lines]) + ending).translate(str.maketrans(",.", marks))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "HEAD_ROWS", 20)
        patch.setattr(delimited, "_PIECE", 200)
        by_rows = outcome(text, options)
        patch.setattr(bulk, "_TAIL", 100)
        in_bulk = outcome(text, options)
    # Of two faults, either may be met first.
    assert in_bulk == by_rows or (len(odd) == 2 and {type(in_bulk), type(by_rows)} == {str})


@pytest.mark.parametrize("marks", [",.", ";,"])
def test_long_files_keep_every_bit(read, monkeypatch, marks):
    monkeypatch.setattr(delimited, "_PIECE", 100_000)
    values = np.random.default_rng(0).integers(0, 2**64, (20_000, 2), dtype=np.uint64).view(float)
    values[~(np.abs(values) < 1e300)] = 5e-324
    text = "t,x,y\n" + "".join(f"{t},{x!r},{y:.25e}\n" for t, (x, y) in enumerate(values.tolist()))
    assert_array_equal(
        read(text.translate(str.maketrans(",.", marks)), states="x,y").states, values
    )


def test_many_empty_rows_at_the_end_are_no_steps(read):
    content = "x,y\n" + "".join(f"{row % 7},1\n" for row in range(9000)) + ",\n" * 30_000
    assert len(read(content).states) == 9000
