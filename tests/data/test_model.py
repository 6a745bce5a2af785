import control
import numpy as np
import pytest

import sysid

MODEL = sysid.Model(
    [[0.9, 0.2], [-0.1, 0.7]],
    [[1.0], [0.5]],
    dt=0.5,
    hidden=1,
    state_names=["T.top", "lag"],
    input_names=["heat"],
)


def test_simulation_and_gains_agree_with_python_control():
    inputs = np.random.default_rng(0).standard_normal(30)
    system = MODEL.to_control()
    response = control.forced_response(system, U=inputs, X0=[1, 2])
    np.testing.assert_allclose(MODEL.simulate(inputs, [1, 2]), response.states.T)
    assert MODEL.gains[0, 0] == pytest.approx(control.dcgain(system))
    assert (system.dt, system.input_labels, system.output_labels) == (0.5, ["heat"], ["T_top"])


def test_the_offset_acts_at_every_step():
    states = sysid.Model([[0.5]], offset=[1]).simulate(np.empty((4, 0)), [0])
    np.testing.assert_allclose(states[:, 0], [0, 1, 1.5, 1.75])


@pytest.mark.parametrize("model", [MODEL, sysid.Model([[1, 0.1], [0, 1]], [[0], [1]], dt=0.1)])
def test_the_continuous_form_samples_back_to_the_model(model):
    sampled = model.to_control(continuous=True).sample(model.dt)
    np.testing.assert_allclose(sampled.A, model.A, atol=1e-12)
    np.testing.assert_allclose(sampled.B, model.B, atol=1e-12)


@pytest.mark.parametrize("pole", [-0.5, 0.0])
def test_a_pole_with_no_real_logarithm_is_refused(pole):
    with pytest.raises(sysid.InputError, match="no real logarithm"):
        sysid.Model(np.diag([0.9, pole]), np.ones((2, 1))).to_control(continuous=True)


@pytest.mark.parametrize(
    "build",
    [
        lambda: sysid.Model(np.ones((2, 3))),
        lambda: sysid.Model(np.eye(2), np.ones((3, 1))),
        lambda: sysid.Model(np.eye(2), offset=[1]),
        lambda: sysid.Model(np.eye(2), hidden=2),
        lambda: sysid.Model([[np.nan]]),
        lambda: MODEL.simulate(np.ones((5, 2)), [0, 0]),
        lambda: MODEL.simulate(np.ones(5), [0]),
    ],
)
def test_wrong_shapes_are_refused(build):
    with pytest.raises(sysid.InputError):
        build()


@pytest.mark.parametrize("n", [1, 2])
@pytest.mark.parametrize("continuous", [False, True])
def test_a_model_with_no_inputs_converts(n, continuous):
    system = sysid.Model(0.5 * np.eye(n)).to_control(continuous=continuous)
    assert (system.nstates, system.ninputs, system.noutputs) == (n, 0, n)
    assert system.poles() == pytest.approx([np.log(0.5) if continuous else 0.5] * n)
    response = control.initial_response(system, np.arange(3), np.ones(n), squeeze=False)
    np.testing.assert_allclose(response.outputs[0], [1, 0.5, 0.25])


def test_names_that_differ_only_in_a_dot_stay_apart():
    model = sysid.Model(np.eye(2), np.eye(2), state_names=["a.b", "a_b"], input_names=["u_", "u."])
    system = model.to_control()
    assert (system.output_labels, system.input_labels) == (["a_b_", "a_b"], ["u_", "u__"])


@pytest.mark.parametrize("multiplicity", [2, 3, 5])
def test_a_repeated_negative_pole_is_refused_in_any_basis(multiplicity):
    jordan = np.eye(multiplicity, k=1) - 0.5 * np.eye(multiplicity)
    for seed in range(10):
        basis = np.random.default_rng(seed).standard_normal(jordan.shape)
        with pytest.raises(sysid.InputError, match="no real logarithm"):
            sysid.Model(basis @ jordan @ np.linalg.inv(basis)).to_control(continuous=True)


def test_the_continuous_form_does_not_depend_on_units():
    units = np.array([[1e-8], [1e8]])
    scaled = sysid.Model(units * MODEL.A / units.T, units * MODEL.B * 1e9, dt=MODEL.dt)
    ours, plain = scaled.to_control(continuous=True), MODEL.to_control(continuous=True)
    np.testing.assert_allclose(ours.A, units * plain.A / units.T)
    np.testing.assert_allclose(ours.B, units * plain.B * 1e9)
