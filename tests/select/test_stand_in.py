"""Controllers that are not linear, and test signals that must not be taken for one."""

import numpy as np
import pytest
from scipy.signal import cont2discrete, lfilter, max_len_seq

import sysid
from experiments.benchmark.loops import CONTROLLERS, loop_case
from sysid.cli.json_fields import fit_fields
from sysid.select import feedback
from sysid.studies.rehearsal import Rehearsal
from sysid.use.replay import Replay

POLE, EFFECT = 0.85, 0.3
FEEDBACK_CODES = {"unmodelled_feedback", "feedthrough_under_feedback", "no_dither"}


def relay(reading, last):
    return -np.sign(reading) if abs(reading) > 0.2 else last


def looped(law, seed, rows=2000, kept=0.3):
    """The log and the states of a lag with a load, whose first input is law(reading, its last)."""
    rng = np.random.default_rng(seed)
    load = lfilter([0.2], [1, -0.8], rng.standard_normal(rows))
    x, y, u = np.zeros(rows + 1), np.zeros(rows), np.ones(rows)
    for t in range(rows):
        y[t] = x[t] + 0.04 * rng.standard_normal()
        u[t] = law(y[t], u[t - 1])
        x[t + 1] = POLE * x[t] + EFFECT * u[t] + 0.1 * load[t] + 0.1 * rng.standard_normal()
    y[rng.random(rows) > kept] = np.nan
    return sysid.Log(20 + 5 * y[:, None], np.c_[50 + 50 * u, load]), 20 + 5 * x[:rows]


def errors_in_sigmas(fit):
    errors = fit.model.A[0, 0] - POLE, fit.model.B[0, 0] - EFFECT * 5 / 50
    return np.abs(errors) / [fit.stderr.A[0, 0], fit.stderr.B[0, 0]]


@pytest.fixture(scope="module")
def fit():
    return sysid.identify(looped(relay, 0)[0], auto=False)


@pytest.mark.parametrize(
    ("law", "options"),
    [
        (relay, {"auto": False}),
        (relay, {"auto": True}),
        (relay, {"auto": False, "feedback": ["u1"]}),
        (lambda reading, _: -np.sign(reading), {"auto": False}),
    ],
    ids=["relay", "auto", "stated", "no hysteresis"],
)
def test_a_stand_in_removes_the_bias(law, options):
    log = looped(law, 1)[0]
    fit = sysid.identify(log, progress=False, **options)
    assert (fit.status, fit.warnings) == ("converged", ())
    assert (fit.controller.inputs, fit.controller.stand_in) == (("u1",), True)
    assert errors_in_sigmas(fit).max() < 3
    assert errors_in_sigmas(sysid.identify(log, auto=False, feedback=False)).max() > 5


def test_it_goes_with_equations_and_a_dead_time():
    case = loop_case(0, delay=2, **CONTROLLERS["relay"])
    lag = sysid.Equations("x1[t+1] = a*x1 + b*u1")
    fit = sysid.identify(case.log, structure=lag, delay=2, auto=False)
    assert fit.controller.stand_in
    assert np.abs(fit.model.A - case.truth.A) < 3 * fit.stderr.A
    assert np.abs(fit.model.B - case.truth.B) < 3 * fit.stderr.B


def test_a_relay_beside_a_linear_controller_is_not_left_out():
    rng = np.random.default_rng(0)
    x, y, u = np.zeros(2), np.zeros((2000, 2)), np.ones((2000, 2))
    for t in range(2000):
        y[t] = x + 0.04 * rng.standard_normal(2)
        u[t] = relay(y[t, 0], u[t - 1, 0]), -1.5 * y[t, 1] + 0.2 * rng.standard_normal()
        x = POLE * x + EFFECT * u[t] + 0.1 * rng.standard_normal(2)
    y[rng.random(y.shape) > 0.3] = np.nan
    fit = sysid.identify(sysid.Log(y, u), auto=False)
    assert (fit.controller.inputs, fit.controller.stand_in) == (("u1", "u2"), True)
    assert (np.abs(fit.model.A - POLE * np.eye(2)) < 3 * fit.stderr.A).all()


def test_a_complete_log_needs_none():
    fit = sysid.identify(looped(relay, 0, kept=1)[0], auto=False)
    assert (fit.controller, fit.warnings) == (None, ())
    assert errors_in_sigmas(fit).max() < 3


