"""The default estimator on known systems."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sysid
from experiments.benchmark import peers, real_logs
from experiments.benchmark.measure import open_loop_case
from sysid.estimate import refiner
from sysid.fitting import resources


def test_the_papers_case_is_recovered_with_its_states():
    case = sysid.lqr_case(seed=21)
    fit = sysid.identify(case.log)
    assert (fit.status, fit.identifiable, fit.warnings) == ("exact", True, ())
    assert sysid.model_error(fit.model, case.truth) <= 1e-8
    np.testing.assert_allclose(fit.states, case.states, atol=1e-8)


@settings(max_examples=25)
@given(
    seed=st.integers(0, 1000),
    n=st.integers(1, 4),
    m=st.integers(1, 3),
    pattern=st.sampled_from(["every", "cells"]),
)
def test_clean_logs_are_recovered_exactly(plants, seed, n, m, pattern):
    truth, x, u = plants.run(n, m, 300, seed=seed)
    x = plants.every(3, x) if pattern == "every" else plants.cells(0.4, x, seed)
    fit = sysid.identify(sysid.Log(x, u))
    assert fit.status == "exact"
    assert sysid.model_error(fit.model, truth) < 1e-8
    np.testing.assert_allclose(fit.model.offset, truth.offset, atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("options", [{"every": 12, "steps": 397}, {"ratio": 0.1}, {"steps": 81}])
def test_thinly_observed_systems_are_recovered(options, seed):
    case = sysid.lqr_case(**{"n": 8, "m": 7, "steps": 401, "seed": seed} | options)
    assert sysid.model_error(sysid.identify(case.log).model, case.truth) < 1e-8


@pytest.mark.slow
def test_a_clean_log_near_the_limit_is_recovered_or_says_that_it_may_not_be():
    cases = [sysid.lqr_case(ratio=0.07, seed=seed) for seed in range(4)]
    cases += [sysid.lqr_case(n=6, m=1, steps=201, ratio=0.1, seed=seed) for seed in range(8)]
    for case in cases:
        fit = sysid.identify(case.log)
        doubted = not fit.status.success or "a better one may" in " ".join(fit.warnings)
        assert doubted or sysid.model_error(fit.model, case.truth) < 1e-6


def test_a_plant_that_oscillates_between_its_samples_is_told_from_its_slow_twin(plants):
    turn = np.array([[np.cos(2), np.sin(2)], [-np.sin(2), np.cos(2)]])
    truth, x, u = plants.run(truth=sysid.Model(0.9 * turn, [[1], [0.3]]), sensor=0.05)
    assert sysid.model_error(sysid.identify(sysid.Log(plants.every(5, x), u)).model, truth) < 0.05


@settings(max_examples=8)
@given(seed=st.integers(0, 1000), noise=st.sampled_from([0.0, 0.05]))
def test_units_and_operating_points_do_not_matter(plants, seed, noise):
    _, x, u = plants.run(seed=seed, sensor=noise, process=noise)
    x = plants.cells(0.4, x)
    rng = np.random.default_rng(seed)
    sx, su = 10 ** rng.uniform(-6, 6, 3), 10 ** rng.uniform(-6, 6, 2)
    one = sysid.identify(sysid.Log(x, u))
    other = sysid.identify(sysid.Log((x + 300) * sx, (u - 20) * su))
    assert one.status == other.status
    np.testing.assert_allclose(other.model.A * sx / sx[:, None], one.model.A, atol=1e-6)
    np.testing.assert_allclose(other.model.B * su / sx[:, None], one.model.B, atol=1e-6)
    np.testing.assert_allclose(other.states / sx - 300, one.states, atol=1e-5)
    np.testing.assert_allclose(other.stderr.A * sx / sx[:, None], one.stderr.A, atol=1e-7)


@pytest.mark.parametrize("offset", [True, False])
def test_a_complete_log_with_process_noise_gives_ordinary_least_squares(plants, offset):
    truth = plants.run()[0]
    _, x, u = plants.run(process=0.1, truth=sysid.Model(truth.A, truth.B, offset * truth.offset))
    fit = sysid.identify(sysid.Log(x, u), noise="process", offset=offset)
    z = np.column_stack([x, u, *[np.ones(len(x))] * offset])[:-1]
    theta, squares, *_ = np.linalg.lstsq(z, x[1:])
    errors = np.sqrt(np.outer(squares / (len(z) - z.shape[1]), np.linalg.inv(z.T @ z).diagonal()))
    found = np.column_stack([fit.model.A, fit.model.B, *[fit.model.offset] * offset])
    np.testing.assert_allclose(found, theta.T, atol=1e-5)
    stderr = np.column_stack([fit.stderr.A, fit.stderr.B, *[fit.stderr.offset] * offset])
    np.testing.assert_allclose(stderr, errors, rtol=1e-3)
    assert offset or not fit.model.offset.any()


@pytest.mark.slow
def test_the_estimate_agrees_with_em_and_finds_both_noise_levels(plants):
    _, x, u = plants.run(2, 1, 3000, sensor=0.2, process=0.1)
    log = sysid.Log(plants.cells(0.6, x), u)
    fit = sysid.identify(log)
    assert (fit.status, fit.warnings) == ("converged", ())
    assert sysid.model_error(fit.model, peers.em(log, seconds=60)) < 5e-4
    np.testing.assert_allclose(fit.sensor_variance**0.5, 0.2, rtol=0.15)
    np.testing.assert_allclose(fit.process_covariance**0.5, 0.1 * np.eye(2), atol=0.03)


def test_sensor_noise_alone_does_not_bias_A_as_it_does_least_squares(plants):
    truth, x, u = plants.run(steps=10_000, sensor=1.0)
    fit = sysid.identify(sysid.Log(x, u), noise="measurement")
    assert not fit.process_covariance.any()
    assert np.abs((fit.model.A - truth.A) / fit.stderr.A).max() < 3.5
    assert np.abs((peers.interpolation(sysid.Log(x, u)).A - truth.A) / fit.stderr.A).max() > 10


def test_a_disturbance_shared_by_the_states_is_found(plants):
    truth, x, u = plants.run(2, 3, 1500, sensor=0.01)
    fit = sysid.identify(sysid.Log(plants.cells(0.6, x), u[:, :2]))
    np.testing.assert_allclose(fit.process_covariance, np.outer(*[truth.B[:, 2]] * 2), rtol=0.2)


@pytest.mark.parametrize("digits", [3, 6, 8])
def test_a_rounded_log_gives_a_model_as_good_as_its_digits(digits):
    case = sysid.lqr_case(n=4, m=2, steps=401, ratio=0.25, pattern="cells")
    fit = sysid.identify(sysid.Log(case.log.states.round(digits), case.log.inputs.round(digits)))
    assert fit.status == "converged"
    assert sysid.model_error(fit.model, case.truth) < 20 * 10.0**-digits


@pytest.mark.parametrize(("noise", "enough"), [(0.0, 1e-8), (0.02, 0.05)])
def test_hundreds_of_bursts_whose_sensors_take_turns(plants, noise, enough):
    truth, logs = plants.run()[0], []
    for seed in range(200):
        _, x, u = plants.run(steps=6 + seed % 7, seed=seed, sensor=noise, truth=truth)
        logs.append(
            sysid.Log(
                np.where((np.arange(len(x))[:, None] + seed) % 3 == np.arange(3), x, np.nan), u
            )
        )
    fit = sysid.identify(logs)
    assert fit.status.success
    assert sysid.model_error(fit.model, truth) < enough
    assert len(fit.states) == sum(len(log.states) for log in logs)


@pytest.mark.parametrize(("noise", "enough"), [(0.0, 1e-8), (0.002, 0.02)])
def test_a_long_outage_of_an_unstable_plant(noise, enough):
    case = sysid.lqr_case(n=4, m=3, steps=1100, every=2, sensor_noise=noise)
    assert abs(case.truth.poles[0]) > 1.1
    x = case.log.states.copy()
    x[:200] = x[400:700] = x[-200:] = np.nan
    log = sysid.Log(x, case.log.inputs)
    fit = sysid.identify(log)
    assert fit.status.success
    assert sysid.model_error(fit.model, case.truth) < enough
    assert np.isfinite(fit.log_likelihood)
    assert np.isfinite(fit.states).all()
    assert sysid.validate(fit, log).prediction_fit.min() > 80


def test_every_row_of_a_long_log_counts(plants):
    truth, x, u = plants.run(2, 1, 60_000, sensor=0.1, process=0.1)
    x = plants.cells(0.5, x)
    short, long = (sysid.identify(sysid.Log(x[:rows], u[:rows])) for rows in (6000, 60_000))
    np.testing.assert_allclose(short.stderr.A / long.stderr.A, np.sqrt(10), rtol=0.1)
    assert np.abs((long.model.A - truth.A) / long.stderr.A).max() < 4


def test_a_refinement_cut_short_does_not_pass_for_success(plants, monkeypatch):
    descend = refiner.descend
    monkeypatch.setattr(
        refiner,
        "descend",
        lambda *args, **options: descend(*args[:2], **options | {"iterations": 0}),
    )
    _, x, u = plants.run(sensor=0.1)
    assert sysid.identify(sysid.Log(plants.cells(0.3, x), u)).status == "not_converged"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"noise": "pink"}, "noise must be one of"),
        ({"hidden": -1}, "hidden"),
        ({"hidden": 500}, "limit is 100"),
        ({"offset": "no"}, "offset"),
        ({"structure": np.eye(3)}, "Structure"),
        ({"start": sysid.Model(np.eye(2))}, "3 states and 2 inputs"),
    ],
)
def test_bad_options_are_refused(plants, options, cause):
    with pytest.raises(sysid.InputError, match=cause):
        sysid.identify(sysid.Log(*plants.run()[1:]), **options)


@pytest.mark.parametrize("options", [{"backend": "mosek"}, {"momentum": 1}, {"max_rounds": 0}])
def test_bad_rounds_are_refused(options):
    with pytest.raises(sysid.InputError, match=next(iter(options))):
        sysid.Parabolic(**options)


def test_a_log_with_nothing_to_fit_is_refused(plants):
    _, x, u = plants.run()
    with pytest.raises(sysid.InputError, match="'x2' is never measured"):
        sysid.identify(sysid.Log(x * [1, np.nan, 1], u))
    with pytest.raises(sysid.InputError, match="too few samples"):
        sysid.identify(sysid.Log(plants.every(1000, x), u))


def test_a_fit_too_large_for_memory_is_refused_with_its_need(monkeypatch):
    monkeypatch.setattr(resources, "_memory", lambda: 2e9)
    with pytest.raises(sysid.InputError, match=r"needs about [\d.]+ GB"):
        sysid.identify(sysid.Log(np.ones((50, 90)), np.ones((50, 100))))


@pytest.mark.usefixtures("shared_data")
@pytest.mark.parametrize(
    ("name", "pattern", "least"),
    [
        ("tclab", "every 4", 91.7 - 2),
        ("tclab", "cells 0", 91.8 - 2),
        ("building", "every 4", 65.8 - 2),
        ("building", "cells 0", 65.0 - 2),
        pytest.param(
            *("building", "cells 3", 62.6 - 2),
            marks=pytest.mark.xfail(strict=True, reason="VARMAX wins by 8 points"),
        ),
        # Its likelihood has many optima, so on this pattern the peers' 4.0 would be no test.
        pytest.param("furnace", "every 4", 25.0, marks=pytest.mark.slow),
        pytest.param("furnace", "cells 0", 38.1 - 2, marks=pytest.mark.slow),
        pytest.param("furnace", "cells 3", 37.7 - 2, marks=pytest.mark.slow),
    ],
)
def test_measured_logs_come_within_two_points_of_the_better_peer(name, pattern, least):
    train, test = real_logs.split(name, pattern)
    fit = sysid.identify(train, auto=False)
    assert fit.status == "converged"
    assert real_logs.simulation_fit(fit.model, test) >= least


def test_a_large_model_reaches_the_optimum_and_the_errors_of_exact_scoring(monkeypatch):
    case = open_loop_case(12, 6, 700, seed=3)
    fit = sysid.identify(case.log)
    monkeypatch.setattr(refiner, "LARGE", np.inf)
    monkeypatch.setattr("sysid.estimate.derivatives._EXACT_ROW", np.inf)
    exact = sysid.identify(case.log, start=case.truth)
    assert fit.status == exact.status == "converged"
    assert fit.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.02)
    np.testing.assert_allclose(fit.stderr.A, exact.stderr.A, rtol=0.1)


@pytest.mark.usefixtures("shared_data")
def test_the_BIC_is_at_the_maximum_even_where_another_fit_simulates_better():
    train = real_logs.split("building", "every 1")[0]
    plain, grown = (sysid.identify(train, hidden=hidden, auto=False) for hidden in (0, 1))
    assert grown.noise == "measurement"
    assert grown.log_likelihood > plain.log_likelihood
    assert grown.bic < 2655 < plain.bic
