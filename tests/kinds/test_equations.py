from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import sysid
from experiments.benchmark.physical import from_the_truth, statsmodels_fit
from experiments.benchmark.physical_plants import FAMILIES, physical_case

HOUSE = """dTi/dt = (Tw - Ti)/(Ri*Ci) + P/Ci
           dTw/dt = (To - Tw)/(Ro*Cw) + (Ti - Tw)/(Ri*Cw)"""
TRUTH = {"Ri": 2e-3, "Ci": 2e6, "Ro": 2e-2, "Cw": 1e7}
DT = 1800.0


def house_matrices(Ri, Ci, Ro, Cw):
    A = np.array([[-1 / Ci, 1 / Ci], [1 / Cw, -1 / Cw - Ri / (Ro * Cw)]]) / Ri
    return A, np.array([[0, 1 / Ci], [1 / (Ro * Cw), 0]])


def house(seed=0, *, noise=0.02, ramps=False, late=0, outside=None):
    """A log in kelvin with half of its rows measured, and the true states."""
    rng, t = np.random.default_rng(seed), DT * np.arange(400)
    u = np.repeat(rng.random((50, 2)), 8, axis=0) * [10, 900] + [275, 0]
    u[:, 0] = outside or u[:, 0]
    acting = np.column_stack([u[:, 0], np.append([u[0, 1]] * late, u[: len(u) - late, 1])])
    system = (*house_matrices(**TRUTH), np.eye(2), np.zeros((2, 2)))
    x = signal.lsim(system, acting, t, [290, 288], interp=ramps)[2]
    y = np.where(rng.random(len(t)) < 0.5, x[:, 0] + noise * rng.standard_normal(len(t)), np.nan)
    return sysid.Log(y, u, DT, state_names=["Ti"], input_names=["To", "P"]), x


def fitted(log, text=HOUSE, *, bounds=None, guess=None, hold="zero", **options):
    equations = sysid.Equations(text, bounds=bounds, guess=guess, hold=hold)
    return sysid.identify(log, structure=equations, **options)


def assert_near(fit, truth=TRUTH):
    table = fit.parameters.loc[list(truth)]
    assert fit.status == "converged"
    assert ((table.value - list(truth.values())).abs() < 4 * table.stderr).all()
    assert (table.stderr < 0.05 * table.value.abs()).all()


def warned(fit, words):
    return any(words in warning for warning in fit.warnings)


@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_a_clean_log_gives_the_parameters_and_the_hidden_state_exactly(hold):
    log, x = house(noise=0, ramps=hold == "linear")
    fit = fitted(log, hold=hold)
    assert (fit.status, fit.identifiable, fit.warnings) == ("exact", True, ())
    assert_allclose(fit.parameters.value[list(TRUTH)], list(TRUTH.values()), rtol=1e-5)
    assert_allclose(fit.states[5:], x[5:], atol=1e-3)
    assert_allclose(fit.continuous().A, house_matrices(**TRUTH)[0], rtol=1e-5)
    assert not fit.model.offset.any()
    assert sysid.validate(fit, log).simulation_fit[0] > 99.99


def test_the_armadillo_house_matches_the_published_values(shared_data):
    table = pd.read_csv(shared_data / "plants" / "armadillo.csv")[:-1]
    table = table.rename(columns={"T_int": "Ti", "T_ext": "To", "P_hea": "P"})
    fit = fitted(sysid.Log(table[["Ti"]], table[["To", "P"]], DT), hold="linear")
    found = fit.parameters.loc[["Ro", "Ri", "Cw", "Ci"]]
    assert_allclose(found.value, [0.017593, 0.001984, 1.4653e7, 1.6370e6], rtol=0.003)
    assert_allclose(found.stderr, [0.000927, 0.000075, 0.066e7, 0.067e6], rtol=0.15)


