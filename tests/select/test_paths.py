"""Late sensors, and a dead time for each path."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

import sysid
from experiments.benchmark.column import WOOD_BERRY, column_log, column_samples
from experiments.benchmark.measure import open_loop_case
from sysid.data.settings import Settings
from sysid.estimate.multistart import Effort
from sysid.kinds.free import Free
from sysid.select.compare import compare
from sysid.select.late_sensors import delay_a_sensor, sensor_delay_interval
from sysid.select.paths import path_model
from sysid.select.pool import Pool

QUICK = Effort(equations=5000, width=4, iterations=40, rough=True)
# The feed reaches both. If it missed the second, a step more of delay would be the same plant.
TANKS = sysid.Model([[0.75, 0.05], [0.2, 0.8]], [[0.3], [0.2]])

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as within a fit


def plain(*runs, settings=None):
    pool = Pool(Free, runs, QUICK)
    return pool, pool.fit(settings or Settings())


def tanks_log(late, *, every=8, unit=1.0, seed=0):
    """The second level goes to a laboratory."""
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(80, 1)).repeat(7, axis=0)
    y = TANKS.outputs(u, np.zeros(2)) + 0.02 * rng.normal(size=(len(u), 2))
    for k, steps in enumerate(late):
        y[:, k] = np.roll(y[:, k], steps)
    y[np.arange(len(y)) % every > 0, 1] = np.nan
    return sysid.Log(unit * y[40:], u[40:], state_names=["level", "lab"], input_names=["feed"])


def found(paths):
    values = paths.plant.table.values(paths.estimate.theta)
    return dict(zip(paths.plant.names, values, strict=True))


@pytest.mark.parametrize(("steps", "every"), [(3, 8), (13, 8), (2, 1)])
def test_a_late_sensor_is_found(steps, every):
    pool, start = plain(tanks_log([0, steps], every=every))
    late = next(delay_a_sensor(pool, start))
    assert late.settings.delay == {"lab": steps}
    assert pool.compare(start, late) > 0
    assert sensor_delay_interval(pool, late, "lab") == (steps, steps)
    assert not any("lab" in other.settings.delay for other in delay_a_sensor(pool, start, ["lab"]))


def test_what_all_sensors_share_goes_to_the_inputs():
    pool, start = plain(tanks_log([2, 6], every=1), settings=Settings(delay={"lab": 6}))
    assert next(delay_a_sensor(pool, start)).settings.delay == {"feed": 2, "lab": 4}


def test_the_unit_does_not_decide_whether_a_sensor_is_late():
    gains = []
    for unit in 1e-6, 1e6:
        pool, start = plain(tanks_log([0, 0], every=1, unit=unit))
        gains.append(compare(start, pool.fit(Settings(delay={"lab": 5}), start)))
    assert gains[0] < 0
    assert gains[0] == pytest.approx(gains[1], abs=1)


def test_sound_logs_cost_next_to_no_fits():
    fits = 0
    for seed in range(30):
        pool, start = plain(open_loop_case(2, 2, 200, seed, kept=0.5).log)
        with mock.patch.object(pool, "fit", wraps=pool.fit) as fit:
            list(delay_a_sensor(pool, start))
            assert path_model(pool, start, Settings()) is None
        fits += fit.called
    assert fits <= 1


def test_paths_in_any_units_and_with_any_names():
    y, u = column_samples(0)
    names = {"state_names": ['x "D" (%)', "température"], "input_names": ["R (l/min)", "#2"]}
    paths = path_model(*plain(sysid.Log(1e4 * y + 3e5, 1e-3 * u - 1, 60.0, **names)), Settings())
    values = found(paths)
    for (k, sensor), (j, cause) in (
        (sensor, cause)
        for sensor in enumerate(["xD", "temprature"])
        for cause in enumerate(["Rlmin", "2"])
    ):
        assert values[f"L_{sensor}_{cause}"] == pytest.approx(
            60 * WOOD_BERRY["dead_time"][k, j], abs=60
        )
        assert values[f"K_{sensor}_{cause}"] == pytest.approx(
            1e7 * WOOD_BERRY["gain"][k, j], rel=0.1
        )


def test_runs_get_baselines_and_an_idle_path_is_left_out():
    plant = WOOD_BERRY | {"gain": np.array([[12.8, 0], [6.6, -19.4]])}
    samples = [column_samples(seed, 250, plant=plant) for seed in range(3)]
    runs = [sysid.Log(y + 0.5 * k, u) for k, (y, u) in enumerate(samples)]
    paths = path_model(*plain(*runs), Settings(), {"baselines"})
    assert paths.settings.baselines
    dead_times = {name: value for name, value in found(paths).items() if name.startswith("L_")}
    assert dead_times == pytest.approx({"L_x1_u1": 1, "L_x2_u1": 7, "L_x2_u2": 3}, abs=1)


def test_coupled_states_behind_a_delay_stay_a_free_model():
    assert path_model(*plain(tanks_log([4, 4], every=1)), Settings()) is None


def test_a_stated_structure_is_kept():
    pool, start = plain(column_log(0))
    assert path_model(pool, start, Settings())
    assert path_model(pool, start, replace(start.settings, sparse=True)) is None
