"""Each warning has a code that programs can rely on, and the manual lists them all."""

import ast
import json
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import sysid
from sysid.cli.json_fields import fit_fields, validation_fields
from sysid.result import released_warnings

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs" / "warnings.md").read_text(encoding="utf-8")
DOCUMENTED = re.findall(r"^\| `(\w+)` \|", MANUAL, re.MULTILINE)


def codes_in(path):
    """The literal codes given to `FitWarning`, and those that a function of `advice` returns."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        match node:
            case ast.Call(func=ast.Name(id="FitWarning"), args=[ast.Constant(value=code), *_]):
                yield code
            case ast.Return(value=ast.Tuple(elts=[ast.Constant(value=code), _])):
                if path.name == "advice.py":
                    yield code


def test_every_code_is_in_the_manual_once():
    used = {code for path in (ROOT / "sysid").rglob("*.py") for code in codes_in(path)}
    assert {"cut_short", "missing_delay"} <= used
    assert used | released_warnings._PATTERNS.keys() <= set(DOCUMENTED)
    assert len(DOCUMENTED) == len(set(DOCUMENTED))


def test_a_warning_is_a_string_whose_code_reaches_the_json(plants):
    _, x, u = plants.run(sensor=0.05)
    log = sysid.Log(x, np.column_stack([u, np.ones(len(u))]))
    fit = sysid.identify(log)
    warning = fit.warnings[0]
    assert json.loads(json.dumps(warning)) == warning
    assert warning.code == pickle.loads(pickle.dumps(warning)).code == "constant_input"
    for fields_of in (fit_fields, validation_fields):
        fields = fields_of(fit, sysid.validate(fit, log))
        assert dict(zip(fields["warning_codes"], fields["warnings"], strict=True)) == {
            "constant_input": warning
        }


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("Some samples look like outliers: 'x1' (1, the first at row index 3).", "outliers"),
        ("Some samples are outliers, or glitches: 'x1' (1, the first at row index 3).", "outliers"),
        (
            "The residuals of 'x1' are not white, so the model misses something. The log supports "
            "a dead time: fit with delay={'u1': 3} (--delay u1=3).",
            "missing_delay",
        ),
        (
            "The model misses something, and its values may be far off. The log supports a direct "
            "term, as when an input acts in its own row",
            "missing_feedthrough",
        ),
        (
            "The residuals of 'x1' are not white: the model misses some dynamics",
            "unexplained_residuals",
        ),
        ("The log does not determine the effect of 'u1' on 'x1'.", "undetermined_entries"),
        ("The log does not determine 'k': values far from this one", "undetermined_parameter"),
        ("Mind this.", "other"),
    ],
)
def test_the_wording_of_earlier_releases_gives_the_code(text, code):
    assert released_warnings.code_of(text) == code
