import math
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sysid
from sysid.data.equations.binding import Binding
from sysid.model.linearisation import Linearisation, Point

HOUSE = """dTi/dt = (Tw - Ti)/(Ri*Ci) + P/Ci
           dTw/dt = (To - Tw)/(Ro*Cw) + (Ti - Tw)/(Ri*Cw)"""


def bound(text, states=("x",), inputs=("u",), **options):
    ones = np.ones((3, len(states))), np.ones((3, len(inputs)))
    log = sysid.Log(*ones, 0.5, state_names=states, input_names=inputs)
    return Binding(sysid.Equations(text, **options), log)


def matrices(binding, **values):
    return binding.matrices(np.array([float(values[name]) for name in binding.parameters]))


def test_the_house():
    binding = bound(HOUSE, ["Ti"], ["To", "P"])
    assert (binding.parameters, binding.states) == (["Ri", "Ci", "Ro", "Cw"], ["Ti", "Tw"])
    expected = [
        [-1 / 6, 1 / 6, 0, 1 / 3, 0],
        [1 / 14, -1 / 35 - 1 / 14, 1 / 35, 0, 0],
        np.eye(5)[0],
    ]
    assert_allclose(matrices(binding, Ri=2, Ci=3, Ro=5, Cw=7), expected)


@pytest.mark.parametrize(
    "text",
    [
        "dx/dt = -x/tau + k*u + 1",
        "\ufeff# a lag\r\nd(x)/dt = 1 − x/tau  # decay\r\n  + k·u\r\n",
        "tau*dx/dt = tau*(1 + k*u) - x[t]",
        "d'x'/dt = flow - rate*x; flow = k*`u` + 1; rate = tau**-1",
        "x' = -x(t)/tau + k*u(t) + ½*2*sin(π/2)",
        "tau²*x′(t) = -tau*x + max(k, 1, -2)*u*tau²*clip(5, 0, 1) + sign(k)/tau⁻²",
        "dx(t)/dt = min(k, 9)*u - x/tau + 1",
        "dx/dt = (-x*sqrt(1/tau^2) +\n exp(log(k))*u + 2*dt*sin(pi/2))",
    ],
)
def test_spellings_of_one_plant(text):
    assert_allclose(matrices(bound(text), tau=4, k=3), [[-0.25, 3, 1], [1, 0, 0]])


@pytest.mark.parametrize("heater", ['"Heater 1 (%)"', "'Heater 1'", "Heater_1"])
def test_channels_with_spaces_and_units(heater):
    binding = bound(f"dT/dt = -a*T + {heater}", ["T [°C]"], ["Heater 1 (%)"])
    assert binding.state_names == ["T [°C]"]
    assert_allclose(matrices(binding, a=2)[0], [-2, 1, 0])


def test_a_sensor_reads_a_combination_and_measured_states_come_first():
    binding = bound("h[t+1] = a*h + u\nx[k+1] = h[k]\ny = x + k*h + 2*u - 3", ["y", "x"])
    assert binding.states == ["x", "h"]
    expected = [[0, 1, 0, 0], [0, 5, 1, 0], [1, 7, 2, -3], [1, 0, 0, 0]]
    assert_allclose(matrices(binding, a=5, k=7), expected)


@pytest.mark.parametrize(
    ("second_line", "message"),
    [
        ("dh/dt = x(t - 2)", "only an input can have a dead time"),
        ("dh/dt = u(t + 2)", "cannot act before"),
        ("dh/dt = u(t - x)", "cannot depend on 'x'"),
        ("dh/dt = max(x)", r"as in max\(x, 0\)"),
        ("dh/dt = sin(1,5*x)", "decimals with a point"),
        ("dh/dt = πr*x", r"write π\*r"),
        ("h'' = x", "second derivative as two lines"),
        ("dh/dt = x' + 1", "put in what it equals"),
        ("h' = x; z(0) = 1", "not a state"),
        ("h' = x; h(0) = x", "cannot depend on the state 'x'"),
        ("h' = x; h(0) = 1; h(0) = 2", "already has"),
        ("h' = k*x; rate = 2*kk", "'kk', which the plant does not"),
        ("dh/dt = sqr(k)*x", "'sqr' is not one of the functions"),
        ("dh/dt = k x", "expected an operator"),
        ("dh/dt = (x", "found the end of the line"),
        ("dh/dt = k*(X - h)", "Did you mean 'x'"),
        ("dh/dt = -h + dx/dt", "cannot stand on a right side"),
        ("dh/dt = u[t-1]", "give delay"),
        ("dh/dt = 1e999*h", "too large"),
        ("d2h/dt2 = x", "second derivative"),
        ("h[t+1] = x", "cannot be mixed"),
        ("dx/dt = h", "already has an equation"),
        ("h = 2*h", "defined by itself"),
        ("du/dt = x", "has it as an input"),
        ("dz/dt = x; h = x", "acts on nothing"),
        ("z = x; h = x", "no other line uses it"),
        ("h = __import__('os').getcwd()", "no meaning here"),
        pytest.param("h = " + "(" * 5000 + "x" + ")" * 5000, "nested more than", id="brackets"),
        pytest.param("h = " + "-" * 5000 + "x", "nested more than", id="signs"),
        pytest.param("h = x" + " + x" * 6000, "20,000 characters", id="length"),
    ],
)
def test_a_fault_names_its_line(second_line, message):
    with pytest.raises(sysid.InputError, match=f"^Line 2 .*{message}"):
        bound("dx/dt = h - x + u\n" + second_line)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (HOUSE.replace("(To - Tw)", "(To - Tww)"), "Line 2 .*'Tww'.*Did you mean 'Tw'"),
        (HOUSE.replace("P/", "Power/"), "Line 1 .*'Power'.*'P', which no line uses"),
        (HOUSE.replace("Ti", "Tin"), "Line 1 .*measures 'Ti'.*Is 'Tin' meant"),
    ],
)
def test_a_misspelt_channel_does_not_become_a_parameter(wrong, message):
    with pytest.raises(sysid.InputError, match=message):
        bound(wrong, ["Ti"], ["To", "P"])


