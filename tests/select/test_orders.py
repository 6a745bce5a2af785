"""The plain call: what it adds, at any order, and what it leaves alone."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.signal import lfilter

import sysid
from experiments.benchmark import modes
from experiments.benchmark.field import field_case
from sysid.data.settings import Settings
from sysid.estimate.refiner import SHARES, Refiner
from sysid.estimate.starts.subspace import Subspace
from sysid.kinds.free import Free
from sysid.select import auto, stepwise


def two_lags(seed, rows=400, noise=0.02):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=rows // 4).repeat(4)
    return sysid.Log(lfilter([0, 0.06], np.poly([0.9, 0.7]), u) + noise * rng.normal(size=rows), u)


@settings(max_examples=10)
@given(st.integers(0, 10_000), st.integers(1, 4))
def test_one_decomposition_gives_the_order_and_its_poles(seed, count):
    log, turns = modes.structure(seed, count, rows=1500, sensors=2)
    subspace = Subspace(log.states / log.states.std(axis=0), log.inputs, np.arange(1500))
    assert subspace.best_order == 2 * count
    assert subspace.has_feedthrough(2 * count)
    A, _, _ = subspace.measured_first(2 * count, feedthrough=True)
    assert_allclose(np.sort(np.angle(np.linalg.eigvals(A)))[count:], turns, rtol=0.01)


def test_the_quick_output_error_fit_is_scipys():
    log = two_lags(0)
    plant = Free.of([log], Settings(hidden=1, noise="measurement"))
    refiner = Refiner(plant.problem, plant)
    start = refiner.started(
        "guess", np.array([[0.8, 0.2, 0, 0], [0, 0.5, 0.5, 0]]), SHARES["measurement"]
    )
    found = refiner.maximum_likelihood(start, rough=True)

    def errors(p):
        simulated = lfilter([0, *p[:2]], np.poly(p[2:4]), log.inputs[:, 0], zi=p[5:])[0]
        return p[4] + simulated - log.states[:, 0]

    expected = least_squares(errors, [0.06, 0, 0.7, 0.9, 0, 0, 0]).x[2:4]
    assert_allclose(np.sort(np.linalg.eigvals(found.theta[:, :2])), expected, atol=1e-3)


@pytest.mark.parametrize("kept", [1, 0.6])
def test_an_order_far_above_six_is_found(plants, kept):
    log, turns = modes.structure(7, 8, rows=2500, sensors=2)
    fit = sysid.identify(sysid.Log(plants.cells(kept, log.states), log.inputs))
    assert (modes.found(fit, turns), fit.status, fit.controller) == (8, "converged", None)
    assert len(fit.model.A) <= 18


def test_what_is_added_is_said_first_and_saved(tmp_path):
    sysid.identify(two_lags(1)).save(tmp_path / "fit.nc")
    fit = sysid.load(tmp_path / "fit.nc")
    assert fit.choice.added == ("a hidden state",)
    assert "The log asks for a hidden state." in str(fit)[:300]
    assert_allclose(fit.model.poles, [0.9, 0.7], atol=0.02)


@pytest.mark.parametrize(
    "stated",
    [
        {"auto": False},
        {"structure": sysid.Structure(B_bounds=(0, None))},
        {"structure": sysid.Equations("x1[t+1] = a*x1 + b*u1")},
        {"sparse": True},
        {"start": sysid.Model([[0.9]], [[0.1]])},
        {"refine": False},
    ],
)
def test_nothing_is_added_to_a_stated_structure(stated):
    fit = sysid.identify(two_lags(1), **stated)
    assert (fit.model.A.shape, fit.model.delay.any(), fit.model.D.any()) == ((1, 1), False, False)
    assert fit.choice is None


def test_a_plain_log_gets_the_stated_fit():
    same = 0
    for seed in range(20):
        logs = field_case(None, seed, rows=300).logs
        chosen, stated = sysid.identify(logs), sysid.identify(logs, auto=False)
        same += np.array_equal(chosen.model.A, stated.model.A) and not chosen.choice.added
    assert same >= 19


def test_a_search_that_uses_up_its_count_says_so(monkeypatch):
    monkeypatch.setattr(auto, "stepwise", lambda *given: stepwise.stepwise(*given, most=1))
    assert "choice_stopped_short" in [text.code for text in sysid.identify(two_lags(1)).warnings]
