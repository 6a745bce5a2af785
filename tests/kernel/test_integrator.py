"""The tape, the integrator and the extended filter, against independent answers."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import sysid
from sysid.data.settings import ControlLaw, Settings
from sysid.estimate.likelihood import Likelihood
from sysid.kernel import tape as operations
from sysid.kernel.kalman import run_filter
from sysid.kernel.simulation import simulate
from sysid.kinds.continuous import FreeRates
from sysid.kinds.free import Free
from sysid.kinds.varying_equations import VaryingEquations
from tests.derivatives import gappy_runs, slope

OF_TWO = {"ADD": np.add, "TIMES": np.multiply, "OVER": np.divide, "POWER": np.power}
OF_TWO |= {"MAX": np.maximum, "MIN": np.minimum}
OF_ONE = ["SQRT", "EXP", "LOG", "SIN", "COS", "TAN", "TANH", "ABS", "SIGN"]


@settings(max_examples=60)
@given(st.lists(st.sampled_from([*OF_TWO, *OF_ONE]), min_size=1, max_size=4), st.floats(0.2, 0.9))
def test_a_tape_and_its_slope_agree_with_numpy(names, x):
    def by_numpy(x):
        y = x
        for name in names:
            y = OF_TWO[name](y, x * 0.7) if name in OF_TWO else getattr(np, name.lower())(y)
            y = 0.1 + y * y / (1 + y * y)
        return y

    tape = operations.Tape()
    y = variable = tape.variable()
    for name in names:
        other = [tape.product(variable, tape.number(0.7))] * (name in OF_TWO)
        square = tape.product(*[tape.apply(getattr(operations, name), y, *other)] * 2)
        share = tape.apply(operations.OVER, square, tape.sum(operations.ONE, square))
        y = tape.sum(tape.number(0.1), share)
    wanted = [y, *tape.slopes([y], variable)]
    tape.values[variable] = x
    registers = np.array([tape.values])
    operations.evaluate_each(tape.code(tape.behind(wanted)), registers)
    found = registers[0, wanted]
    assert_allclose(
        found, [by_numpy(x), by_numpy(x + 1e-7) / 2e-7 - by_numpy(x - 1e-7) / 2e-7], atol=1e-6
    )


def posed(runs, text, values=None, form=(), **options):
    equations = sysid.Equations(text, **options)
    asked = VaryingEquations.implied(runs[0], Settings(equations=equations, **dict(form)))
    plant = VaryingEquations.of(runs, asked)
    given = [(values or {}).get(name.split("[")[0], 0.6) for name in plant.names]
    return Likelihood(plant.problem, plant), plant.table.theta(np.array(given))


@pytest.mark.parametrize("mu", [0.5, 300])
@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_the_path_is_scipys_however_stiff_with_a_dead_time_and_uneven_stamps(mu, hold):
    rng = np.random.default_rng(0)
    times, u = np.append(0, np.cumsum(rng.uniform(0.05, 0.6, 24))), rng.normal(size=25)
    log = sysid.Log(
        rng.normal(size=(25, 2)), u, times=times, state_names=["x", "y"], input_names=["u"]
    )
    text = "x' = mu*(y - x^3 - x); y' = u(t - 0.37) - x + sin(2*t); x(0) = 1; y(0) = 0"
    likelihood, theta = posed([log], text, {"mu": mu, "u before its run": u[0]}, hold=hold)
    at = replace(likelihood.with_noise(theta, 1, 0), r=np.full(2, 1e-8))
    found = likelihood.plant.users_states(
        at, simulate(likelihood.system(at), likelihood.data, None), 0
    )

    def rates(t, z, held):
        acting = held if hold == "zero" else np.interp(t - 0.37, times, u)
        return mu * (z[1] - z[0] ** 3 - z[0]), acting - z[0] + np.sin(2 * t)

    knots, path = np.union1d(times, times + 0.37), {0.0: [1, 0]}
    for begin, end in pairwise(knots):
        held = u[max(np.searchsorted(times + 0.37, begin, "right") - 1, 0)]
        step = solve_ivp(
            rates, (begin, end), path[begin], "LSODA", args=[held], rtol=1e-10, atol=1e-12
        )
        path[end] = step.y[:, -1]
    assert_allclose(found, [path[t] for t in times], atol=2e-5)


@pytest.mark.parametrize(
    "form",
    [
        {},
        {"drift": True, "average": {"x1": 2}},
        {"direct": True},
        {"law": ControlLaw((0,), True, True)},
    ],
)
def test_on_a_grid_matrices_for_each_row_are_the_constant_ones(form):
    rng = np.random.default_rng(1)
    runs = [
        replace(
            run,
            unlogged=rng.random(run.inputs.shape) < [0, 0.3],
            accuracy=np.where(rng.random(run.states.shape) < 0.5, 0.4, np.nan),
        )
        for run in gappy_runs(rng, 2)
    ]
    timed = FreeRates.of(runs, Settings(hidden=1, **form))
    varying = Likelihood(timed.problem, timed)
    at = varying.with_noise(timed.problem.clip(0.4 * rng.normal(size=timed.lower.shape)), 1, 1)

    class Stepped(Free):
        def system(self, theta, Q, R):
            return timed.linear(theta, Q, R)

    linear = Likelihood(timed.problem, Stepped(runs, timed.settings, timed.problem, timed.scaling))
    assert varying.value(at) == pytest.approx(linear.value(at), rel=1e-9)
    assert_allclose(varying.smooth(at).states[:, :3], linear.smooth(at).states[:, :3], atol=1e-8)


@pytest.mark.parametrize("form", [{}, {"baselines": True, "law": ControlLaw((1,), lag=True)}])
def test_the_gradient_of_a_nonlinear_plant(form):
    text = "x1' = a*tanh(h) - x1*u2 + u1(t - L); h' = -b*h^3 + x1; x2 = c*h*x1 + u2"
    likelihood, theta = posed(
        gappy_runs(np.random.default_rng(2), 2), text, form=form, per_run=["b"]
    )
    at = likelihood.with_noise(theta, 1, 1).correlated()
    base = likelihood.filter(at)

    def value(point):
        return run_filter(base.repeated(likelihood.system(at.at(point))), likelihood.data).value

    expected = slope(value, at.vector()) * likelihood.moving(at)
    assert_allclose(likelihood.derivatives(at).gradient, expected, rtol=2e-3, atol=2e-3)


def test_the_gradient_with_a_noise_for_each_sample():
    rng = np.random.default_rng(3)
    runs = [
        replace(
            run,
            unlogged=rng.random(run.inputs.shape) < 0.3,
            accuracy=np.where(rng.random(run.states.shape) < 0.3, 0.4, np.nan),
        )
        for run in gappy_runs(rng, 2)
    ]
    plant = Free.of(runs, Settings(relative_noise={"x1": 1.0, "x2": 2.0}))
    likelihood = Likelihood(plant.problem, plant)
    at = likelihood.with_noise(0.3 * rng.normal(size=plant.lower.shape), 1, 1)
    expected = slope(lambda point: likelihood.value(at.at(point)), at.vector())
    derivatives = likelihood.derivatives(at)
    assert_allclose(derivatives.gradient, expected, rtol=1e-4, atol=1e-4)
    scores = derivatives.by_blocks(2)[1].sum(axis=0)[derivatives.place]
    assert_allclose(scores, expected, rtol=1e-4, atol=1e-4)
