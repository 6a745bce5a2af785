"""The bound against the textbook's, from Jacobians by differences and with no filter."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

import sysid
from sysid.data.parts import Noise
from sysid.data.settings import Settings
from sysid.model.fitted_matrices import known_model
from sysid.studies.distances import EntryDistance, ResponseDistance
from sysid.studies.least_error import Truth, least_error

PLANT = sysid.Model([[0.9, 0.1], [-0.1, 0.8]], [[1.0], [0.5]], [2.0, -1.0])
ROWS = 300


def jacobian(function, point):
    steps = 1e-6 * np.eye(len(point))
    return np.transpose([(function(point + h) - function(point - h)) / 2e-6 for h in steps])


def textbook(readings, point, deviation):
    """The covariance of the parameters of readings with white noise."""
    whitened = jacobian(lambda p: (readings(p) / deviation).ravel(), point)
    return np.linalg.inv(whitened.T @ whitened)


def error_59(variances_of_A, variances_of_B):
    return np.sqrt(np.sum(variances_of_A)) / 2 + np.sqrt(np.sum(variances_of_B) / 2)


def bound_for_the_plant(x, u, Q):
    log, noise = sysid.Log(x, u), Noise(Q, np.zeros(2), np.empty((0, 2)))
    truth = Truth(known_model(PLANT, noise, [log], x, Settings()), unknowns=8)
    return least_error(truth, [log], [0], EntryDistance(PLANT))


def swept(fit):
    result = sysid.sweep(fit, ratios=1 / 3, seeds=1, patterns="regular", workers=1)
    return result.least_error.item()


@pytest.mark.parametrize("noise", [1e-5, 1e-2])
def test_an_unstable_plant_under_feedback(noise):
    sizes = {"n": 2, "m": 1, "steps": 41}
    result = sysid.sweep(ratios=0.5, seeds=[3], noises=noise, workers=1, **sizes)
    case = sysid.lqr_case(ratio=0.5, seed=3, **sizes)
    seen = np.isfinite(case.log.states)

    def readings(p):
        model = sysid.Model(p[:4].reshape(2, 2), p[4:6, None], p[6:8])
        return model.simulate(case.log.inputs, p[8:])[seen]

    point = np.r_[case.truth.A.ravel(), case.truth.B.ravel(), 0, 0, case.states[0]]
    variances = textbook(readings, point, noise).diagonal()
    assert abs(case.truth.poles[0]) > 1
    assert result.least_error.item() == pytest.approx(
        error_59(variances[:4], variances[4:6]), rel=0.02
    )


def test_process_noise_on_a_complete_log_is_a_regression(plants):
    _, x, u = plants.run(steps=ROWS, truth=PLANT, process=0.3)
    Q = np.array([[0.09, 0.05], [0.05, 0.16]])
    z = np.c_[x, u, np.ones(ROWS)][:-1]
    variances = np.outer(Q.diagonal(), np.linalg.inv(z.T @ z).diagonal())
    assert bound_for_the_plant(x, u, Q) == pytest.approx(
        error_59(variances[:, :2], variances[:, 2]), rel=1e-3
    )


def test_known_entries_and_tied_ones_cost_nothing(plants):
    _, x, u = plants.run(steps=ROWS, truth=PLANT, sensor=0.1)
    known = sysid.Structure(A=[[0.9, np.nan], [np.nan, 0.8]], B=PLANT.B)
    fit = sysid.identify(sysid.Log(x, u), structure=known, noise="measurement")

    def readings(p):
        A = fit.model.A + np.array([[0, p[0]], [p[1], 0]])
        return sysid.Model(A, PLANT.B, fit.model.offset + p[2:4]).simulate(u, p[4:])[::3]

    point, deviation = np.r_[np.zeros(4), fit.states[0]], np.sqrt(fit.sensor_variance)
    variances = textbook(readings, point, deviation).diagonal()
    assert swept(fit) == pytest.approx(error_59(variances[:2], 0), rel=0.02)

    # One physical parameter sets both of A's free entries.
    text = "x1[t+1] = 0.9*x1 + k*x2 + u1 + c1; x2[t+1] = 0.8*x2 - k*x1 + 0.5*u1 + c2"
    tied = sysid.identify(fit.logs, structure=sysid.Equations(text), noise="measurement")
    variance = textbook(lambda p: readings(np.r_[p[0], -p[0], p[1:]]), point[1:], deviation)[0, 0]
    assert swept(tied) == pytest.approx(error_59(2 * variance, 0), rel=0.02)


def test_a_hidden_state_has_the_bound_of_its_transfer_function(plants):
    _, x, u = plants.run(steps=ROWS, truth=PLANT, sensor=0.1)
    fit = sysid.identify(sysid.Log(x[:, 0], u), hidden=1, noise="measurement")
    model, frequencies = fit.model, np.geomspace(2 * np.pi / ROWS, np.pi, 200)
    (numerator,), denominator = signal.ss2tf(model.A, model.B, model.C, model.D)

    def readings(p):
        return p[4] + signal.lfilter([0, *p[:2]], [1, *p[2:4]], u[:, 0], zi=p[5:])[0][::3]

    def response(p):
        return signal.freqz([0, *p[:2]], [1, *p[2:4]], frequencies)[1]

    level = np.linalg.solve(np.eye(2) - model.A, model.offset)
    y0, y1 = fit.states[0, 0] - level[0], (model.A @ (fit.states[0] - level))[0]
    point = np.r_[numerator[1:], denominator[1:], level[0], y0, y1 + denominator[1] * y0]
    covariance, slopes = (
        textbook(readings, point, fit.sensor_variance**0.5),
        jacobian(response, point),
    )
    expected = np.sqrt(np.trace(slopes @ covariance @ slopes.conj().T).real)
    assert swept(fit) == pytest.approx(expected / np.linalg.norm(response(point)), rel=0.02)


def test_an_input_that_never_moves_leaves_no_bound(plants):
    _, x, u = plants.run(steps=ROWS, truth=PLANT, process=0.3, inputs=np.ones((ROWS, 1)))
    assert bound_for_the_plant(x, u, 0.09 * np.eye(2)) == np.inf


@pytest.mark.parametrize("m", [0, 2])
def test_the_distance_of_responses_ignores_the_basis_and_has_the_slope_that_it_claims(plants, m):
    plant, x, u = plants.run(n=3, m=m, steps=50)
    truth, rng = sysid.Model(plant.A, plant.B, hidden=1), np.random.default_rng(1)
    distance = ResponseDistance(truth, [sysid.Log(x[:, :2], u)])
    T = rng.standard_normal((3, 3))
    back = np.linalg.inv(T)
    assert distance.of(sysid.Model(T @ truth.A @ back, T @ truth.B, C=truth.C @ back)) < 1e-12

    change = 1e-7 * rng.standard_normal((5, 3 + m + 1))
    moved = sysid.Model(
        truth.A + change[:3, :3],
        truth.B + change[:3, 3:-1],
        C=truth.C + change[3:, :3],
        D=change[3:, 3:-1],
    )
    assert distance.squares(change[None]).item() ** 0.5 == pytest.approx(
        distance.of(moved), rel=1e-4
    )
    if m:
        assert distance.of(replace(truth, B=1.1 * truth.B)) == pytest.approx(0.1)
