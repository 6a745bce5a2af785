"""The lift and the structured solver, against CVXPY and the known values."""

import json

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sysid

PLAIN = {"offset": False, "refine": False}


def rounds(log, count, *, structure=None, offset=False, **options):
    relaxation = sysid.Parabolic(max_rounds=count, momentum=0.0, **options)
    return sysid.identify(
        log, offset=offset, refine=False, relaxation=relaxation, structure=structure
    )


def test_the_first_round_is_57_as_printed():
    log = sysid.lqr_case(n=3, m=2, steps=25, every=3).log
    known = ~np.isnan(log.states[:, 0])
    A, B, a_bar = cp.Variable((3, 3)), cp.Variable((3, 2)), cp.Variable(3)
    x = [row if seen else cp.Variable(3) for row, seen in zip(log.states, known, strict=True)]
    penalty = cp.sum(a_bar) - 2 * cp.trace(A) + 3
    constraints = [a_bar[k] >= cp.sum_squares(A[k]) for k in range(3)]
    for t in range(24):
        product = x[t + 1] - B @ log.inputs[t]
        if known[t]:
            constraints.append(product == A @ x[t])
            continue
        x_bar = cp.Variable()
        penalty += x_bar
        constraints.append(x_bar >= cp.sum_squares(x[t]))
        constraints += [
            a_bar[k] + x_bar + 2 * sign * product[k] >= cp.sum_squares(A[k] + sign * x[t])
            for k in range(3)
            for sign in (1, -1)
        ]
    optimum = cp.Problem(cp.Minimize(penalty), constraints).solve(cp.CLARABEL)

    for backend in ("structured", "clarabel", "scs"):
        history = rounds(log, 1, balanced=False, backend=backend).history
        assert float(history.objective[0]) == pytest.approx(optimum, rel=1e-5)
        np.testing.assert_allclose(history.A[0], A.value, atol=2e-3)


@settings(max_examples=25)
@given(
    seed=st.integers(0, 1000),
    n=st.integers(1, 4),
    m=st.integers(1, 2),
    ratio=st.floats(0.2, 0.9),
    pattern=st.sampled_from(["regular", "rows", "cells"]),
    form=st.sampled_from(["plain", "balanced", "noisy", "bounded", "two runs"]),
)
def test_both_paths_reach_the_same_optimum(seed, n, m, ratio, pattern, form):
    noise = 0.02 * (form == "noisy")
    options = {"n": n, "m": m, "ratio": ratio, "pattern": pattern, "sensor_noise": noise}
    case = sysid.lqr_case(steps=40, seed=seed, **options)
    log, structure = case.log, None
    if form == "two runs":
        log = [log, sysid.lqr_case(steps=30, seed=seed, **options).log]
    if form == "bounded":
        known = np.where(np.eye(n, k=1), case.truth.A, np.nan)
        structure = sysid.Structure(A=known, B_bounds=(case.truth.B - 0.01, case.truth.B + 0.2))
    ours, theirs = (
        rounds(
            log,
            1,
            structure=structure,
            offset=seed % 2 == 1,
            balanced=form != "plain",
            backend=name,
        ).history
        for name in ("structured", "clarabel")
    )
    assert float(ours.objective[0]) == pytest.approx(float(theirs.objective[0]), rel=1e-5, abs=1e-7)
    np.testing.assert_allclose(ours.A[0], theirs.A[0], atol=2e-3)
    assert max(ours.primal_residual[0], ours.dual_residual[0], ours.duality_gap[0]) <= 1e-5


def test_the_known_values_of_the_full_size_case(shared_data):
    log = sysid.read_log(
        shared_data / "known/paper-case.csv", states="2-17", inputs="18-31", time="t"
    )
    truth = json.loads((shared_data / "known/paper-case-truth.json").read_text())
    truth = sysid.Model(truth["A"], truth["B"])
    fit = rounds(log, 3, balanced=False)
    errors = [
        sysid.model_error(sysid.Model(A, B), truth)
        for A, B in zip(fit.history.A, fit.history.B, strict=True)
    ]
    np.testing.assert_allclose(fit.history.objective, [49.1277, 30.6998, 27.4696], atol=1e-4)
    np.testing.assert_allclose(errors, [1.173, 1.143, 1.116], atol=1e-3)
    assert fit.status == "not_converged"


@pytest.mark.slow
def test_the_rounds_alone_recover_the_full_size_case_and_stop_by_themselves():
    case = sysid.lqr_case(seed=20)
    fit = sysid.identify(case.log, refine=False)
    assert fit.status == "exact"
    assert fit.history.sizes["round"] <= 30
    assert sysid.model_error(fit.model, case.truth) <= 1e-6
    np.testing.assert_allclose(fit.history.B[-1], fit.model.B)


def test_extrapolation_saves_rounds():
    log = sysid.lqr_case(n=8, m=7, steps=401).log
    plain, extrapolated = rounds(log, 60), sysid.identify(log, **PLAIN)
    assert plain.status == extrapolated.status == "exact"
    assert extrapolated.history.sizes["round"] < plain.history.sizes["round"]


@pytest.mark.parametrize("backend", ["structured", "clarabel"])
def test_noise_makes_the_plain_round_fail_aloud_but_not_the_balanced_one(backend):
    log = sysid.lqr_case(n=2, m=1, steps=60, ratio=0.7, sensor_noise=0.01).log
    failed = rounds(log, 2, balanced=False, backend=backend)
    assert failed.status == "failed"
    assert "infeasible" in failed.warnings[0]
    assert rounds(log, 2, backend=backend).history.sizes["round"] == 2


@pytest.mark.parametrize("pattern", ["regular", "cells"])
def test_the_truth_is_feasible_for_the_lift_and_a_wrong_model_is_not(pattern):
    case = sysid.lqr_case(n=3, m=2, steps=41, ratio=0.25, pattern=pattern)
    missing = np.isnan(case.log.states)
    end = np.flatnonzero(~missing.all(axis=1))[-1] + 1
    Y = np.vstack([case.truth.A, case.states[:end][missing[:end].any(axis=1)], case.truth.B.T])
    problem = sysid.lift(case.log)
    assert problem.shape == Y.shape
    assert problem.violation(Y) < 1e-12
    Y[0, 0] += 0.1
    assert problem.violation(Y) > 0.01


def test_the_lift_has_the_papers_variables_less_the_state_after_the_log():
    assert np.prod(sysid.lift(sysid.lqr_case().log).shape) == 10_096 - 16