def test_the_blood_counts_match_the_published_model(shared_data):
    table = pd.read_csv(shared_data / "plants" / "blood.csv")
    terms = " + ".join(f"a{{0}}{j}*{name}" for j, name in enumerate(table))
    text = "\n".join(f"{name}[t+1] = {terms.format(i)}" for i, name in enumerate(table))
    fit = fitted(sysid.Log(table), text, process_covariance="full")
    A = [[0.98396, -0.03976, 0.00869], [0.05727, 0.92656, 0.00602], [-1.26586, 1.96501, 0.82048]]
    assert fit.status == "converged"
    assert (np.abs(fit.model.A - A) < fit.stderr.A).all()
    assert_allclose(fit.parameters.value, fit.model.A.ravel())


@pytest.mark.parametrize("family", FAMILIES)
def test_no_guess_reaches_the_optimum_of_a_start_at_the_truth(family):
    plant, log = physical_case(family, 0, 4)
    fit = fitted(log, plant.text)
    assert fit.log_likelihood > from_the_truth(plant, log).log_likelihood - 0.5


@pytest.mark.slow
def test_statsmodels_finds_the_same_parameters():
    pytest.importorskip("statsmodels")
    plant, log = physical_case("motors", 0, 2)
    theirs = pd.Series(statsmodels_fit(plant, log, np.random.default_rng(0))[0])
    ours = fitted(log, plant.text).parameters
    assert ((ours.value - theirs[ours.index]).abs() < 0.1 * ours.stderr).all()


@pytest.mark.slow
def test_intervals_cover():
    inside = []
    for seed in range(30):
        plant, log = physical_case("motors", seed, 2, rows=400)
        table = fitted(log, plant.text).parameters
        inside += [table.low[k] <= value <= table.high[k] for k, value in plant.truth.items()]
    assert 0.88 < np.mean(inside) < 1


def test_runs_a_delay_and_a_glitch():
    first, second = (house(seed, late=3)[0] for seed in (1, 2))
    y, row = second.states.copy(), np.flatnonzero(np.isfinite(second.states))[80]
    y[row] += 3
    fit = fitted([first, replace(second, states=y)], delay={"P": 3})
    assert_near(fit)
    assert np.flatnonzero(fit.outliers).tolist() == [400 + row]
    assert fitted(first, delay={"P": "auto"}).model.delay.tolist() == [0, 3]


def test_auto_settles_what_equations_leave_open_and_the_default_names_it():
    log = house(1, late=3)[0]
    assert warned(fitted(log), "delay={'P': 3}")
    fit = fitted(log, auto=True, progress=False)
    assert_near(fit)
    assert fit.choice.flags == "--delay P=3"


def test_a_constant_far_from_zero_is_a_parameter():
    log, _ = house(outside=278.0)
    log = replace(log, inputs=log.inputs[:, 1:], input_names=["P"])
    assert_near(fitted(log), TRUTH | {"To": 278.0})


def test_a_sensor_that_reads_two_states_and_a_negative_parameter():
    rng = np.random.default_rng(0)
    u = rng.standard_normal(300)
    x = sysid.Model([[0.8, 0], [0.3, -0.5]], [[1e4], [0]]).simulate(u, [0, 0])
    y = np.column_stack([x[:, 0], x @ [1, -2]]) + 300 * rng.standard_normal((300, 2))
    text = "x[t+1] = a*x + b*u1; h[t+1] = 0.3*x + c*h; y = x + k*h"
    fit = fitted(sysid.Log(y, u, state_names=["x", "y"]), text)
    assert_near(fit, {"a": 0.8, "b": 1e4, "c": -0.5, "k": -2})
    assert_allclose(fit.model.C, [[1, 0], [1, fit.parameters.value["k"]]])


