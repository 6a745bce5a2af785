import pytest

from sysid import InputError

LOG = """Time (s),"Temp, inner",Temperature 1 (degC),Débit,T,p (bar),p (psi)
0,1,2,3,4,5,6
1,7,7,7,7,7,7
"""


@pytest.mark.parametrize(
    ("states", "first_row"),
    [
        ("Temperature 1", [2]),
        ("temperature_1", [2]),
        ("DEBIT", [3]),
        ("Temp, inner,T, 4", [1, 4, 3]),
        (["Temp, inner", 7], [1, 6]),
        ("2-4", [1, 2, 3]),
        ("p (psi)", [6]),
    ],
)
def test_ways_to_name_columns(read, states, first_row):
    assert read(LOG, states=states).states[0].tolist() == first_row


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": "p"}, r"could be column 6 .* or column 7"),
        ({"states": "Temperatur 1"}, r"--states.*Did you mean 'Temperature 1 \(degC\)'"),
        ({"states": "Temperature 1 (K)"}, "has no column"),
        ({"states": 0}, "numbered from 1 to 7"),
        ({"states": [8]}, "numbered from 1 to 7"),
        ({"states": []}, "--states.*'Débit'"),
        ({"states": "T", "inputs": 5}, "chosen twice"),
        ({"states": "T", "time": "clock"}, "no column 'clock'.*--time"),
        ({"states": "T", "run": "batch"}, "no column 'batch'.*--run"),
        ({"states": "T", "drop_repeats": "Débit"}, "not a state"),
        ({"states": [1.5]}, "names, or numbers"),
        ({"dt": 0}, "--dt"),
        ({"dates": "british"}, "--dates"),
        ({"timezone": "Mars/Olympus"}, "--timezone"),
        ({"encoding": "hex"}, "--encoding"),
        ({"encoding": "ascii"}, "is not ascii text"),
        ({"delimiter": "::"}, "--delimiter"),
        ({"header": 99}, "--header"),
        ({"hold_inputs": "no"}, "--hold-inputs"),
    ],
)
def test_bad_options_are_named(read, options, message):
    with pytest.raises(InputError, match=message):
        read(LOG, **options)


def test_the_exact_name_wins(read):
    assert read("t,T\n0,5\n1,6\n", states="T", time="t").states[0] == 5


def test_columns_that_are_named_by_numbers(read):
    content = "time,101,102\n0,1.5,2.5\n1,3.5,4.5\n"
    assert read(content, states="102").states[:, 0].tolist() == [2.5, 4.5]
    assert read(content, states=2).state_names == ("101",)


def test_a_name_used_twice_needs_numbers(read):
    with pytest.raises(InputError, match="could be column 1"):
        read("x,x\n1,2\n3,4\n")
    assert read("x,x\n1,2\n3,4\n", states=[1, 2]).state_names == ("x (column 1)", "x (column 2)")


def test_a_unit_from_the_row_below_tells_columns_apart(read):
    assert read("p,p\nbar,kPa\n1,100\n2,200\n", states="p (kPa)").states[0] == 100
