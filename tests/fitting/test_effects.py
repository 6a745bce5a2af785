"""Direct terms, delays, averages, baselines and drift, on plants whose truth is known."""

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sysid
from experiments.benchmark.field import EFFECTS, field_case

nan = np.nan


def clean_log(plants, seed, n, m, *, direct, delay, hidden=0):
    """The truth, and a log whose inputs before its start are unknown."""
    plain, _, u = plants.run(n, m, 320, seed=seed)
    D = np.random.default_rng(seed).standard_normal((n - hidden, m)) * direct
    truth = sysid.Model(plain.A, plain.B, plain.offset, hidden=hidden, D=D, delay=delay)
    return truth, truth.outputs(u, np.ones(n))[20:], u[20:]


@settings(max_examples=12)
@given(
    seed=st.integers(0, 1000),
    n=st.integers(1, 3),
    delay=st.lists(st.integers(0, 15), min_size=1, max_size=2),
    direct=st.booleans(),
    refine=st.booleans(),
)
def test_clean_logs_are_recovered_exactly(plants, seed, n, delay, direct, refine):
    truth, y, u = clean_log(plants, seed, n, len(delay), direct=direct, delay=delay)
    log = sysid.Log(plants.every(2, y), u)
    fit = sysid.identify(log, direct=direct, delay=np.array(delay), refine=refine)
    assert (fit.status, fit.warnings) == ("exact", ())
    for name in ("A", "B", "D", "offset", "delay", "gains"):
        np.testing.assert_allclose(getattr(fit.model, name), getattr(truth, name), atol=1e-6)
    read = fit.states + sysid.Model(0 * truth.A, 0 * truth.B, D=truth.D, delay=delay).outputs(
        u, np.zeros(n)
    )
    np.testing.assert_allclose(read[18:-2], y[18:-2], atol=1e-5)
    np.testing.assert_allclose(sysid.validate(fit, sysid.Log(y, u)).simulation_fit, 100, atol=1e-2)


def test_a_direct_term_goes_with_hidden_states_and_with_known_entries_of_B(plants):
    truth, y, u = clean_log(plants, 1, 3, 2, direct=True, delay=0, hidden=1)
    structure = sysid.Structure(B=[truth.B[0], [nan, nan]])
    fit = sysid.identify(
        sysid.Log(plants.cells(0.5, y), u), direct=True, hidden=1, structure=structure
    )
    assert fit.status == "exact"
    np.testing.assert_array_equal(fit.model.B[0], truth.B[0])
    np.testing.assert_allclose(fit.model.D, truth.D, atol=1e-7)
    np.testing.assert_allclose(fit.model.poles, truth.poles, atol=1e-7)


def test_the_rounds_alone_never_call_a_fit_exact_that_breaks_a_known_B(plants):
    truth, y, u = clean_log(plants, 0, 2, 1, direct=True, delay=0)
    options = {"direct": True, "refine": False, "structure": sysid.Structure(B=truth.B + 1)}
    assert not sysid.identify(sysid.Log(plants.every(2, y), u), **options).status.success


@pytest.mark.parametrize("effect", EFFECTS)
def test_stating_an_effect_removes_its_harm_and_the_errors_cover(effect):
    case = field_case(effect, 1)
    fit = sysid.identify(case.logs, **case.options)
    assert (fit.status, fit.warnings, fit.model.A.shape) == ("converged", (), (2, 2))
    for name in ("A", "B", "D"):
        miss = np.abs(getattr(fit.model, name) - getattr(case.truth, name))
        assert (miss <= 3.5 * getattr(fit.stderr, name)).all()
    ignoring = sysid.identify(case.logs, noise="process", auto=False)
    assert (
        sysid.model_error(fit.model, case.truth) < sysid.model_error(ignoring.model, case.truth) / 3
    )
    check = sysid.validate(fit, case.logs)
    assert check.simulation_fit.min() > 75
    assert check.whiteness_p.min() > 1e-3


def test_all_the_effects_at_once_and_through_a_file(tmp_path):
    rng = np.random.default_rng(0)
    truth = sysid.Model([[0.8, 0.1], [0.2, 0.6]], [[0.5], [0.2]], D=[[0.4], [0]], delay=4)
    logs, levels = [], rng.standard_normal((4, 2))
    for level in levels:
        u = rng.standard_normal((100, 1)).repeat(3, axis=0)
        y = truth.outputs(u, np.zeros(2)) + level + np.linspace(-0.5, 0.5, 300)[:, None] * [1, 0]
        y[:, 1] = np.convolve(y[:, 1], [0, 0, 1 / 3, 1 / 3, 1 / 3])[:300]
        y = np.where(rng.random(y.shape) < 0.6, y + 0.02 * rng.standard_normal(y.shape), nan)
        logs.append(sysid.Log(y[10:], u[10:]))
    options = {"delay": {"u1": 4, "x2": 2}, "average": {"x2": 3}}
    sysid.identify(logs, direct=True, baselines=True, drift=True, **options).save(
        tmp_path / "fit.nc"
    )
    fit = sysid.load(tmp_path / "fit.nc")
    assert fit.status == "converged"
    assert sysid.model_error(fit.model, truth) < 0.02
    np.testing.assert_allclose(fit.model.D, truth.D, atol=0.02)
    resting = np.linalg.solve(np.eye(2) - fit.model.A, fit.model.offset)
    np.testing.assert_allclose(resting, levels.mean(axis=0), atol=0.05)
    np.testing.assert_allclose(fit.levels[145::290] + resting, levels, atol=0.06)
    assert sysid.validate(fit, logs).simulation_fit.min() > 95
    assert all(title in repr(fit) for title in ("Timing", "Baselines", "Drift", "D (± standard"))