@pytest.mark.parametrize("term", ["x*u", "1/(1 + x)", "x²", "sin(x)", "t", "u(t - 1)", "max(u, 0)"])
def test_what_matrices_cannot_hold_is_not_plain(term):
    assert not bound(f"dx/dt = k*u - x + {term}").plain


def test_t_is_always_the_time():
    assert bound("dx/dt = k*u - x/t").parameters == ["k"]
    with pytest.raises(sysid.InputError, match="'t', which is the time"):
        bound("dx/dt = u - x/t", guess={"t": 2})


def test_only_what_must_be_positive_keeps_its_sign():
    binding = bound("x' = V*u/(K + x) - sqrt(g*x) + 1/(1 + exp((half - x)/width)) + (x - mid)^2")
    assert np.compress(binding.scales, binding.parameters).tolist() == ["K", "g", "width"]


def test_constant_terms_are_allowed():
    assert bound(HOUSE, ["Ti"], ["P"]).parameters == ["Ri", "Ci", "To", "Ro", "Cw"]
    assert "X" in bound("dx/dt = X - x + u", guess={"X": 1}).parameters


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"ri": (0, 1)}}, "Did you mean 'Ri'"),
        ({"bounds": {"Ri": (1, 0)}}, "rising order"),
        ({"bounds": {"Ri": (math.nan, 0)}}, "rising order"),
        ({"bounds": {"Ri": 0}}, "a pair"),
        ({"bounds": {"Ri": (0, 1)}, "guess": {"Ri": 2}}, "between its bounds"),
        ({"guess": [1]}, "must be a dict"),
        ({"hold": "cubic"}, "hold must be"),
        ({"hold": {"P": "cubic"}}, "hold must be"),
        ({"per_run": ["ci"]}, "Did you mean 'Ci'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sysid.InputError, match=message):
        sysid.Equations(HOUSE, **options)


def test_definitions_that_double_at_each_line_cost_no_more_than_their_text():
    lines = ["a0 = x", *(f"a{k + 1} = a{k} + a{k}" for k in range(500)), "dx/dt = a500 + u"]
    assert matrices(bound("\n".join(lines)))[0, 0] == 2.0**500


ARITHMETIC = st.recursive(
    st.sampled_from(["a", "b", "2.0", "0.5"]),
    lambda parts: st.one_of(
        st.tuples(parts, st.sampled_from(["+", "-", "*", "/"]), parts).map(" ".join),
        parts.map("({})".format),
        parts.map("-{}".format),
        parts.map("({})**2.0".format),
    ),
    max_leaves=8,
)


@given(ARITHMETIC)
def test_arithmetic_agrees_with_python(text):
    try:
        expected = eval(text, {"a": 1.7, "b": -0.3})
    except ZeroDivisionError:
        return
    found = matrices(bound(f"dx/dt = ({text})*x + u"), a=1.7, b=-0.3)[0, 0]
    assert found == pytest.approx(expected, rel=1e-9, abs=1e-9)


@np.errstate(all="ignore")
def test_mangled_text_gives_matrices_or_an_input_error():
    rng, accepted = random.Random(0), 0
    pieces = [*"()[]+-*/^=;#'\"`.,\n\0 edt09²µ\udce9", "Ti", "P", "/dt", "[t+1]", "sqrt(", "1e9"]
    for _ in range(3000):
        text = HOUSE
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice(["", *pieces]) + text[at + rng.randrange(4) :]
        try:
            binding = bound(text, ["Ti"], ["To", "P"])
        except sysid.InputError:
            continue
        values = np.ones(len(binding.parameters) + len(binding.states) + len(binding.inputs))
        point = Point(np.ones(len(binding.states)), np.ones(len(binding.inputs)), 1.0)
        written = Linearisation(binding, np.zeros(len(binding.inputs), int), point, values).written(
            values
        )
        assert written.shape[1] >= 4
        if binding.plain and np.isfinite(written).all():
            assert_allclose(binding.matrices(values[: len(binding.parameters)]), written, atol=1e-9)
        accepted += 1
    assert 100 < accepted < 2000
