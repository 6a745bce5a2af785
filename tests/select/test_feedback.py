"""The controller as a part of the model, against simulated loops whose truth is known."""

import numpy as np
import pytest

import sysid
from experiments.benchmark import feedback as study
from experiments.benchmark import plants
from experiments.benchmark.loops import CONTROLLERS, OPEN_INPUTS, loop_case, open_case
from sysid.views.summary import is_poor

LAG = sysid.Equations("x1[t+1] = a*x1 + b*u1")


def codes(fit):
    return [warning.code for warning in fit.warnings]


def assert_right(fit, truth, loosest=0.15):
    assert fit.status == "converged"
    for name in "AB":
        error = getattr(fit.stderr, name)
        assert (np.abs(getattr(fit.model, name) - getattr(truth, name)) <= 3.3 * error).all()
        assert error.max() < loosest


@pytest.fixture(scope="module")
def regulated():
    case = sysid.lqr_case(n=3, m=2, steps=2001, **study.NOISES)
    return case, sysid.identify(case.log)


def test_state_feedback_is_found_and_removes_the_bias(regulated):
    case, fit = regulated
    assert_right(fit, case.truth, loosest=0.5)
    assert (fit.controller.inputs, fit.model.A.shape) == (("u1", "u2"), (3, 3))
    np.testing.assert_allclose(fit.controller.K, case.gain, atol=0.06)
    np.testing.assert_allclose(fit.controller.dither, 0.1, rtol=0.15)
    assert not fit.controller.Ki.any()
    given = sysid.identify(case.log, feedback=False)
    assert given.controller is None
    assert sysid.model_error(fit.model, case.truth) < sysid.model_error(given.model, case.truth) / 3
    assert fit.bic < given.bic
    assert 0.9 < np.mean(np.abs(fit.states - case.states) < 1.96 * fit.states_stderr) < 0.99


def test_validation_uses_the_controller_only_on_a_log_that_it_ran(regulated):
    case, fit = regulated
    assert sysid.validate(fit, case.log).input_correlation_p.min() > 1e-3
    kicks = 0.3 * np.random.default_rng(0).standard_normal((400, 2))
    closed = sysid.Model(case.truth.A + case.truth.B @ case.gain, case.truth.B)
    x = closed.simulate(kicks, np.zeros(3))
    other = sysid.validate(fit, sysid.Log(x, x @ case.gain.T + kicks))
    assert other.prediction_fit.min() > 80


def test_a_right_model_is_not_blamed_for_disturbances_that_grow(regulated):
    case, fit = regulated
    check = sysid.validate(fit, case.log)
    assert check.forecast_fit.mean() < 0
    assert not is_poor(check)
    assert is_poor(sysid.validate(fit, sysid.Log(case.log.states, -case.log.inputs)))


def test_a_sweep_runs_the_loop_again(regulated):
    result = sysid.sweep(regulated[1], ratios=[0.25], seeds=3, workers=1)
    assert 0.4 < float(result.error.median() / result.least_error.median()) < 2
    errors = regulated[1].stderr
    foreseen = np.linalg.norm(errors.A) / 3 + np.linalg.norm(errors.B) / 6**0.5
    assert 0.5 < float(result.least_error.median()) / foreseen < 2


@pytest.mark.parametrize("name", list(CONTROLLERS)[:-2])
def test_controllers_that_people_run(name):
    options = CONTROLLERS[name]
    case = loop_case(1, **options)
    fit = sysid.identify(case.log, delay=options.get("delay"))
    assert_right(fit, case.truth)
    assert fit.controller.inputs == ("u1",)
    assert not fit.controller.K[1:].any()
    if "derivative" not in options:
        np.testing.assert_allclose(fit.controller.K, case.gain, rtol=0.15)


def test_a_PI_controllers_gains_are_in_the_logs_units_and_are_shown(tmp_path):
    case = loop_case(2, rows=4000, integral=0.12)
    log = sysid.Log(300 + 20 * case.log.states, 5 + 0.1 * case.log.inputs)
    fit = sysid.identify(log, feedback=True)
    found = np.ravel([fit.controller.K, fit.controller.Ki]) * 200
    np.testing.assert_allclose(found, [-1.5, -0.12], rtol=0.1)
    sysid.write_report(fit, sysid.validate(fit, log), tmp_path / "report.html")
    assert "running sums" in repr(fit)
    assert "running sums" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("options", [{"structure": LAG}, {"auto": True}, {"delay": "auto"}])
def test_it_goes_with_equations_and_with_what_is_left_open(options):
    case = loop_case(3, rows=1200, integral=0.12)
    fit = sysid.identify(case.log, progress=False, **options)
    assert_right(fit, case.truth)
    assert fit.controller


@pytest.mark.parametrize("kind", OPEN_INPUTS)
def test_a_controller_that_is_wrongly_claimed_does_no_harm(kind):
    case = open_case(kind, 1)
    plain, claimed = (sysid.identify(case.log, feedback=feedback) for feedback in (None, True))
    assert plain.controller is claimed.controller is None
    assert not {"unmodelled_feedback", "feedthrough_under_feedback", "no_dither"} & {*codes(plain)}
    assert "unmodelled_feedback" in codes(claimed)
    np.testing.assert_array_equal(plain.model.A, claimed.model.A)


@pytest.mark.usefixtures("shared_data")
def test_a_wall_whose_flux_follows_its_input_at_once_is_no_loop():
    fit = sysid.identify(plants.split("wall", 0.25)[0], hidden=1, auto=False)
    assert fit.controller is None
    assert "missing_feedthrough" in codes(fit)


@pytest.mark.parametrize("structure", [None, LAG])
@pytest.mark.parametrize("integral", [0, 0.12])
@pytest.mark.parametrize("kept", [1, 0.4])
def test_a_loop_with_no_dither_is_unidentifiable(structure, integral, kept):
    log = loop_case(0, rows=800, kept=kept, integral=integral, dither=0).log
    fit = sysid.identify(log, structure=structure)
    assert fit.status == "unidentifiable"
    assert codes(fit)[0] == "no_dither"


def test_a_known_B_needs_no_dither():
    case = loop_case(0, rows=800, kept=1, dither=0)
    fit = sysid.identify(case.log, structure=sysid.Structure(B=case.truth.B))
    assert_right(fit, case.truth, loosest=0.5)


def test_a_clean_log_stays_exact_and_shows_its_gain():
    case = sysid.lqr_case(n=4, m=3)
    fit = sysid.identify(case.log)
    assert (fit.status, fit.warnings) == ("exact", ())
    np.testing.assert_allclose(fit.controller.K, case.gain, atol=0.1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"feedback": ["flow"]}, "'flow', which is not among"),
        ({"feedback": 3}, "True, False or a list"),
        ({"feedback": True, "refine": False}, "contradicts refine=False"),
    ],
)
def test_bad_feedback_is_named(options, cause):
    with pytest.raises(sysid.InputError, match=cause):
        sysid.identify(loop_case(0, rows=100).log, **options)


@pytest.mark.slow
def test_over_many_loops_the_intervals_cover_and_dither_is_always_enough():
    rows = list(study.controllers(count=6, first=100))
    assert all(row["converged"] == row["systems"] for row in rows)
    assert np.mean([row["covered, %"] for row in rows[:-2]]) >= 90
    assert all(row["median error"] <= 1.2 * row["median error without"] for row in rows)


@pytest.mark.slow
def test_feedback_is_seldom_found_in_an_open_loop():
    assert all(row["controller found, of 20"] <= 1 for row in study.false_alarms(first=100))
