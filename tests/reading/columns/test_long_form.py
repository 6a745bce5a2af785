import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import sysid
from sysid import InputError

nan = np.nan
SAMPLES = [("x", 0, 1.5), ("x", 2, 2.5), ("x", 4, 3.5), ("u", 0, 7), ("u", 2, 8), ("u", 4, 9)]


def lines(pattern, samples=SAMPLES):
    return "".join(pattern.format(tag=tag, s=s, v=v) + "\n" for tag, s, v in samples)


LAYOUTS = {
    "historian": "TagName;DateTime;Value;Quality\n" + lines("{tag};14.03.2024 09:00:0{s};{v};192"),
    "no header": lines("09:00:0{s},{tag},{v}"),
    "unknown names": "Größe\tZeit\tMessung\tEinheit\n" + lines("{tag}\t{s}\t{v}\tK"),
    "a frame with its index": ",what,when,v\n"
    + "".join(f"{at},{tag},09:00:0{s},{v}\n" for at, (tag, s, v) in enumerate(SAMPLES)),
    "date and clock": "Date,Time,Point,Reading\n" + lines("2024-03-14,09:00:0{s},{tag},{v}"),
    "between spaces": "tag date time value\n" + lines("{tag} 2024-03-14 09:00:0{s} {v}"),
    "units in cells": "name,t,value\n" + lines("{tag},{s},{v} {tag}V"),
    "other tags hold words": "tag,t,value\n" + lines("mode,{s},auto") + lines("{tag},{s},{v}"),
    "annotated": "#group,false,false,true,false,false,true,true\n#default,_result,,,,,,\n"
    + "".join(
        ",result,table,_start,_time,_value,_field,_measurement\n"
        + lines(",,0,2024-03-01T00:00:00Z,2024-03-14T09:00:0{s}Z,{v},{tag},rig", part)
        + "\n"
        for part in (SAMPLES[:3], SAMPLES[3:])
    ),
    "json lines": lines('{{"sensor": "{tag}", "ts": {s}, "value": {v}}}'),
}


@pytest.mark.parametrize("content", LAYOUTS.values(), ids=LAYOUTS)
def test_tags_are_read_by_name(silently, content):
    log = silently(content, inputs="u")
    assert np.hstack([log.states, log.inputs]).tolist() == [[1.5, 7], [2.5, 8], [3.5, 9]]
    assert (log.dt, log.state_names, log.input_names) == (2, ("x",), ("u",))


@settings(max_examples=30)
@given(seed=st.integers(0, 999), order=st.sampled_from(["tag", "time"]), as_file=st.booleans())
def test_a_melted_table_reads_back(seed, order, as_file):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(40, 3))
    values[1:, :2][rng.random((39, 2)) < 0.6] = nan
    stamps = pd.date_range("2024-04-12 23:50", periods=40, freq="min", name="time")
    long = pd.DataFrame(values, stamps, ["a", "b", "u"]).reset_index().melt("time", var_name="tag")
    long = long.dropna().sort_values(order, kind="stable")
    source = (
        io.StringIO(long.to_csv(index=False, date_format="%d/%m/%Y %H:%M")) if as_file else long
    )
    log = sysid.read_log(source, states="a,b", inputs="u")
    assert_array_equal(np.hstack([log.states, log.inputs]), values)
    assert (log.dt, log.start) == (60, stamps[0])


def test_a_tag_far_down_the_file_is_found(read):
    samples = [(tag, s, s + k) for k, tag in enumerate("abx") for s in range(3000)]
    log = read("tag,t,value\n" + lines("{tag},{s},{v}", samples))
    assert log.states[:, 0].tolist() == list(range(2, 3002))


def test_tags_logged_on_change_go_on_a_grid(silently):
    samples = [("x", s, s) for s in (0.1, 2.9, 4.2, 9)] + [("u", -50, "off"), ("u", 3.8, "on")]
    content = "entity_id,state,time\n" + lines("{tag},{v},{s}", samples)
    log = silently(content, inputs="u", dt=1, hold_inputs=True)
    assert_array_equal(log.states[-10:, 0], [0.1, nan, nan, 2.9, 4.2, nan, nan, nan, nan, 9])
    assert log.inputs[-10:, 0].tolist() == [0] * 4 + [1] * 6


def test_two_labels_pick_one_series(read):
    rows = lines("{tag},attic,{s},{v}") + lines("{tag},cellar,{s},-{v}")
    with pytest.raises(InputError, match=r"'attic', 'cellar'.*'attic/x'"):
        read("field,room,t,value\n" + rows)
    assert read("field,room,t,value\n" + rows, states="cellar/x").states[0] == -1.5
    logs = sysid.read_logs(io.StringIO("f,room,t,v\n" + rows), states="x", inputs="u", run="room")
    assert [log.inputs[0, 0] for log in logs] == [7, -7]


