"""Accuracies and limits."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sysid

NAN = np.nan
CELLS = pd.DataFrame({"t": range(4), "x": ["<1.5", 2.25, ">400", "≤1"]})


def marked(log):
    return log.states[:, 0].tolist(), log.beyond[:, 0].tolist()


def workbook():
    CELLS.to_excel(content := io.BytesIO(), index=False)
    return content.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        CELLS.to_csv(index=False),
        CELLS.to_json(orient="records"),
        workbook(),
        "x\n<1.5\n2.25\n>=400\n<=1\n",
        "t;x\n0;< 1,5\n1;2,25\n2;≥ 400\n3;<1\n",
        "t x\n0 < 1.5\n1 2.25\n2 > 400\n3 <1\n",
        "t,x\n0,<1.5 mg/L\n1,2.25 mg/L\n2,>400 mg/L\n3,<1 mg/L\n",
        "t,tag,value\n0,x,<1.5\n0,y,7\n1,x,2.25\n2,x,>400\n2,y,<3\n3,x,<1\n",
        "t:0, x:<1.5\nt:1, x:2.25\nt:2, x:>400\nt:3, x:<1\n",
    ],
    ids=["csv", "json", "xlsx", "alone", "commas", "spaces", "units", "long", "serial"],
)
def test_a_sign_says_on_which_side_a_sample_lies(silently, content):
    log = silently(content)
    assert marked(log) == ([1.5, 2.25, 400, 1], [-1, 0, 1, -1])
    assert any("beyond a limit: 3" in note for note in log.notes)


def test_a_sign_is_found_deep_in_a_long_file(silently):
    cells = [f"{k},{k % 7}.5" for k in range(9000)]
    cells[4000] = "4000,<0.1"
    log = silently("\n".join(["t,x", *cells, ""]))
    assert (np.flatnonzero(log.beyond).tolist(), log.states[4000, 0]) == ([4000], 0.1)


@pytest.mark.parametrize("word", ["BLQ", "<LOD", "< LOQ", "ND", "n.d."])
def test_a_word_takes_the_stated_limit(read, silently, word):
    text = f"t,x\n0,{word}\n1,3\n2,<2\n"
    log = silently(text, limits={"X": (1, None)})
    assert (marked(log), log.limits) == (([1, 3, 2], [-1, 0, -1]), {"x": (1, None)})
    with pytest.warns(UserWarning, match="--limits"):
        unstated = read(text)
    for log in (unstated, silently(text, limits="x=1:", missing=word.swapcase())):
        assert_array_equal(marked(log), ([NAN, 3, 2], [0, 0, -1]))


def test_many_samples_at_a_limit_are_no_held_reading(silently):
    cells = ["<1"] * 9 + ["4"] + ["<1"] * 9
    assert silently("\n".join(["x", *cells[:9], "4", "4.5", *cells[10:], ""])).beyond.sum() == -18


def test_marks_follow_their_samples_onto_a_grid(silently):
    text = "t,sd,x\n3,0.4,<4\n2.1,,3\n1.3,0.9,>9\n0.9,0.2,2\n0,0.1,1\n"
    log = silently(text, accuracy={"x": "sd"}, dt=1)
    assert marked(log) == ([1, 2, 3, 4], [0, 0, 0, -1])
    assert_array_equal(log.accuracy[:, 0], [0.1, 0.2, NAN, 0.4])


def test_marks_follow_their_samples_across_tags_and_files(write):
    texts = "0,x,1,0.1\n0,y,5,0.5\n1,x,2,0.2\n", "1,x,2,0.2\n2,y,>6,0.6\n2,x,3,0.3\n"
    paths = [write("t,tag,v,sd\n" + text, f"{k}.csv") for k, text in enumerate(texts)]
    log = sysid.read_log(paths, states="x,y", accuracy="x=sd,y=sd")
    assert_array_equal(log.accuracy, [[0.1, 0.5], [0.2, NAN], [0.3, 0.6]])
    assert log.beyond.tolist() == [[0, 0], [0, 0], [0, 1]]


@pytest.mark.parametrize(
    ("replicates", "mean", "size", "side"),
    [
        ("1,2,0.2\n1,4,0.2\n1,,9", 3, 0.2 / 2**0.5, 0),
        ("1,2,1\n1,7,2", 3, 0.8**0.5, 0),
        ("1,2,1\n1,7,", 4.5, NAN, 0),
        ("1,<1,\n1,2,", 1.5, NAN, -1),
    ],
)
def test_replicates_are_pooled(read, replicates, mean, size, side):
    with pytest.warns(UserWarning, match="averaged"):
        log = read(f"t,x,sd\n0,<1,1\n{replicates}\n", accuracy="x=sd", exact_times=True)
    assert_allclose([log.states[1], log.accuracy[1], log.beyond[1]], [[mean], [size], [side]])


@pytest.mark.parametrize(
    ("cells", "options", "says"),
    [
        (("1", "0"), {"accuracy": "x=s"}, "line 3, column 3 .* positive standard deviation"),
        (("5%", "5%"), {"accuracy": "x=s"}, "holds 5%, .* in the unit of 'x'"),
        (("1", "1"), {"accuracy": "s"}, "--accuracy c=c_sd"),
        (("1", "1"), {"accuracy": "x=sd"}, "no column 'sd', which accuracy"),
        (("1", "1"), {"inputs": "s", "limits": "s=1:"}, "not a state"),
        (("1", "1"), {"limits": "x=1"}, "--limits c=1:"),
        (("1", "1"), {"limits": "x=2:1"}, "rising order"),
        (("1", "<1"), {"inputs": "s"}, "'<1', which is not a number"),
    ],
)
def test_what_cannot_be_meant_is_refused(read, cells, options, says):
    with pytest.raises(sysid.InputError, match=says):
        read("t,x,s\n0,1,{}\n1,2,{}\n".format(*cells), **options)