def test_it_reports_no_gains_and_is_saved(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded, other = sysid.load(tmp_path / "fit.nc"), looped(relay, 2)[0]
    for controller in fit.controller, loaded.controller:
        assert controller.stand_in
        for gains in controller.K, controller.Ki, controller.feedforward, controller.dither:
            assert np.isnan(gains[0]).all()
            assert not gains[1].any()
    assert "stand-in" in repr(loaded)
    checks = sysid.validate(fit, other), sysid.validate(loaded, other)
    np.testing.assert_allclose(checks[0].prediction_fit, checks[1].prediction_fit)
    assert fit_fields(fit, checks[0])["controller"]["stand_in"] is True


def test_validation_reads_it_only_on_a_log_that_the_relay_ran(fit):
    same = looped(relay, 2)[0]
    assert Replay(fit, [same]).likelihood.loop
    assert sysid.validate(fit, same).input_correlation_p.min() > 1e-3
    # The relay's own switching, played back to other disturbances.
    played = iter(same.inputs[:, 0] / 50 - 1)
    assert not Replay(fit, [looped(lambda *_: next(played), 3)[0]]).likelihood.loop


def test_the_bands_of_the_states_and_of_the_observer_hold(fit):
    log, states = looped(relay, 0)
    assert 0.92 < np.mean(np.abs(fit.states[:, 0] - states) < 1.96 * fit.states_stderr[:, 0]) < 0.98
    log, states = looped(relay, 2, rows=800)
    observer, errors = fit.observer(), []
    for sample, inputs, state in zip(log.states, log.inputs, states, strict=True):
        observer.update(sample, inputs)
        errors.append((observer.states[0] - state) / observer.stderr[0])
    assert 0.8 < np.std(errors[20:]) < 1.2


def test_a_sweep_runs_a_loop_with_the_relays_second_moments(fit):
    log, states = looped(relay, 0)
    (rerun,) = Rehearsal.of(fit, None).cases(np.random.default_rng(0))

    def moments(x, u):
        return np.cov([x[1:], u[1:], u[:-1]])[np.triu_indices(3)]

    expected = moments(states, log.inputs[:, 0])
    found = moments(rerun.states[:, 0], rerun.log.inputs[:, 0])
    scale = np.array([states.std(), 50, 50])
    assert (np.abs(found - expected) < 0.15 * np.outer(scale, scale)[np.triu_indices(3)]).all()
    result = sysid.sweep(fit, ratios=[0.3], seeds=3, workers=1)
    assert 0.3 < float(result.error.median() / result.least_error.median()) < 3


@pytest.mark.slow
def test_under_a_relay_the_intervals_cover():
    covered = []
    for case in (loop_case(seed, **CONTROLLERS["relay"]) for seed in range(100, 150)):
        fit = sysid.identify(case.log, auto=False)
        for name in "AB":
            error = getattr(fit.model, name) - getattr(case.truth, name)
            covered.append(np.abs(error) < 1.96 * getattr(fit.stderr, name))
    assert np.mean(covered) >= 0.9


def shaken(signal, kept, rows=800):
    """The acceleration of two lightly damped modes, which has feedthrough, under a test signal."""
    rng = np.random.default_rng(0)
    u = {
        "white": rng.standard_normal(rows),
        "clocked": rng.choice([-1.0, 1.0], rows).repeat(6)[:rows],
        "steps": rng.standard_normal(rows).repeat(rng.integers(10, 30, rows))[:rows],
        "square": np.arange(rows) // 15 % 2.0,
        "periodic": np.resize(max_len_seq(6)[0].repeat(3), rows).astype(float),
    }[signal]
    y = np.zeros(rows)
    for frequency in 0.3, 2.0:
        mode = [1, 0, 0], [1, 0.04 * frequency, frequency**2]
        numerator, denominator, _ = cont2discrete(mode, 1)
        y += lfilter(numerator[0], denominator, u)
    y += 0.05 * y.std() * rng.standard_normal(rows)
    return sysid.Log(np.where(rng.random(rows) < kept, y, np.nan)[:, None], u[:, None])


@pytest.fixture
def laws_fitted(monkeypatch):
    laws, fitted = [], feedback._fitted

    def recorded(open_loop, near, pool, law):
        laws.append(law)
        return fitted(open_loop, near, pool, law)

    monkeypatch.setattr(feedback, "_fitted", recorded)
    return laws


@pytest.mark.parametrize("signal", ["white", "clocked", "steps", "square", "periodic"])
@pytest.mark.parametrize(("kept", "direct"), [(1, True), (0.5, False)])
def test_a_test_signal_is_no_feedback_though_the_order_is_too_low(signal, kept, direct):
    fit = sysid.identify(shaken(signal, kept), hidden=1, direct=direct, auto=False)
    assert fit.controller is None
    assert not FEEDBACK_CODES & {warning.code for warning in fit.warnings}


@pytest.mark.parametrize("direct", [False, True])
def test_no_controller_is_fitted_to_a_complete_log_of_a_white_input(laws_fitted, direct):
    sysid.identify(shaken("white", 1), hidden=1, direct=direct, auto=False)
    assert not laws_fitted


def test_a_complete_log_shows_its_controller_though_the_plants_structure_is_wrong():
    case = loop_case(0, kept=1, **CONTROLLERS["PI with dead time"])
    fit = sysid.identify(case.log, auto=False)
    np.testing.assert_allclose(fit.controller.K, case.gain, rtol=0.15)