@pytest.mark.parametrize("steps", [[0], [200], [3, 41]])
def test_delays_are_found(plants, steps):
    plain, _, u = plants.run(2, len(steps), 1200)
    truth = sysid.Model(plain.A, plain.B, delay=steps)
    y = truth.outputs(u, np.zeros(2)) + 0.1 * np.random.default_rng(0).standard_normal((1200, 2))
    fit = sysid.identify(sysid.Log(plants.cells(0.4, y)[250:], u[250:]), delay="auto")
    assert fit.model.delay.tolist() == steps
    assert list(fit.delay_intervals.values()) == [(count, count) for count in steps]


def test_a_late_sensor_is_found():
    case = field_case("late sensor", 1)
    assert sysid.identify(case.logs, delay={"x2": "auto"}).settings.delay == case.options["delay"]


def test_to_control_has_the_delay_and_the_direct_term():
    model = sysid.Model(
        [[0.8, 0.1], [0, 0.5]], [[1, 0], [0.5, 2]], hidden=1, D=[[0.3, 1]], delay=[3, 0]
    )
    u = np.vstack([np.zeros(2), np.random.default_rng(0).standard_normal((30, 2))])
    response = control.forced_response(model.to_control(), None, u.T, squeeze=False)
    np.testing.assert_allclose(response.outputs.T, model.outputs(u, np.zeros(2)), atol=1e-12)
    np.testing.assert_allclose(control.dcgain(model.to_control()), model.gains)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"delay": -1}, "at least 0, not -1"),
        ({"delay": 1.5}, "whole number"),
        ({"delay": "long"}, "or is 'auto'"),
        ({"delay": {"u1": (9, 2)}}, "rising order"),
        ({"delay": (1, 2, 3)}, "rising order"),
        ({"time_limit": 0}, "time_limit"),
        ({"delay": {"u1": 400}}, "too long for a log"),
        ({"delay": {"flow": 1}}, "'flow', which is not among"),
        ({"average": {"u1": 2}}, "'u1', which is not among the log's states"),
        ({"average": {"x1": 0}}, "at least 1"),
        ({"average": {"x1": 1000}}, "too long for a log"),
        ({"average": 3}, "for each state"),
        ({"delay": 300, "average": {"x1": 200}}, "No sample of 'x1' is left"),
        ({"baselines": True, "offset": False}, "contradicts offset=False"),
        ({"drift": True, "refine": False}, "contradicts refine=False"),
        ({"auto": True, "refine": False}, "contradicts"),
        ({"direct": "yes"}, "True or False"),
    ],
)
def test_impossible_options_are_named(plants, options, cause):
    with pytest.raises(sysid.InputError, match=cause):
        sysid.identify(sysid.Log(*plants.run()[1:]), **options)


def test_options_that_the_log_cannot_tell_apart_are_reported(plants):
    plant, ramp = sysid.Model([[0.7]], [[1.0]]), np.linspace(0, 1, 300)[:, None]
    log = sysid.Log(*plants.run(truth=plant, inputs=ramp, sensor=0.05)[1:])
    fit = sysid.identify(log, drift=True)
    assert fit.status == "unidentifiable"
    assert "cannot tell its effect from the drift" in fit.warnings[0]
    assert "cannot tell the delay" in " ".join(sysid.identify(log, delay="auto").warnings)
    assert "cannot tell a baseline" in " ".join(sysid.identify(log, baselines=True).warnings)


def test_a_direct_term_has_errors_beside_more_hidden_states_than_sensors():
    truth = sysid.Model(
        [[0.8, 0.5, 0], [0, 0.5, 0.6], [0, -0.6, 0.5]], [[0, 1], [1, 0], [0, 1]], hidden=2
    )
    inputs = np.random.default_rng(0).standard_normal((500, 2))
    y = truth.simulate(inputs, np.zeros(3))[:, :1] + inputs @ [[0.5], [-0.3]]
    noisy = y + 0.05 * np.random.default_rng(1).standard_normal(y.shape)
    fit = sysid.identify(sysid.Log(noisy, inputs), hidden=2, direct=True)
    np.testing.assert_allclose(fit.stderr.D, 0.05 / np.sqrt(500), rtol=0.3)
    assert (np.abs(fit.model.D - [0.5, -0.3]) < 3 * fit.stderr.D).all()
