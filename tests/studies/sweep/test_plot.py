import numpy as np
import pytest

import sysid


@pytest.fixture
def result(small):
    """With errors written in, so that the statistics are known."""
    result = small(seeds=4, patterns="regular", methods="interpolation")
    result["error"][:] = [[1.0, 0.5, 1e-3, 1e-9], [0.0, 1e-12, 1e-10, 1e-8]]
    return result


def test_it_draws_the_median_the_share_and_the_least_ratio(result):
    errors, shares = sysid.plot_sweep(result).axes
    assert errors.get_yscale() == "log"
    assert errors.lines[0].get_xdata() == pytest.approx([14 / 41, 21 / 41])
    assert errors.lines[0].get_ydata() == pytest.approx([0.2505, 5.05e-11], rel=1e-6, abs=0)
    assert list(shares.lines[0].get_ydata()) == [0.25, 1]
    assert errors.patches[0].get_bbox().x1 == pytest.approx(10 / 82)
    assert errors.get_xlim()[0] < 10 / 82
    assert list(sysid.plot_sweep(result, tolerance=0.7).axes[1].lines[0].get_ydata()) == [0.75, 1]


def test_a_failed_cell_is_not_recovered_and_a_pending_one_is_left_out(result):
    result["error"][1, :2] = np.nan
    result["status"][1, :2] = ["failed", "pending"]
    assert sysid.plot_sweep(result).axes[1].lines[0].get_ydata()[1] == pytest.approx(2 / 3)


@pytest.mark.filterwarnings("error")
def test_further_dimensions_become_lines_and_columns(small):
    result = small(seeds=1, patterns=["rows", "cells"], noises=[0, 0.01], methods="interpolation")
    figure = sysid.plot_sweep(result)
    figure.canvas.draw()
    assert [axes.get_title() for axes in figure.axes[:2]] == ["noise 0", "noise 0.01"]
    assert [line.get_label() for line in figure.axes[0].lines] == ["random rows", "random cells"]
    assert len(sysid.plot_sweep(result.isel(ratio=0, seed=0, noise=0, pattern=1)).axes) == 2


def test_the_least_error_is_drawn_once_for_all_methods_where_it_is_finite(small):
    result = small(ratios=[0.1, 0.5], noises=0.01, methods=["interpolation", "default"])
    (dashed,) = (line for line in sysid.plot_sweep(result).axes[0].lines if line.get_ls() == "--")
    assert np.isinf(result.least_error[0]).all()
    assert dashed.get_ydata() == pytest.approx([result.least_error[1].median().item()])


def test_what_is_not_a_sweep_is_refused(result):
    with pytest.raises(sysid.InputError, match="needs the Dataset"):
        sysid.plot_sweep(result.error)
    result["status"][:] = "pending"
    with pytest.raises(sysid.InputError, match="no finished cell"):
        sysid.plot_sweep(result)
