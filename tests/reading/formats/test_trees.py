"""Series that lie deep in JSON, XML and MATLAB's structs and cells."""

import json

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

import sysid
from sysid import InputError

T, X, U = 2.0 * np.arange(6), np.array([1.5, 2.5, 0.5, 3.5, 4, 2]), np.array([1.0, 0, 0, 1, 1, 0])
SERIES = {"x": X, "u": U}


def each(make):
    return [make(name, list(zip(T, values, strict=True))) for name, values in SERIES.items()]


def records(pattern):
    return "".join(pattern.format(t=t, x=x, u=u) for t, x, u in zip(T, X, U, strict=True))


def xml_series(name, rows):
    points = "".join(f'<point time="{t}">{value}</point>' for t, value in rows)
    return f'<series name="{name}">{points}</series>'


def deep_series(name, rows):
    points = [{"value": str(value), "flags": ["A"], "time": t} for t, value in rows]
    return {"variable": {"code": [{"value": name}]}, "values": [{"value": points}]}


def xml(pattern):
    return f"<log xmlns='urn:rig'><rig>A</rig>{records(pattern)}</log>"


TEXTS = {
    "named deep down": json.dumps({"series": each(deep_series)}),
    "time and value": json.dumps(each(lambda name, rows: {"metric": {"id": name}, "values": rows})),
    "value and time": json.dumps(
        each(lambda name, rows: {"target": name, "points": [row[::-1] for row in rows]})
    ),
    "more series than samples": json.dumps(
        [{"id": name, "data": {"t": [*T], "value": [*SERIES.get(name, T)]}} for name in "abcdefxu"]
    ),
    "records with spectra": records('{{"t": {t}, "x": {x}, "u": {u}, "s": [1,2,3,4,5,6,7]}}\n'),
    "elements": "<?xml version='1.0'?>\n" + xml("<r>\n<t>{t}</t><x>{x}</x><u>{u}</u></r>\n"),
    "attributes": xml('<r t="{t}" x="{x}" u="{u}"/>'),
    "an attribute called value": xml('<r k="{t}" value="7" x="{x}" u="{u}"/>'),
    "units": xml('<r t="{t}"><x unit="K">{x}</x><in><u>{u}</u></in></r>'),
    "named cells": xml('<r t="{t}"><v id="x">{x}</v><v id="u">{u}</v></r>'),
    "long form": xml('<v t="{t}" tag="x">{x}</v><v t="{t}" tag="u">{u}</v>'),
    "xml series": "<log>" + "".join(each(xml_series)) + "</log>",
}


def assert_is_the_log(log):
    assert_array_equal(np.hstack([log.states, log.inputs]).T, [X, U])
    assert log.dt == 2


@pytest.mark.parametrize("content", TEXTS.values(), ids=TEXTS)
def test_json_and_xml(silently, content):
    assert_is_the_log(silently(content, inputs="u"))


def test_an_empty_or_absent_element_is_not_measured(silently):
    log = silently("<a><r t='0'><x>1</x></r><r t='1'><x/></r><r t='2'/><r t='3'><x>4</x></r></a>")
    assert_array_equal(log.states[:, 0], [1, np.nan, np.nan, 4])


@pytest.mark.parametrize("entity", ['"1"', 'SYSTEM "other.txt"'])
def test_entities_are_never_expanded(read, entity):
    with pytest.raises(InputError, match="declares the entity 'one'"):
        read(f"<!DOCTYPE a [<!ENTITY one {entity}>]><a><r x='2'/><r><x>&one;</x></r></a>")


def test_broken_xml_is_named(read):
    with pytest.raises(InputError, match=r"XML.*line 1"):
        read("<?xml version='1.0'?><a><r x='2'/><r x='3'/><r x=")


def structs(*items):
    return np.array([tuple(item.values()) for item in items], [(key, object) for key in items[0]])


def cells(*items):
    array = np.empty(len(items), object)
    for at, item in enumerate(items):
        array[at] = item
    return array


def signals(**labelled):
    return structs(*({"values": v, "dimensions": 1, "label": k} for k, v in labelled.items()))


