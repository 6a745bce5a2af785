"""Named causes, feedback with no dither, and errors where the likelihood misleads."""

import numpy as np
import pytest
from scipy.signal import lfilter

import sysid
from experiments.benchmark import trust
from experiments.benchmark.effects import advice
from experiments.benchmark.field import field_case, lab_case


def codes(fit):
    return [warning.code for warning in fit.warnings]


@pytest.mark.parametrize("kept", [1, 0.3])
@pytest.mark.parametrize("effect", ["direct", "delay", "baselines", "drift", "hidden"])
def test_the_right_cause_is_named_and_following_it_leaves_no_warning(effect, kept):
    case = field_case(effect, 1, kept=kept, hidden=int(effect == "hidden"))
    options = advice(sysid.identify(case.logs, auto=False))
    assert options == (case.options or {"hidden": 1})
    assert not sysid.identify(case.logs, auto=False, **options).warnings


@pytest.mark.slow
@pytest.mark.parametrize(
    ("effect", "hard"),
    [
        ("hidden", lambda model: np.abs(model.A).max() > 2),
        ("drift", lambda model: np.abs(model.poles).max() > 0.999),
    ],
    ids=["huge entries rebuild the state", "an integrator draws the ramp"],
)
def test_the_cause_is_mostly_named_even_where_the_model_hides_it(effect, hard):
    cases = [field_case(effect, seed, hidden=int(effect == "hidden")) for seed in range(30, 90)]
    fits = [sysid.identify(case.logs, auto=False) for case in cases]
    right = np.array([advice(fit) == {effect: 1} for fit in fits])
    hiding = np.array([hard(fit.model) for fit in fits])
    assert hiding.sum() >= 3
    assert right.mean() >= 0.85
    assert right[hiding].mean() >= 0.75


def test_a_long_delay_of_a_white_input_is_named_though_the_residuals_are_white(plants):
    _, x, u = plants.run(truth=sysid.Model([[0.5]], [[1]]), steps=700, sensor=0.05)
    assert advice(sysid.identify(sysid.Log(x[:-60], u[60:]), auto=False)) == {"delay": {"u1": 60}}


def test_a_sensor_that_reads_nonsense_is_blamed():
    (log,) = field_case(None, 2, kept=1).logs
    x = log.states.copy()
    x[:, 1] = np.sign(np.sin(np.arange(len(x)) ** 1.5 / 60)) + 0.05 * x[::-1, 0]
    warnings = {
        text.code: text for text in sysid.identify(sysid.Log(x, log.inputs), auto=False).warnings
    }
    assert "The sensor 'x2'" in warnings["faulty_sensor"]


def closed_loop(seed, *, integral, dither, load):
    rng = np.random.default_rng(seed)
    x, total, disturbance, rows = 0.0, 0.0, 0.0, []
    for _ in range(1000):
        y = x + 0.02 * rng.normal()
        total += y
        rows.append((y, -1.2 * y - integral * total + dither * rng.normal()))
        disturbance = load * disturbance + 0.05 * rng.normal()
        x = 0.85 * x + 0.3 * rows[-1][1] + disturbance
    return np.hsplit(np.array(rows), 2)


@pytest.mark.parametrize("kept", [1, 0.5])
def test_a_PI_loop_with_no_dither_is_unidentifiable(plants, kept):
    y, u = closed_loop(0, integral=0.2, dither=0, load=0.95)
    fit = sysid.identify(sysid.Log(plants.cells(kept, y).round(4), u.round(4)), auto=False)
    assert fit.status == "unidentifiable"
    assert codes(fit)[0] == "no_dither"


def beside_a_lab_sensor(seed, *, integral, set_point):
    """The controller reads the first sensor alone, and the second has one row in three."""
    rng, plant = np.random.default_rng(seed), sysid.Model([[0.9, 0.03], [0.08, 0.85]], [[0.2], [0]])
    x, total, rows = np.zeros(2), 0.0, []
    for wanted in set_point:
        y = x + 0.01 * rng.standard_normal(2)
        total += wanted - y[0]
        rows.append([*y, 1.5 * (wanted - y[0]) + integral * total])
        x = plant.A @ x + plant.B[:, 0] * rows[-1][2] + 0.03 * rng.standard_normal(2)
    y, u = np.hsplit(np.round(rows, 4), [2])
    y[np.arange(len(y)) % 3 > 0, 1] = np.nan
    return sysid.Log(y, u), plant


@pytest.mark.parametrize("seed", range(3))
def test_another_sensors_gaps_do_not_hide_a_PI_loop(seed):
    log, _ = beside_a_lab_sensor(seed, integral=0.15, set_point=np.zeros(800))
    assert sysid.identify(log, auto=False).status == "unidentifiable"


@pytest.mark.parametrize("integral", [0, 0.15])
def test_a_moving_set_point_identifies_the_plant_with_no_feedthrough(integral):
    set_point = np.repeat([0, 0.5, -0.5, 0, 0.5, 0, -0.5, 0.5], 100)
    log, plant = beside_a_lab_sensor(0, integral=integral, set_point=set_point)
    fit = sysid.identify(log, auto=False)
    assert (fit.status, advice(fit)) == ("converged", {})
    assert (np.abs(fit.model.B - plant.B) < 3 * fit.stderr.B).all()
    assert not sysid.identify(log, auto=True, progress=False).settings.direct
    assert "feedthrough_under_feedback" in codes(sysid.identify(log, direct=True, auto=False))


