"""The step table, draws and sparse fits."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import sysid
from experiments.benchmark import in_use


def logged(model, seed=0, rows=400, noise=0.02):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(rows, model.B.shape[1])).repeat(5, axis=0)[:rows]
    y = model.outputs(u, np.zeros(len(model.A)))
    return sysid.Log(y + noise * rng.normal(size=y.shape), u, model.dt)


LAG = sysid.Model([[np.exp(-0.1)]], [[2 * (1 - np.exp(-0.1))]], dt=0.5, delay=3)


@pytest.mark.parametrize("structure", [None, sysid.Equations("tau*x1' = K*u1 - x1")])
def test_a_lag_with_a_dead_time(structure):
    fit = sysid.identify(logged(LAG), delay=3, structure=structure)
    row = fit.step_table().loc["x1", "u1"]
    assert (row.dead_time_low, row.dead_time, row.dead_time_high, row.overshoot, row.note) == (
        1.5,
        1.5,
        1.5,
        0,
        "",
    )
    assert row.gain_low < 2 < row.gain_high < 2.03
    assert row.time_constant_low < 5 < row.time_constant_high < 5.1
    pole = fit.pole_intervals().iloc[0]
    limits = -0.5 / np.log([pole.modulus_low, pole.modulus_high])
    assert_allclose([row.time_constant_low, row.time_constant_high], limits, rtol=2e-3)
    assert str(fit).index("unit step") < str(fit).index("Model x")


def test_overshoot_and_rise_are_python_controls():
    plant = control.c2d(control.ss(control.tf([3], [1, 0.6, 1])), 0.1)
    fit = sysid.identify(
        logged(sysid.Model(plant.A, plant.B, dt=0.1, C=plant.C, hidden=2)), hidden=1
    )
    row, (times, response) = (
        fit.step_table().iloc[0],
        control.step_response(fit.model.to_control(), 30),
    )
    assert row.overshoot == pytest.approx(response.max() / row.gain - 1, rel=1e-6)
    rising = slice(response.argmax())
    assert row.time_constant == pytest.approx(
        np.interp(0.632 * row.gain, response[rising], times[rising]), rel=3e-3
    )


def test_an_integrator_an_unstable_mode_and_a_lost_input_say_so():
    known = sysid.Structure(A=[[np.nan, 0], [0, np.nan]], B=[[np.nan, 0], [0, np.nan]])
    model = sysid.Model(np.diag([1, 1.01]), np.diag([0.3, 0.1]), dt=2)
    table = sysid.identify(logged(model), structure=known).step_table()
    assert table.note.tolist() == ["integrates", "no effect", "no effect", "unstable"]
    assert table.slope_low.iloc[0] < 0.15 < table.slope_high.iloc[0] < 0.151
    assert table.time_constant.isna().all()
    log = logged(LAG)
    still = sysid.Log(log.states, np.column_stack([log.inputs, np.ones(400)]))
    fit = sysid.identify(still, delay={"u1": 3})
    assert fit.step_table().note.tolist() == ["", "undetermined"]
    with pytest.raises(sysid.InputError, match="does not determine"):
        fit.draws(1)


def test_draws_have_the_fits_spread_and_keep_to_what_is_known():
    model = sysid.Model([[0.9, 0], [0.002, 0.7]], [[1], [0.5]])
    known = sysid.Structure(A=[[np.nan, 0], [np.nan, np.nan]], A_bounds=(0, None))
    fit = sysid.identify(logged(model, noise=0.3), structure=known)
    A = np.array([one.A for one in fit.draws(600, seed=1)])
    assert (A[:, 0, 1] == 0).all()
    assert 0 <= A[:, 1, 0].min() < 0.1 * fit.stderr.A[1, 0]
    assert A[:, 0, 0].std() == pytest.approx(fit.stderr.A[0, 0], rel=0.1)
    assert (A[1] == fit.draws(2, seed=1)[1].A).all()


def test_draws_of_equations_keep_their_signs_and_their_form(tmp_path):
    equations = sysid.Equations("tau*x1' = 2*u1 - x1")
    sysid.identify(logged(LAG, rows=40, noise=1), delay=3, structure=equations).save(
        tmp_path / "f.nc"
    )
    fit = sysid.load(tmp_path / "f.nc")
    drawn = fit.draws(300)
    taus = np.array([-0.5 / np.log(one.A[0, 0]) for one in drawn])
    assert_allclose([one.gains[0, 0] for one in drawn], 2)
    assert taus.min() > 0
    assert np.log(taus).std() == pytest.approx(
        (fit.parameters.stderr / fit.parameters.value).tau, rel=0.12
    )


@pytest.mark.slow
def test_draws_predict_how_often_a_design_holds_the_true_plant():
    shares, held = np.transpose([in_use.stabilised(seed) for seed in range(1000, 1150)])
    for own in (shares < 0.5, shares >= 0.5):
        assert held[own].mean() == pytest.approx(shares[own].mean(), abs=0.12)


def test_a_sparse_network_is_found_shown_and_saved(tmp_path):
    log, truth = in_use.network(0, n=6, links=7, m=2)
    sysid.identify(log, sparse=True).save(tmp_path / "fit.nc")
    fit = sysid.load(tmp_path / "fit.nc")
    assert (fit.status, fit.unknowns) == ("converged", 6 + 7 + 2 + 6)
    assert_allclose(
        np.sign(np.hstack([fit.model.A, fit.model.B])), np.sign(np.hstack([truth.A, truth.B]))
    )
    assert ((fit.stderr.A == 0) == (truth.A == 0)).all()
    assert ((fit.draws(1)[0].A == 0) == (truth.A == 0)).all()
    assert "Links: 15 of 48" in str(fit)
    sysid.write_report(fit, sysid.validate(fit, log), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.index('id="samples"') < page.index("unit step") < page.index("act on each state")


def test_a_clean_log_has_exact_zeros():
    model = sysid.Model([[0.9, 0], [0.2, 0.7]], [[1], [0]])
    fit = sysid.identify(logged(model, noise=0), sparse=True)
    assert (fit.status, fit.model.A[0, 1], fit.model.B[1, 0]) == ("exact", 0, 0)


def test_the_terms_that_equations_do_not_need_are_zero():
    rng = np.random.default_rng(0)
    u = rng.normal(size=300)
    log = sysid.Log(lfilter([0, 1], [1, -0.7], u + 0.5 * u**2) + 0.05 * rng.normal(size=300), u)
    text = "x1[t+1] = a*x1 + b*u1 + c*u1^2 + d*x1*u1 + e*x1^2"
    values = sysid.identify(log, structure=sysid.Equations(text), sparse=True).parameters.value
    assert_allclose(values, [0.7, 1, 0.5, 0, 0], rtol=0.02)
