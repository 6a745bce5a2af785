import dataclasses
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sysid
from sysid.views.display import with_error
from sysid.views.summary import all_warnings, residual_section


def row_after(text, start):
    return next(line for line in text.splitlines() if line.strip().startswith(start)).split()


def test_poles_of_a_known_oscillator():
    """Damping 0.3 and a natural frequency of 2, sampled at 0.1."""
    pole = np.exp(0.1 * complex(-0.6, 2 * np.sqrt(1 - 0.09)))
    model = sysid.Model([[pole.real, pole.imag], [-pole.imag, pole.real]], dt=0.1)
    *_, time_constant, steps, period, damping = row_after(repr(model), f"{pole.real:.4g} ±")
    assert (time_constant, steps, period, damping) == ("1.667", "16.7", "3.293", "0.30")


def test_a_slow_pole_is_told_from_one():
    assert row_after(repr(sysid.Model([[0.999987]])), "0.99")[:2] == ["0.999987"] * 2


def test_only_a_model_that_settles_has_gains():
    assert repr(sysid.Model([[0.5]], [[2.0]])).split()[-2:] == ["x1", "4"]
    for pole, word in ((1.0, "marginally stable"), (-1.5, "unstable")):
        text = repr(sysid.Model([[pole]], [[2.0]]))
        assert word in text
        assert "gains" not in text


def test_what_is_invariant_leads_when_states_are_hidden():
    text = repr(sysid.Model([[0.5, 1], [0, 0.2]], [[0], [1]], hidden=1))
    assert text.index("Poles") < text.index("gains") < text.index("arbitrary") < text.index("\nA\n")


@pytest.mark.parametrize("width", [60, 100])
def test_a_large_model_fits_the_terminal(monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    rng = np.random.default_rng(0)
    text = repr(sysid.Model(rng.normal(0, 0.05, (100, 100)), rng.normal(size=(100, 50)), dt=2))
    assert "the first 4 × 4 of 100 × 50" in text
    assert len(text.splitlines()) < 80
    assert max(map(len, text.splitlines())) <= width


def test_names_stay_text(fit, check):
    for result in (fit, fit.model, check):
        assert "<script>alert(1)</script>" in repr(result)
        assert "\x1b" not in repr(result)
    for page in (fit._repr_html_(), fit.model._repr_html_()):
        assert "&lt;script&gt;alert(1)&lt;/script&gt;" in page
        assert "<script" not in page
        assert not re.search(r"\$[^<]*\$", page)  # which a notebook would typeset


def test_a_fit_prints_its_status_warnings_and_errors(fit):
    text = repr(dataclasses.replace(fit, warnings=("Mind this.",)))
    entry = with_error(fit.model.A[0, 1], fit.stderr.A[0, 1])
    assert text.index("Status: converged") < text.index("Mind this.") < text.index(entry)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.964630, 0.00391, "0.9646 ± 0.0039"),
        (-1e-9, 0.01, "0.000 ± 0.010"),
        (1234.56, 210.0, "1235 ± 210"),
        (1.23456e-12, 2e-14, "1.235e-12 ± 2e-14"),
        (0.5, 0.0, "0.5 (fixed)"),
        (0.5, np.inf, "0.5 ± ?"),
    ],
)
def test_values_are_rounded_to_their_errors(value, error, text):
    assert with_error(value, error) == text


@given(st.floats(-1e30, 1e30), st.floats(1e-30, 1e30))
def test_rounding_loses_nothing_that_is_known(value, error):
    shown, shown_error = map(float, with_error(value, error).split(" ± "))
    assert shown == pytest.approx(value, abs=0.1 * error, rel=1e-7)
    assert shown_error == pytest.approx(error, rel=0.06, abs=0)


def test_a_runaway_simulation_gets_no_score(unstable):
    assert row_after(repr(unstable[1]), "x1")[1:3] == ["runs", "away"]


def test_a_wrong_model_is_called_poor_and_its_residuals_are_blamed(fit, check, runs, names):
    assert all_warnings(fit, check) == ()
    assert residual_section(check).notes[0].startswith("- White")
    flipped = sysid.validate(fit, [sysid.Log(r.states, -r.inputs, 2.0, **names) for r in runs])
    assert all_warnings(fit, flipped)[0].code == "poor_fit"
    assert residual_section(flipped).notes[1].startswith("- Correlated with")
