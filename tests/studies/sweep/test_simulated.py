import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import sysid
from sysid.studies.sweep import methods


def test_the_error_is_over_ratio_and_seed_alone(small):
    result = small(seeds=[7, 3])
    assert result.error.dims == ("ratio", "seed")
    assert result.seed.values.tolist() == [7, 3]
    assert (result.error < 1e-9).all()
    assert (result.status == "exact").all()
    assert (result.seconds >= 0).all()
    assert (result.n, result.m, result.steps) == (2, 1, 41)
    assert result.sysid_version == sysid.__version__


def test_each_cell_is_the_fit_that_a_user_would_get(small):
    result = small(
        seeds=[4],
        patterns=["cells", "regular"],
        noises=[0.02],
        methods=["default", "rounds", "refinement"],
        relaxation=sysid.Parabolic(max_rounds=3),
        offset=False,
    )
    assert result.error.dims == ("ratio", "seed", "pattern", "noise", "method")
    options = {
        "default": {},
        "rounds": {"refine": False},
        "refinement": {"start": sysid.Model(np.eye(2), np.zeros((2, 1)))},
    }
    for (ratio, seed, pattern, noise, method), cell in result.to_dataframe().iterrows():
        case = sysid.lqr_case(
            n=2, m=1, steps=41, ratio=ratio, pattern=pattern, sensor_noise=noise, seed=seed
        )
        relaxation = sysid.Parabolic(max_rounds=3)
        fit = sysid.identify(case.log, offset=False, relaxation=relaxation, **options[method])
        assert cell.error == pytest.approx(sysid.model_error(fit.model, case.truth), rel=1e-6)
        assert (cell.status, cell.rounds) == (fit.status, fit.history.sizes["round"])
        assert bool(cell.reason) != fit.status.success


def test_interpolation_is_least_squares_on_straight_lines(small):
    result = small(ratios=0.25, seeds=1, patterns="regular", methods="interpolation")
    case = sysid.lqr_case(n=2, m=1, steps=41, every=4)
    time = np.arange(41)
    x = np.column_stack([np.interp(time, time[::4], state[::4]) for state in case.states.T])
    theta = np.linalg.lstsq(np.c_[x, case.log.inputs, np.ones(41)][:-1], x[1:])[0].T
    expected = sysid.model_error(sysid.Model(theta[:, :2], theta[:, 2:3]), case.truth)
    assert result.error.item() == pytest.approx(expected)
    assert result.status.item() == "unchecked"


def test_the_ratio_really_reached_is_recorded(small):
    result = small(ratios=[0.3], seeds=1, patterns=["regular", "rows", "cells"])
    assert result.reached.values.ravel() == pytest.approx([14 / 41, 12 / 41, 25 / 82])


@pytest.mark.parametrize("offset", [True, False])
def test_the_least_ratio_has_as_many_equations_as_unknowns(small, offset):
    least = small(ratios=1, seeds=1, offset=offset).least_ratio
    case = sysid.lqr_case(n=2, m=1, steps=41, ratio=least)
    fit = sysid.identify(case.log, offset=offset)
    assert fit.equations == fit.unknowns
    below = small(ratios=least - 1 / 41, seeds=3, offset=offset)
    assert (below.status == "unidentifiable").all()


def test_a_failing_cell_is_recorded_and_tried_again_later(small, monkeypatch, tmp_path):
    options = {"methods": ["rounds", "interpolation"], "out": tmp_path / "s.nc"}
    with monkeypatch.context() as patch:
        patch.setitem(methods.METHODS, "rounds", lambda runs, settings: 1 / 0)
        result = small(**options)
    failed, others = (result.isel(method=k) for k in (0, 1))
    assert (failed.status == "failed").all()
    assert (failed.reason == "ZeroDivisionError: division by zero").all()
    assert failed.error.isnull().all()
    assert others.error.notnull().all()
    again = small(**options)
    assert again.error.notnull().all()
    xr.testing.assert_equal(again.isel(method=1), others)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ratios": [0.5, 0]}, "positive"),
        ({"ratios": [0.5, -0.1]}, "positive"),
        ({"ratios": [0.5, np.nan]}, "positive"),
        ({"ratios": [0.5, 25]}, "at most 1"),
        ({"ratios": "0.5"}, "positive"),
        ({"ratios": [[0.5]]}, "positive"),
        ({"ratios": []}, "empty"),
        ({"ratios": [0.5, 0.5]}, "more than once"),
        ({"ratios": [0.5, 0.01]}, "only the first"),
        ({"ratios": [0.5, 0.02], "patterns": "regular"}, "only the first"),
        ({"ratios": 5e-324, "patterns": "regular"}, "only the first"),
        ({"seeds": 0}, "at least 1"),
        ({"seeds": [1, -1]}, "at least 0"),
        ({"seeds": [2**70]}, "below"),
        ({"seeds": 10**30}, "at most 100,000 cells"),
        ({"patterns": ["rows", "often"]}, "one of"),
        ({"methods": "best"}, "one of"),
        ({"noises": [-1]}, "noise"),
        ({"n": 0}, "n must"),
        ({"steps": 10**10}, "limit"),
        ({"hidden": 1}, "log of your own"),
        ({"delay": 2}, "log of your own"),
        ({"thin": "x1"}, "log of your own"),
        ({"workers": 0}, "workers"),
        ({"workers": 2, "client": object()}, "only one"),
        ({"out": 3}, "path"),
    ],
)
def test_bad_settings_are_refused_before_any_work(small, tmp_path, options, message):
    with pytest.raises(sysid.InputError, match=message):
        small(**{"out": tmp_path / "s.nc"} | options)
    assert not list(tmp_path.iterdir())


@settings(max_examples=10)
@given(
    ratios=st.lists(st.floats(0.1, 1), min_size=1, max_size=3, unique=True),
    seeds=st.lists(st.integers(0, 2**40), min_size=1, max_size=3, unique=True),
    pattern=st.sampled_from(["regular", "rows", "cells"]),
)
def test_a_cell_does_not_depend_on_its_neighbours(small, ratios, seeds, pattern):
    options = {"patterns": pattern, "methods": "interpolation", "noises": 0.1}
    whole = small(ratios=np.array(ratios), seeds=np.array(seeds), **options)
    alone = small(ratios=whole.ratio[-1], seeds=whole.seed[:1], **options)
    assert alone.error.item() == whole.error[-1, 0]


def test_progress_goes_to_standard_error(small, capsys):
    small(progress=True)
    printed = capsys.readouterr()
    assert "4/4" in printed.err
    assert not printed.out