def test_runs_at_different_set_points_identify_the_plant():
    runs = [beside_a_lab_sensor(k, integral=0, set_point=np.full(300, k - 1))[0] for k in range(3)]
    assert sysid.identify(runs, auto=False).status == "converged"


@pytest.mark.parametrize("seed", range(3))
def test_a_loop_with_dither_draws_no_warning(seed):
    fit = sysid.identify(
        sysid.Log(*closed_loop(seed, integral=0.2, dither=0.1, load=0)), auto=False
    )
    assert (fit.status, fit.warnings) == ("converged", ())


@pytest.mark.parametrize("seed", range(3))
def test_samples_taken_just_before_each_move_are_no_sign_of_feedback(plants, seed):
    u = np.random.default_rng(seed).choice([-1.0, 1.0], (40, 1)).repeat(20, axis=0)
    plant = sysid.Model([[0.7, 0.1], [0.1, 0.6]], [[0.5], [0.2]])
    _, x, _ = plants.run(truth=plant, inputs=u, sensor=0.05, process=0.02, seed=seed)
    x[np.arange(800) % 20 < 19, 1] = np.nan
    assert sysid.identify(sysid.Log(x, u), auto=False).status == "converged"


def test_a_rare_states_band_covers_even_where_its_noise_is_estimated_at_zero():
    cases = [lab_case(seed, 24, rows=1200) for seed in range(10)]
    fits = [sysid.identify(case.log, auto=False) for case in cases]
    inside = [
        np.mean(np.abs(fit.states - case.states)[:, 1] < 1.96 * fit.states_stderr[:, 1])
        for fit, case in zip(fits, cases, strict=True)
    ]
    assert min(fit.process_covariance[1, 1] for fit in fits) < 1e-8
    assert min(inside) > 0.6
    assert 0.9 < np.mean(inside) < 0.99


def test_errors_allow_for_coloured_residuals():
    fields = [field_case(None, seed, rows=600, process=0.1) for seed in range(0, 48, 4)]
    cases = [sysid.Case(field.logs[0], field.truth, field.states) for field in fields]
    shares = [trust.covered(case, noise="measurement") for case in cases]
    assert np.mean([list(share.values()) for share in shares]) >= 0.88


@pytest.mark.slow
def test_a_flat_valley_widens_errors_that_would_miss_the_truth(monkeypatch):
    cases = [lab_case(seed, 24, hold=48) for seed in range(40)]
    fits = [sysid.identify(case.log, auto=False) for case in cases]
    monkeypatch.setattr("sysid.uncertainty.covariance.followed", lambda *_: [])
    rescued = 0
    for case, fit in zip(cases, fits, strict=True):
        miss = abs(fit.model.B[1, 0] - case.truth.B[1, 0])
        assert miss < 3 * fit.stderr.B[1, 0]
        if 3 * sysid.identify(case.log, auto=False).stderr.B[1, 0] < miss < 2 * fit.stderr.B[1, 0]:
            assert "flat_likelihood" in codes(fit)
            # Refitting with that entry held at its true value confirms that the log allows it.
            held = sysid.Structure(B=[[np.nan], [case.truth.B[1, 0]]])
            refitted = sysid.identify(case.log, structure=held, start=case.truth, auto=False)
            rescued += fit.log_likelihood - refitted.log_likelihood < 2
    assert rescued >= 4


def test_feedthrough_under_feedback_is_questioned():
    log = sysid.Log(*closed_loop(0, integral=0.2, dither=0.1, load=0))
    assert "feedthrough_under_feedback" in codes(sysid.identify(log, direct=True, auto=False))


def test_a_real_integrator_is_not_called_drift(plants):
    _, x, u = plants.run(truth=sysid.Model([[1.0]], [[0.1]]), steps=600, sensor=0.05, process=0.01)
    assert not sysid.identify(sysid.Log(x, u), auto=False).warnings


def test_an_input_that_moves_between_rows_is_no_controller():
    rng = np.random.default_rng(0)
    u = lfilter([1], np.poly([0.96, 0.96]), rng.standard_normal((9000, 1)), axis=0)
    x = sysid.Model([[0.98]], [[0.03]]).simulate(u / u.std(), [0])[::15]
    log = sysid.Log(x + 0.02 * rng.standard_normal(x.shape), u[::15] / u.std())
    assert advice(sysid.identify(log, auto=False)) == {"direct": True}
    fit = sysid.identify(log, direct=True, auto=False)
    assert not {"feedthrough_under_feedback", "unmodelled_feedback", "no_dither"} & {*codes(fit)}
    assert fit.model.gains == pytest.approx(1.5, rel=0.02)


def test_a_coarse_sensors_rounding_is_no_fault_of_the_model_but_a_delay_still_is():
    u = np.random.default_rng(0).choice([-1.0, 1.0], (20, 1)).repeat(100, axis=0)
    y = np.round(sysid.Model([[0.98]], [[0.06]]).simulate(u, [0]) / 0.4) * 0.4
    assert not any(
        code.startswith(("missing_", "unexplained_", "faulty_"))
        for code in codes(sysid.identify(sysid.Log(y, u), auto=False))
    )
    assert "missing_delay" in codes(sysid.identify(sysid.Log(y[:-12], u[12:]), auto=False))


@pytest.mark.slow
def test_a_drift_that_swings_is_mostly_named():
    cases = [field_case("drift", seed) for seed in range(52002, 52042, 4)]  # with three sensors
    assert (
        sum(advice(sysid.identify(case.logs, auto=False)) == {"drift": True} for case in cases) >= 9
    )
