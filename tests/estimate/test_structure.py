"""Prior knowledge and hidden states."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear, minimize

import sysid
from experiments.benchmark import real_logs

nan = np.nan


@pytest.mark.parametrize("refine", [True, False])
def test_known_entries_make_a_short_log_enough(refine):
    case = sysid.lqr_case(n=3, m=3, steps=21)
    assert sysid.identify(case.log, offset=False).status == "unidentifiable"
    structure = sysid.Structure(B=case.truth.B)
    fit = sysid.identify(case.log, offset=False, structure=structure, refine=refine)
    assert fit.status == "exact"
    assert sysid.model_error(fit.model, case.truth) < 1e-7
    np.testing.assert_array_equal(fit.model.B, case.truth.B)
    assert not fit.stderr.B.any()


def test_bounds_give_the_bounded_least_squares_optimum_and_hold_in_every_round(plants):
    _, x, u = plants.run(1, 3, process=0.1)
    structure = sysid.Structure(A_bounds=(None, 0.3), B_bounds=(-0.2, 0.2))
    fit = sysid.identify(sysid.Log(x, u), noise="process", structure=structure)
    z = np.column_stack([x, u, np.ones(len(x))])[:-1]
    limits = [-np.inf, -0.2, -0.2, -0.2, -np.inf], [0.3, 0.2, 0.2, 0.2, np.inf]
    expected = lsq_linear(z, x[1:, 0], limits, tol=1e-14).x
    np.testing.assert_allclose(
        np.r_[fit.model.A[0], fit.model.B[0], fit.model.offset], expected, atol=1e-5
    )
    assert fit.history.A.max() <= 0.3
    assert np.abs(fit.history.B).max() <= 0.2


def test_a_stable_fit_is_the_constrained_optimum_and_not_a_patch(plants):
    plant = sysid.Model([[1.02, 0.1], [0, 0.6]], [[1], [1]])
    _, x, u = plants.run(steps=60, truth=plant, process=0.1)
    options = {"offset": False, "noise": "process"}
    free = sysid.identify(sysid.Log(x, u), **options)
    fit = sysid.identify(sysid.Log(x, u), structure=sysid.Structure(stable=True), **options)
    assert abs(fit.model.poles[0]) < 1 < abs(free.model.poles[0])
    assert any("stable=True holds" in warning for warning in fit.warnings)

    def cost(theta):
        rest = x[1:] - np.hstack([x, u])[:-1] @ theta.reshape(2, 3).T
        covariance = rest.T @ rest
        independent = fit.process_covariance[0, 1] == 0
        return np.linalg.slogdet(np.diag(covariance.diagonal()) if independent else covariance)[1]

    inside = {
        "type": "ineq",
        "fun": lambda theta: 1 - np.abs(np.linalg.eigvals(theta.reshape(2, 3)[:, :2])).max(),
    }
    patched = np.hstack([free.model.A / abs(free.model.poles[0]), free.model.B]).ravel()
    best = minimize(cost, patched, constraints=inside, tol=1e-12).fun
    assert cost(np.hstack([fit.model.A, fit.model.B])) < best + 1e-3 < cost(patched)


def test_the_rounds_alone_never_pass_off_an_unstable_model_as_stable(plants):
    options = {"refine": False, "structure": sysid.Structure(stable=True)}
    assert sysid.identify(sysid.Log(*plants.run()[1:]), **options).status == "exact"
    fit = sysid.identify(sysid.lqr_case(n=4, m=3, steps=101).log, **options)
    assert fit.status == "failed"
    assert "in spite of stable=True" in fit.warnings[0]


def test_a_structure_that_leaves_out_the_hidden_states_leaves_them_free(plants):
    truth, x, u = plants.run(2, 1)
    structure = sysid.Structure(A_bounds=([[0.0]], None), B=truth.B[:1])
    fit = sysid.identify(sysid.Log(x[:, :1], u), hidden=1, structure=structure)
    assert fit.model.B[0, 0] == truth.B[0, 0]
    np.testing.assert_allclose(fit.model.poles, truth.poles, atol=1e-7)


def test_stability_changes_nothing_where_it_does_not_bind(plants):
    log = sysid.Log(*plants.run(sensor=0.1)[1:])
    stable = sysid.identify(log, structure=sysid.Structure(stable=True))
    np.testing.assert_array_equal(stable.model.A, sysid.identify(log).model.A)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"A": [[2, nan], [nan, nan]], "A_bounds": (0, 1)}, r"A\[x1, x1\] is given as 2"),
        ({"B_bounds": ([[0], [1]], 0.5)}, r"B\[x2, u1\] cannot lie"),
        ({"A": [[1.1, 0], [nan, nan]], "stable": True}, "stable=True, but no stable A"),
        ({"A_bounds": (0.6, None), "stable": True}, "stable=True, but no stable A"),
        ({"A": np.eye(3)}, r"shape \(3, 3\), but A has shape \(2, 2\)"),
        ({"A_bounds": 1}, "pair"),
    ],
)
def test_contradictions_are_named(plants, options, cause):
    with pytest.raises(sysid.InputError, match=cause):
        sysid.identify(sysid.Log(*plants.run(2, 1)[1:]), structure=sysid.Structure(**options))


def test_a_large_known_entry_is_no_contradiction_if_others_can_stabilise_it(plants):
    plant = sysid.Model([[1.2, -0.6], [0.7, 0.2]], [[1], [0]])
    _, x, u = plants.run(truth=plant)
    structure = sysid.Structure(A=[[1.2, -0.6], [nan, nan]], stable=True)
    fit = sysid.identify(sysid.Log(plants.every(2, x), u), structure=structure)
    assert sysid.model_error(fit.model, plant) < 1e-8


@pytest.mark.parametrize(("noise", "enough"), [(0.0, 1e-7), (0.01, 0.05)])
@pytest.mark.parametrize("hidden", [1, 2])
def test_hidden_states_give_the_true_poles_and_gains(plants, hidden, noise, enough):
    truth, x, u = plants.run(3, 2, 800, seed=1, sensor=noise)
    fit = sysid.identify(sysid.Log(plants.cells(0.5, x[:, :-hidden]), u), hidden=hidden)
    assert fit.status == ("converged" if noise else "exact")
    assert fit.identifiable
    poles = fit.pole_intervals(level=0.999)
    allowed = (poles.modulus_high - poles.modulus).to_numpy() + 1e-7
    np.testing.assert_array_less(np.abs(poles.modulus.to_numpy() - np.abs(truth.poles)), allowed)
    assert allowed[0] < 0.002
    np.testing.assert_allclose(fit.model.gains, truth.gains[:-hidden], atol=enough, rtol=enough)
    np.testing.assert_array_equal(fit.model.C, np.eye(3 - hidden, 3))


def test_known_entries_give_a_hidden_state_its_meaning(plants):
    cart = sysid.Model([[1, 0.01], [-4, 0.9]], [[0], [50]])
    _, x, u = plants.run(truth=cart)
    structure = sysid.Structure(A=[[1, 0.01], [nan, nan]], B=[[0], [nan]], stable=True)
    logs = [
        sysid.Log(plants.cells(0.5, x[rows, :1]), u[rows]) for rows in np.split(np.arange(400), 2)
    ]
    fit = sysid.identify(logs, hidden=1, offset=False, structure=structure)
    assert sysid.model_error(fit.model, cart) < 1e-6
    np.testing.assert_allclose(fit.states, x, atol=1e-4)


def test_the_table_of_orders_points_to_the_true_one(plants):
    plant = sysid.Model([[0.8, 0.4], [-0.4, 0.8]], [[0], [1]])
    _, x, u = plants.run(steps=600, truth=plant, sensor=0.1)
    table = sysid.compare_orders(sysid.Log(plants.cells(0.6, x[:, :1]), u), hidden=range(3))
    assert table.bic.idxmin() == 1
    assert table.simulation_fit[1] > 90 > 50 > table.simulation_fit[0]


@pytest.mark.usefixtures("shared_data")
def test_hidden_states_model_the_hair_dryers_delay():
    train, test = real_logs.split("hair dryer", "every 2")
    assert sysid.validate(sysid.identify(train, hidden=3), test).simulation_fit[0] >= 80
