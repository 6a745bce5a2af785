"""Steps of level that no input explains: finding them, refusing them, and using such a fit."""

import json
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.signal import lfilter

import sysid
from sysid import Equations, InputError, Log, identify
from sysid.cli.main import main
from sysid.data.settings import Settings
from sysid.kinds.free import Free
from sysid.select.level_steps import level_steps
from sysid.select.pool import Pool
from sysid.select.structure import EFFORT
from sysid.views.effects import step_sizes

ROWS, POLE, GAIN, NOISE = 600, 0.9, 2.0, 0.05
STEPS = {180: 1.5, 410: -0.8}
TIME = np.arange(ROWS)


def staircase(steps=STEPS):
    return sum(size * (row <= TIME) for row, size in steps.items())


def lag(u, pole=POLE):
    return lfilter([0, 1 - pole], [1, -pole], u)


def tank(seed, added=0.0, *, hold=3, noise=NOISE):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=ROWS).repeat(hold)[:ROWS]
    y = 5 + GAIN * lag(u) + added + noise * rng.normal(size=ROWS)
    return Log(y[:, None], u[:, None])


def offered(log, **settings):
    """The settings that the move offers, and the number of fits that it made."""
    pool = Pool(Free, [log], EFFORT)
    with np.errstate(all="ignore"):
        best = pool.fit(Settings(**settings))
        offers = [offer.settings for offer in level_steps({"drift"})(pool, best)]
    return offers, len(pool._fitted) - 1


def gain(fit):
    return fit.model.gains[0, 0]


@pytest.fixture(scope="module")
def fit():
    return identify(tank(0, staircase()), auto=True)


def test_the_steps_and_the_plant_are_found(fit):
    assert fit.choice.flags == "--level-steps 180,410"
    assert gain(fit) == pytest.approx(GAIN, rel=0.02)
    assert step_sizes(fit)[0][:, 0] == pytest.approx([1.5, -0.8], abs=0.03)
    assert fit.levels[:, 0] == pytest.approx(staircase() - staircase().mean(), abs=0.03)
    assert "row index 410" in str(fit)
    assert not fit.warnings


def test_a_stated_structure_is_advised_the_rows():
    warnings = identify(tank(0, staircase()), auto=False).warnings
    assert "--level-steps 180,410" in {w.code: w for w in warnings}["missing_level_steps"]


def test_they_can_be_ruled_out():
    found = identify(tank(0, staircase()), auto=True, level_steps=False, hidden=0)
    assert not any("--level-steps" in trial.flags for trial in found.choice.tried)


def test_a_step_in_a_gap_is_put_at_the_next_sample():
    log = tank(1, staircase())
    thinned = replace(log, states=np.where(TIME[:, None] % 7, np.nan, log.states))
    assert offered(thinned)[0][0].level_steps == (182, 413)


def test_wrong_steps_are_shifted_or_dropped():
    offers, _ = offered(tank(2, staircase()), level_steps=(60, 176, 410))
    assert offers[0].level_steps == (180, 410)
    assert offered(tank(2), level_steps=(300,))[0][0].level_steps == ()


def test_sound_logs_cost_no_fit():
    assert sum(offered(tank(seed))[1] > 0 for seed in range(40)) <= 1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("cause", ["swing", "walk", "integrator", "jump", "gain"])
def test_other_causes_get_no_steps(cause, seed):
    u = tank(seed, hold=100).inputs[:, 0]
    added = {
        "swing": np.sin(TIME / 130),
        "walk": 0.04 * np.random.default_rng([1, seed]).normal(size=ROWS).cumsum(),
        "integrator": 0.02 * u.cumsum(),
        "jump": 20 * lag(TIME == 250),
        "gain": 0.5 * u**2,
    }
    assert offered(tank(seed, added[cause], hold=100))[0] == []


def test_a_step_beside_drift():
    found = identify(tank(3, np.sin(TIME / 130) + staircase({250: 1})), auto=True, hidden=0)
    assert found.choice.flags == "--drift --level-steps 250"


def test_steps_between_the_windows_of_a_long_log():
    rng, time = np.random.default_rng(11), np.arange(24_000)
    u = rng.normal(size=len(time))
    y = lag(u) + 0.5 * (time >= 9_000) + NOISE * rng.normal(size=len(time))
    found = identify(Log(y[:, None], u[:, None]), auto=True, hidden=0, direct=False, delay=0)
    assert found.choice.flags == "--level-steps 9000"


def test_one_of_two_sensors_steps_in_the_second_run():
    def run(seed, added):
        log = tank(seed, added)
        other = lag(log.inputs[:, 0], 0.6) + np.random.default_rng([2, seed]).normal(0, NOISE, ROWS)
        return Log(np.column_stack([log.states, other]), log.inputs)

    runs = [run(4, 0), run(5, staircase({200: 1}))]
    found = identify(runs, auto=True, hidden=0)
    assert found.settings.level_steps == (ROWS + 200,)
    assert step_sizes(found)[0][0] == pytest.approx([1, 0], abs=0.03)
    assert sysid.validate(found, runs[::-1]).simulation_fit.min() > 88


