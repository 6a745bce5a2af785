"""Odd requests that must end in a result or in a clear error."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import sysid
from experiments.benchmark.field import field_case


@pytest.fixture(scope="module")
def log(plants):
    return sysid.Log(*plants.run(2, 1, 120, sensor=0.05)[1:])


def test_a_structure_that_leaves_out_the_hidden_states_is_saved(log, tmp_path):
    known = sysid.Structure(A=[[np.nan, 0], [np.nan, np.nan]], B_bounds=(np.full((2, 1), -9), None))
    sysid.identify(log, hidden=1, structure=known).save(tmp_path / "fit.nc")
    loaded = sysid.load(tmp_path / "fit.nc").settings.structure
    assert_array_equal(loaded.A, known.A)
    assert_array_equal(loaded.B_bounds[0], known.B_bounds[0])


def test_bounds_on_every_state_leave_room_for_a_diagnosis_to_add_one():
    rng, n, m = np.random.default_rng(0), 2, 1
    plant = sysid.Model([[0.8, 0.4, 0], [0, 0.6, 0.6], [0, -0.6, 0.6]], [[0], [0], [1]])
    x = plant.simulate(u := rng.normal(size=(400, m)), np.zeros(3))
    log = sysid.Log(x[:, 0] + 0.02 * rng.normal(size=400), u)
    known = sysid.Structure(
        A_bounds=(np.full((n, n), -50), None), B_bounds=(np.full((n, m), -50), None)
    )
    assert "is incomplete" in " ".join(sysid.identify(log, hidden=1, structure=known).warnings)


def test_a_law_with_an_unstable_lag_overflows_nothing():
    case = field_case("direct", 31006)
    assert sysid.model_error(sysid.identify(case.logs, direct=True).model, case.truth) < 0.1


def test_a_noise_too_large_to_square_is_refused(log):
    with pytest.raises(sysid.InputError, match="too large"):
        sysid.identify(log, sensor_noise=1e300)


def test_a_state_that_is_always_zero_leaks_no_warning(log):
    with warnings.catch_warnings(action="error"):
        fit = sysid.identify(sysid.Log(log.states * [1, 0], log.inputs), auto=True)
        assert "Status: unidentifiable" in str(fit)
