import dataclasses
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sysid
from sysid.uncertainty.responses import step_responses
from sysid.views.responses import step_spans
from sysid.views.style import new_figure
from sysid.views.time_axis import Timeline


def curves(axes):
    return {line.get_label(): line.get_xydata() for line in axes.lines}


def test_samples_and_simulation_are_drawn_run_by_run(check, runs):
    figure = sysid.plot_samples(check)
    drawn = curves(figure.axes[1])
    samples = np.concatenate([run.states[:, 1] for run in runs])
    seen = np.flatnonzero(np.isfinite(samples))
    assert_array_equal(drawn["samples"], np.column_stack([2.0 * seen, samples[seen]]))
    assert_array_equal(
        drawn["free simulation"][:, 1], np.insert(check.simulated[:, 1], 120, np.nan)
    )
    assert figure._repr_png_().startswith(b"\x89PNG")  # "$x^$" is no formula, and would raise


def test_a_fit_shows_chosen_states_and_rows(fit):
    figure = sysid.plot_samples(fit, states=fit.model.state_names[1], rows=slice(10, 30))
    assert_array_equal(curves(figure.axes[0])["smoothed state"][:, 1], fit.states[10:30, 1])
    for options in ({"states": ["none"]}, {"rows": slice(500, 600)}, {"rows": 5}):
        with pytest.raises(sysid.InputError, match="must be"):
            sysid.plot_samples(fit, **options)


def test_an_unstable_model_shows_its_forecast(unstable):
    drawn = curves(sysid.plot_samples(unstable[1]).axes[0])
    assert "free simulation" not in drawn
    assert_array_equal(drawn["10-step forecast"][:, 1], unstable[1].forecast[:, 0])


def test_a_simulation_that_strays_does_not_flatten_the_samples(check):
    strayed = check.simulated.copy()
    strayed[50:, 1] = 1e308
    low, high = sysid.plot_samples(dataclasses.replace(check, simulated=strayed)).axes[1].get_ylim()
    assert -20 < low < 0 < high < 20


def test_a_million_rows_are_thinned_without_losing_a_spike():
    values = np.sin(np.arange(1_000_003) / 1e4)
    values[[123_457, 1_000_002]] = 9, -7
    values[500_000:600_000] = np.nan
    timeline, axes = Timeline([sysid.Log(values)]), new_figure(4, 3).add_subplot()
    timeline.line(axes, values)
    timeline.dots(axes, values)
    for line in axes.lines:
        assert len(line.get_xdata()) < 10_000
        assert {(123_457, 9), (1_000_002, -7)} <= set(map(tuple, line.get_xydata()))


def test_errors_are_drawn_against_round_on_a_log_axis():
    (axes,) = sysid.plot_errors({"_a": [1, 0.1, 0], "b": [2.0]}, refined=1e-9).axes
    assert axes.get_yscale() == "log"
    assert_allclose(axes.lines[0].get_xydata(), [[1, 1], [2, 0.1], [3, 0]], atol=1e-17)
    legend = [text.get_text() for text in axes.get_legend().get_texts()]
    assert legend == ["_a", "b", "after refinement: 1e-09"]
    with pytest.raises(sysid.InputError, match="one value a round"):
        sysid.plot_errors(np.eye(2))


@pytest.mark.parametrize("pole", [0.5, 0.9999, 1.3])
def test_step_responses_match_the_geometric_series(pole):
    model = sysid.Model([[pole]], [[2.0]], [5.0])
    (last,) = step_spans(model, 10**6)
    steps = np.unique(np.linspace(0, last, 50).astype(int))
    responses = step_responses(model, steps)
    assert_allclose(responses[:, 0, 0], 2 * (1 - pole**steps) / (1 - pole))
    assert not 0.01 < pole ** steps[-1] < 10


def test_a_fast_rise_beside_a_slow_pole_gets_a_close_view():
    assert step_spans(sysid.Model(np.diag([0.999, 0.5]), [[1], [1]]), 1000) == [1000, 50]


def test_pyplot_and_the_global_style_are_left_alone(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    script = """if True:
        import sys, matplotlib, sysid
        before = dict.copy(matplotlib.rcParams)
        fit = sysid.load("fit.nc")
        sysid.write_report(fit, sysid.validate(fit, fit.logs), "report.html")
        sysid.plot_errors([1, 0.1]).savefig("errors.png")
        assert dict.copy(matplotlib.rcParams) == before and "matplotlib.pyplot" not in sys.modules
    """
    subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-c", script], cwd=tmp_path, check=True
    )
