import numpy as np
import pandas as pd
import pytest

import sysid

X, U = np.arange(12.0).reshape(6, 2), np.ones((6, 1))


def spoiled(array, value):
    array = array.copy()
    array[3, -1] = value
    return array


@pytest.mark.parametrize(
    ("states", "inputs", "dt", "cause"),
    [
        (X, U[:-1], 1, "6 rows but inputs has 5"),
        (X.T, U, 1, "axis 0"),
        (X[:, :, None], U, 1, "shape"),
        (X[:1], U[:1], 1, "at least 2 rows"),
        (spoiled(X, np.inf), U, 1, "'x2' is infinite at row index 3"),
        (X, spoiled(U, -np.inf), 1, "'u1' is infinite"),
        (X, spoiled(U, np.nan), 1, "'u1' is NaN at row index 3"),
        (X * np.nan, U, 1, "no measured state"),
        (X[:, :0], U, 1, "no measured state"),
        (X + 1j, U, 1, "complex"),
        ([[1, 2], [3]], None, 1, "rectangular"),
        ([["a"], ["b"]], None, 1, "real numbers"),
        (X, U, 0, "dt"),
        (X, U, np.nan, "dt"),
    ],
)
def test_bad_arrays_are_refused_with_their_cause(states, inputs, dt, cause):
    with pytest.raises(sysid.InputError, match=cause):
        sysid.Log(states, inputs, dt)


def test_a_log_shares_no_memory_with_its_caller():
    states = X.copy()
    log = sysid.Log(states, None)
    states[0, 0] = 99
    assert log.states[0, 0] == 0
    assert not log.states.flags.writeable
    assert log.inputs.shape == (6, 0)


def test_vectors_frames_and_masks_are_understood():
    log = sysid.Log(np.ma.masked_greater(X[:, 0], 7), pd.DataFrame(U, columns=["heat"]))
    np.testing.assert_array_equal(log.states[:, 0], [0, 2, 4, 6, np.nan, np.nan])
    assert log.input_names == ("heat",)


@pytest.mark.parametrize(
    ("other", "cause"),
    [(sysid.Log(X, None), "same channels"), (sysid.Log(X, U, 2.0), "dt=2"), (X, "sysid.Log")],
)
def test_runs_must_be_of_one_system(other, cause):
    with pytest.raises(sysid.InputError, match=cause):
        sysid.identify([sysid.Log(X, U), other])