def save_73(path, variables):
    def stored(parent, name, value):
        def references(items):
            made = [stored(refs, f"r{next(numbers)}", item).ref for item in items]
            return np.array([made], h5py.ref_dtype)

        if isinstance(value, dict):
            node = parent.create_group(name)
            for key, field in value.items():
                stored(node, key, field)
            kind = "struct"
        elif isinstance(value, str):
            node, kind = (
                parent.create_dataset(name, data=np.uint16([[ord(c)] for c in value])),
                "char",
            )
        elif np.asarray(value).dtype.names:
            node, kind = parent.create_group(name), "struct"
            node.update({key: references(value[key]) for key in value.dtype.names})
        else:
            kind = "cell" if np.asarray(value).dtype == object else "double"
            node = parent.create_dataset(
                name, data=references(value) if kind == "cell" else np.atleast_2d(value)
            )
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    numbers = iter(range(1000))
    with h5py.File(path, "w", userblock_size=512) as file:
        refs = file.create_group("#refs#")
        for name, value in variables.items():
            stored(file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


MATS = {
    "structure with time": ({"out": {"time": T, "signals": signals(x=X, u=U)}}, "x", "u"),
    "by number": (
        {"out": {"time": T, "signals": structs({"values": X}, {"values": U})}},
        "out.signals.1.values",
        "out.signals.2.values",
    ),
    "a structure each": (
        {name: {"time": T, "signals": {"values": v}} for name, v in SERIES.items()},
        "x",
        "u",
    ),
    "a struct a sample": (
        {"log": structs(*({"t": t, "x": x, "u": u} for t, x, u in zip(T, X, U, strict=True)))},
        "x",
        "u",
    ),
    "cells of vectors": ({"t": T, "c": cells(X, U)}, "c1", "c2"),
    "cells of stamps": ({"when": cells(*(f"09:00:{t:02.0f}" for t in T)), **SERIES}, "x", "u"),
}


@pytest.mark.parametrize("save", [scipy.io.savemat, save_73])
@pytest.mark.parametrize(("variables", "states", "inputs"), MATS.values(), ids=MATS)
def test_struct_arrays_and_cells(tmp_path, save, variables, states, inputs):
    save(tmp_path / "log.mat", variables)
    assert_is_the_log(sysid.read_log(tmp_path / "log.mat", states=states, inputs=inputs))


def test_each_structure_keeps_its_own_time(tmp_path):
    times = {"x": T + 2, "u": T}
    variables = {n: {"time": times[n], "signals": {"values": v}} for n, v in SERIES.items()}
    scipy.io.savemat(tmp_path / "log.mat", variables)
    log = sysid.read_log(tmp_path / "log.mat", states="x", inputs="u")
    assert_array_equal(log.states[:, 0], [np.nan, *X])


def test_a_struct_array_of_runs(tmp_path):
    scipy.io.savemat(
        tmp_path / "log.mat", {"runs": structs({"t": T, "x": X}, {"t": T[:3], "x": U[:3]})}
    )
    logs = sysid.read_logs(tmp_path / "log.mat", states="x")
    assert [log.states[:, 0].tolist() for log in logs] == [[*X], [*U[:3]]]


def test_two_structs_with_one_label_are_refused(tmp_path):
    same_label = structs({"values": X, "label": "x"}, {"values": U, "label": "x"})
    scipy.io.savemat(tmp_path / "log.mat", {"out": {"time": T, "signals": same_label}})
    with pytest.raises(InputError, match="2 series are called 'x'"):
        sysid.read_log(tmp_path / "log.mat", states="x")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            json.dumps(
                each(lambda name, rows: {"id": {"is": "x", "in": name * 2}, "values": rows})
            ),
            "2 series are called 'x'.*'xx', 'uu'",
        ),
        ("<log>" + "".join(each(xml_series)).replace('"u"', '"x"') + "</log>", "2 series"),
        ('{"x": [1, 2, 3], "x": [4, 5, 6]}', "2 values called 'x'"),
        ("x:1 x:2\nx:3 x:4\nx:5 x:6\n", "line 1 has 2 values called 'x'"),
    ],
)
def test_a_name_that_two_series_share_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_field_that_two_record_arrays_share_is_refused(tmp_path):
    arrays = {name: np.rec.fromarrays([values], names="x") for name, values in SERIES.items()}
    np.savez(tmp_path / "log.npz", a=arrays["x"], b=arrays["u"])
    with pytest.raises(InputError, match=r"a\.x.*b\.x"):
        sysid.read_log(tmp_path / "log.npz", states="x")


SHORT = {
    "pairs": lambda name, rows: {"metric": {"id": name}, "values": rows},
    "arrays": lambda name, rows: {"id": name, "t": [t for t, _ in rows], "v": [v for _, v in rows]},
    "records": lambda name, rows: {"id": name, "data": [{"t": t, "value": v} for t, v in rows]},
}


@pytest.mark.parametrize("count", [2, 3, 4])
@pytest.mark.parametrize("layout", SHORT)
def test_short_series_are_series(silently, layout, count):
    log = silently(
        json.dumps(each(lambda name, rows: SHORT[layout](name, rows[:count]))), inputs="u"
    )
    assert_array_equal(np.hstack([log.states, log.inputs]).T, [X[:count], U[:count]])


@pytest.mark.parametrize("row", [0, 2])
def test_a_nil_element_is_not_measured(silently, row):
    rows = records("<r><t>{t}</t><x>{x}</x></r>").replace(f"<x>{X[row]}</x>", '<x xsi:nil="true"/>')
    log = silently(f'<log xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">{rows}</log>')
    assert_array_equal(log.states[:, 0], np.where(np.arange(6) == row, np.nan, X))


def test_records_with_pairs_in_them_are_no_series(silently):
    content = json.dumps(
        [{"id": "a", "v": [u, x], "box": [[0, 1], [2, 3]]} for x, u in zip(X, U, strict=True)]
    )
    assert_array_equal(silently(content, states="v2").states[:, 0], X)