def test_uneven_times_with_a_late_sensor():
    log = tank(6, staircase())
    kept = np.flatnonzero((TIME % 3 == 0) | (np.random.default_rng(6).random(ROWS) < 0.5))
    late = np.roll(log.states, 2, axis=0)
    late[:2] = np.nan
    uneven = Log(late[kept], log.inputs[kept], 1.0, times=1.0 * kept)
    found = identify(uneven, auto=True, hidden=0, direct=False, delay={"x1": 2, "u1": 0})
    assert kept[list(found.settings.level_steps)] == pytest.approx(list(STEPS), abs=2)
    assert gain(found) == pytest.approx(GAIN, rel=0.03)


def test_a_log_with_no_noise():
    found = identify(tank(7, staircase(), noise=0), auto=True, hidden=0)
    assert found.settings.level_steps == tuple(STEPS)
    assert gain(found) == pytest.approx(GAIN, rel=1e-4)
    assert step_sizes(found)[0][:, 0] == pytest.approx([1.5, -0.8], abs=1e-3)


def test_nonlinear_equations_are_simulated_with_their_steps():
    log = tank(8, staircase())
    equations = Equations("dx1/dt = b*u1 - a*x1 - c*x1**3")
    found = identify(log, structure=equations, level_steps=list(STEPS), auto=False)
    errors = sysid.validate(found, log).simulated - log.states
    assert errors.std() < 1.2 * NOISE


def test_only_the_fitted_log_is_validated_with_the_steps(fit):
    for log in (fit.logs[0], tank(9, 3.0)):
        assert np.std(sysid.validate(fit, log).simulated - log.states) < 1.2 * NOISE
    other = tank(9, staircase())
    assert np.std(sysid.validate(fit, other).simulated - other.states) > 0.5


def test_a_forecast_goes_on_from_the_last_level(fit):
    forecast = fit.forecast(np.zeros((100, 1)))
    means, errors = forecast["value"].to_numpy(), forecast["stderr"].to_numpy()
    assert means[-1, 0] == pytest.approx(5 + 1.5 - 0.8, abs=0.03)
    assert errors[-1, 0] < 1.5 * NOISE


def test_the_observer_follows_a_new_step(fit):
    added = 2 + staircase({100: -1})
    log, observer = tank(10, added), fit.observer()
    for sample, inputs in zip(log.states[:150], log.inputs, strict=False):
        observer.update(sample, inputs)
    assert observer.readings == pytest.approx(tank(10, added, noise=0).states[149], abs=NOISE)


@pytest.mark.parametrize("steps", [None, 150, 300, 900])
def test_a_sweep_of_the_fit_has_the_steps_where_it_simulates_them(fit, steps):
    swept = sysid.sweep(fit, ratios=[0.5], seeds=1, steps=steps, workers=1, progress=False)
    assert swept["error"].item() < 0.02
    assert 0 < swept["least_error"].item() < 0.02


def test_a_sweep_of_the_log_keeps_the_rows(fit):
    options = {"ratios": [0.2], "seeds": [3], "patterns": "regular", "workers": 1}
    swept = sysid.sweep(fit.logs[0], level_steps=list(STEPS), progress=False, **options)
    assert swept["error"].item() < 1.2 * NOISE / fit.logs[0].states.std()


def test_the_file_keeps_them(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = sysid.load(tmp_path / "fit.nc")
    assert loaded.settings.level_steps == tuple(STEPS)
    assert str(loaded) == str(fit)


def test_the_flag_repeats_the_choice(fit, tmp_path):
    log, path = fit.logs[0], tmp_path / "log.csv"
    np.savetxt(path, np.hstack([log.states, log.inputs]), delimiter=",", header="y,u", comments="")
    words = ["identify", str(path), "--states", "y", "--inputs", "u", "--json"]
    result = CliRunner().invoke(main, [*words, *fit.choice.flags.split()])
    steps = json.loads(result.stdout)["level_steps"]
    assert steps["row"] == list(STEPS)
    assert np.ravel(steps["value"]) == pytest.approx([1.5, -0.8], abs=0.03)


@pytest.mark.parametrize(
    "options",
    [
        *({"level_steps": rows} for rows in (True, 5, "5", [0], [2.5], [[5]], [ROWS], [2 * ROWS])),
        {"level_steps": [5], "offset": False},
        {"level_steps": [5], "refine": False},
    ],
)
def test_rows_that_mean_nothing_are_refused(options):
    with pytest.raises(InputError, match="level_steps"):
        identify([tank(0), tank(1)], auto=False, **options)