def test_doubt_about_the_values_is_settled_by_an_option(read):
    content = "id,t,raw,scaled\n" + lines("{tag},{s},{s}0,{v}")
    with pytest.raises(InputError, match="--long-form id,raw"):
        read(content)
    assert read(content, long_form="id,scaled").states[:, 0].tolist() == [1.5, 2.5, 3.5]
    numbered = content.replace("x,", "101,").replace("u,", "102,")
    assert read(numbered, states="102", long_form="id,scaled").states[0] == 7


def test_values_flagged_bad_are_pointed_out_and_can_be_left_out(read, silently):
    content = "tag,t,value,quality\nx,0,1,Good\nx,1,0,Bad\nx,2,3,Good\n"
    with pytest.warns(UserWarning, match="--missing Bad"):
        read(content)
    assert_array_equal(silently(content, missing="Bad").states[:, 0], [1, nan, 3])


def test_tags_may_start_with_digits_and_have_a_total_below(read):
    rows = lines("10TI10{tag},{s},{v}").replace("x", "1").replace("u", "2")
    assert read("p,t,v\n" + rows + "Total,,31\n", states="10TI102").states[0] == 7


def test_another_spelling_of_a_tag_is_pointed_out(read):
    with pytest.warns(UserWarning, match="also has rows of tag 'X'"):
        read("tag,t,value\n" + lines("{tag},{s},{v}") + "X,6,1\n")


def test_a_misspelt_tag_or_a_faulty_value_is_named(read):
    content = "tag,t,value\nlevel,0,1\nlevel,1,Shutdown\nlevel,2,3\n"
    with pytest.raises(InputError, match="Did you mean 'level'"):
        read(content, states="levle")
    with pytest.raises(InputError, match="line 3, tag 'level' holds 'Shutdown'"):
        read(content, states="level")


def test_sensors_that_take_turns_are_not_one_state(read):
    rows = "".join(f"{s},{'ab'[s % 2]},{20 + 40 * (s % 2) + s / 10},{s % 2}\n" for s in range(12))
    with pytest.raises(InputError, match="long form"):
        read("t,sensor,value,y\n" + rows, states="value")
    with pytest.warns(UserWarning, match="mixes the rows of 'a', 'b'.*--run"):
        read("t,board,x,y\n" + rows, states="x,y")
    alike = "".join(f"{s},{'ab'[s % 2]},{np.sin(s / 5)}\n" for s in range(12))
    with pytest.warns(UserWarning, match="long form"):
        read("t,capteur,x\n" + alike)


def test_a_column_of_modes_is_no_column_of_tags(silently):
    rows = "".join(f"{s},{['heat', 'idle'][s // 2 % 2]},{np.sin(s / 5)}\n" for s in range(60))
    assert len(silently("t,mode,x\n" + rows).states) == 60


@pytest.mark.parametrize(("name", "inputs"), [("Mode", None), ("Betriebsart", "u")])
def test_a_state_may_jump_with_the_mode(silently, name, inputs):
    modes = [s // 5 % 2 for s in range(40)]
    rows = (f"{s},{['REST', 'CHG'][m]},{m + s / 100},{9 * m}\n" for s, m in enumerate(modes))
    assert len(silently(f"t,{name},x,u\n" + "".join(rows), inputs=inputs).states) == 40


@pytest.mark.parametrize("header", ["t,register,reading", "t,Adresse,Messung"])
@pytest.mark.parametrize("tag", [int, str])
def test_tags_may_be_numbers_under_any_name(silently, header, tag):
    rows = lines("{s},{tag},{v}").replace("x", "4101").replace("u", "4102")
    log = silently(f"{header}\n{rows}", states=tag(4101), inputs=tag(4102))
    assert np.hstack([log.states, log.inputs]).tolist() == [[1.5, 7], [2.5, 8], [3.5, 9]]


def test_values_under_small_numeric_tags_are_not_one_state(read, silently):
    content = "t,register,reading\n" + "".join(
        f"{s},{1 + s % 2},{s % 2 * 40 + s}\n" for s in range(9)
    )
    with pytest.warns(UserWarning, match="--long-form register,reading"):
        read(content, states="reading")
    log = silently(content, states="2", long_form="register,reading")
    assert log.states[:, 0].tolist() == [41, 43, 45, 47]


def test_tags_of_one_table_need_not_overlap(silently):
    rows = "".join(f"{'ab'[t // 3]},{t},{t + 10}\n" for t in range(6))
    log = silently("tag,time,value\n" + rows, states="a,b")
    nothing = [np.nan] * 3
    assert_array_equal(log.states.T, [[10, 11, 12, *nothing], [*nothing, 13, 14, 15]])