def test_parameters_that_only_appear_as_a_product_are_named():
    log, _ = house()
    text = HOUSE.replace("(Ro*Cw)", "(length*resistivity*Cw)")
    fit = fitted(log, text)
    assert (fit.status, fit.identifiable) == ("unidentifiable", False)
    assert warned(fit, "cannot separate 'length', 'resistivity':")
    assert list(np.isinf(fit.parameters.stderr)) == [False, False, True, True, False]
    assert np.isfinite(fit.stderr.A).all()
    assert_near(fitted(log, text, bounds={"length": (0.5, 0.5)}), {"resistivity": 0.04})


def test_a_hidden_states_unit_is_not_determined_but_the_gains_are():
    text = "dTi/dt = k*h - a*Ti + b*P; dh/dt = c*To + d*Ti - e*h"
    fit = fitted(house()[0], text)
    assert warned(fit, "cannot separate 'k', 'c', 'd':")
    gains = fit.gain_intervals()
    assert ((gains.gain - [1, 0.022]).abs() < 2 * (gains.high - gains.gain)).all()
    assert np.isfinite(gains.high).all()


def test_wrong_equations_lose_to_the_free_model():
    log, _ = house()
    assert fitted(log).warnings == ()
    assert warned(fitted(log, HOUSE.replace("P/Ci", "0*P") + " + P/Cw"), "The free model explains")


def test_a_bound_holds_and_a_bad_guess_does_no_harm():
    log, _ = house()
    fit = fitted(log, bounds={"Ri": (None, 1.9e-3)})
    assert fit.parameters.value["Ri"] == fit.parameters.high["Ri"] == pytest.approx(1.9e-3)
    assert warned(fit, "A bound holds 'Ri'")
    assert_near(fitted(log, guess={"Ci": 1.0, "Ro": 1e5}))


def test_equations_with_no_parameters_fit_the_noise():
    fit = fitted(house()[0], HOUSE + "".join(f"; {k} = {value}" for k, value in TRUTH.items()))
    assert fit.parameters.empty
    assert fit.sensor_variance[0] ** 0.5 == pytest.approx(0.02, rel=0.2)
    assert "Equations" in repr(fit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hidden": 1}, "cannot go with hidden"),
        ({"direct": True}, "cannot go with direct"),
        ({"start": sysid.Model(np.eye(2))}, "cannot go with start"),
        ({"refine": False}, "cannot go with refine=False"),
        ({"text": HOUSE + " + Ti/(k - k)"}, "Line 2 .*no finite value"),
        ({"sensor_noise": {"Tw": 1}}, "not among the log's states"),
        ({"sensor_noise": -1}, "zero or a positive number"),
        ({"sensor_noise": 1, "noise": "process"}, "rules out"),
        ({"process_covariance": "full", "noise": "measurement"}, "rules out"),
    ],
)
def test_contradictions_are_refused(options, message):
    with pytest.raises(sysid.InputError, match=message):
        fitted(house()[0], **options)


@pytest.mark.parametrize(
    "structure", [None, sysid.Equations("x1[t+1] = a*x1 + b*u1; x2[t+1] = c*x1 + d*x2")]
)
def test_stated_noises_hold_with_or_without_equations(structure):
    rng = np.random.default_rng(0)
    u, shared = rng.standard_normal((2, 300, 1))
    plant = sysid.Model([[0.8, 0], [3, 0.5]], [[1, 0.3], [0, 1]])
    log = sysid.Log(
        plant.simulate(np.hstack([u, shared]), [0, 0]) + rng.normal(0, 0.2, (300, 2)), u
    )

    def fit(**options):
        return sysid.identify(log, structure=structure, **options)

    assert fit(sensor_noise={"x2": 0.25}).sensor_variance[1] == pytest.approx(0.25**2)
    equal = fit(sensor_noise="equal").sensor_variance
    assert equal[0] == pytest.approx(equal[1])
    assert equal[0] == pytest.approx(0.2**2, rel=0.4)
    assert fit(process_covariance="diagonal").process_covariance[0, 1] == 0
    assert fit(process_covariance="full").process_covariance[0, 1] == pytest.approx(0.3, rel=0.3)
