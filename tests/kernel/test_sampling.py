"""A linear plant's matrices for each row, against SciPy, the integrator and differences."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm

import sysid
from sysid.data.settings import ControlLaw, Settings
from sysid.estimate.likelihood import Likelihood
from sysid.kernel.interpolation import POINTS, add_interpolated, interpolation
from sysid.kernel.kalman import run_smoother
from sysid.kernel.system import LinearModel
from sysid.kinds.continuous import FreeAtExactTimes, FreeRates
from sysid.kinds.varying_equations import VaryingEquations
from tests.derivatives import gappy_runs, slope

PLANTS = {
    "slow": [[-0.1, 0.3], [0, -0.2]],
    "stiff": [[-1e6, 1], [1, -0.01]],
    "ringing": [[-0.01, 9], [-9, -0.01]],
    "growing": [[0.4, 1], [0, 0]],
    "double integrator": [[0, 1], [0, 0]],
}


@settings(max_examples=25)
@given(st.sampled_from(list(PLANTS)), st.integers(1, 600), st.integers(0, 1000))
def test_interpolated_exponentials_are_scipys(name, count, seed):
    A, durations = np.array(PLANTS[name], float), np.random.default_rng(seed).exponential(2, count)
    found = interpolation(A[None], np.zeros(count, np.intp), durations)
    table, totals = expm(A * found.nodes[:, None, None]).reshape(-1, 4), np.zeros((count, 4))
    rows = np.arange(count)
    add_interpolated(
        table, found.first, found.weights_of, found.weights, rows * 0 + 1.0, rows, totals
    )
    assert_allclose(totals, expm(A * durations[:, None, None]).reshape(-1, 4), rtol=1e-8, atol=1e-8)
    assert len(found.nodes) <= count


def test_many_intervals_take_few_exponentials():
    durations = np.random.default_rng(0).uniform(0, 3, 100_000)
    found = interpolation(np.array([PLANTS["slow"]]), np.zeros(len(durations), np.intp), durations)
    assert len(found.nodes) == POINTS


def runs_of(seed, uneven):
    rng = np.random.default_rng(seed)
    runs = [
        replace(run, unlogged=rng.random(run.inputs.shape) < [0, 0.3]) for run in gappy_runs(rng, 2)
    ]
    if not uneven:
        return runs
    return [replace(run, times=np.cumsum(rng.uniform(0.05, 2, len(run.states)))) for run in runs]


TWO_STATES = "x1' = -a*x1 + h + b*u1(t - L); h' = -c*h + u2 - x1*d; x2 = g*h + k*u1(t - 0.4) + z0"
EQUATIONS = {
    "dead times": sysid.Equations(TWO_STATES),
    "ramps": sysid.Equations(TWO_STATES, hold="linear", per_run=["c", "L", "g"]),
    "doses": sysid.Equations(
        "x1' = -a*x1 + b*u1(t - L) + u2; x2' = a*x1 - c*x2; x1(0) = s*u2; x2(0) = 0",
        hold={"u1": "impulse"},
        per_run=["b"],
    ),
    "a lag that is also a rate": sysid.Equations("x1' = (u1(t - L) - x1)/L + u2; x2' = x1 - c*x2"),
    "discrete": sysid.Equations("x1[t+1] = a*x1 + b*u1(t - L) + u2; x2 = g*x1 + u1(t - L)"),
}
EFFECTS = {
    "none": {},
    "sensing": {"drift": True, "average": {"x1": 3}, "delay": {"u1": 1, "x2": 2}},
    "controller": {"baselines": True, "law": ControlLaw((1,), integral=True, lag=True)},
}
CASES = [(name, False) for name in EQUATIONS] + [(name, True) for name in list(EQUATIONS)[:-1]]


def of_equations(name, uneven, effects):
    runs = runs_of(4, uneven)
    asked = Settings(equations=EQUATIONS[name], **EFFECTS[effects])
    plant = VaryingEquations.of(runs, VaryingEquations.implied(runs[0], asked))
    likelihood = Likelihood(plant.problem, plant)
    values = np.random.default_rng(5).uniform(0.3, 0.9, len(plant.names))
    return likelihood, likelihood.with_noise(plant.table.theta(values), 1, 1)


@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize(("name", "uneven"), CASES)
def test_linear_equations_filter_as_their_integration_does(name, uneven, effects):
    likelihood, at = of_equations(name, uneven, effects)
    system, plant = likelihood.system(at), likelihood.plant
    assert isinstance(system.varying, LinearModel)
    linear = system.varying
    ode = plant._program.ode_model(plant._rows(at.theta), linear.known_initial, linear.timeline)
    integrated = system._replace(varying=ode._replace(sensed=linear.sensed, tolerance=1e-7))
    found, expected = (run_smoother(one, likelihood.data) for one in (system, integrated))
    assert found.filtered.value == pytest.approx(expected.filtered.value, rel=1e-8)
    assert_allclose(found.states, expected.states, atol=1e-7)


def assert_gradient_is_exact(likelihood, at):
    size = np.abs(at.vector()) * likelihood.moving(at)
    expected = slope(lambda x: likelihood.value(at.at(at.vector() + x * size)), 0 * size)
    found = likelihood.derivatives(at).gradient * size
    assert_allclose(found, expected, rtol=1e-5, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize(("name", "uneven"), CASES)
def test_the_gradient_of_linear_equations(name, uneven, effects):
    likelihood, at = of_equations(name, uneven, effects)
    assert_gradient_is_exact(likelihood, replace(at.correlated(), dither=at.dither + 0.1))


@pytest.mark.parametrize("effects", [*EFFECTS.values(), {"direct": True, "offset": False}])
@pytest.mark.parametrize("kind", [FreeRates, FreeAtExactTimes])
def test_the_gradient_of_a_free_model_at_uneven_times(kind, effects):
    plant = kind.of(runs_of(6, uneven=True), Settings(hidden=1, **effects))
    likelihood, shape = Likelihood(plant.problem, plant), plant.lower.shape
    theta = 0.6 * np.eye(*shape) + 0.15 * np.random.default_rng(7).normal(size=shape)
    at = likelihood.with_noise(plant.problem.clip(theta), 1, 1)
    assert_gradient_is_exact(likelihood, replace(at, dither=at.dither + 0.1))
