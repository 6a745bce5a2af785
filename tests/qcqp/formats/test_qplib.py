import json

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from sysid import InputError, qcqp
from sysid.cli.main import main
from sysid.qcqp import read_qplib, solve


@pytest.fixture(scope="module")
def write(tmp_path_factory, qplib_text):
    """Writes the example with some lines, numbered from 1, replaced."""
    path = tmp_path_factory.mktemp("qplib") / "example.qplib"

    def write(changes=(), *, keep=None):
        lines = dict(enumerate(qplib_text.splitlines()[:keep], start=1)) | dict(changes)
        path.write_text("\n".join(lines.values()) + "\n", encoding="utf-8")
        return path

    return write


def test_every_record(write):
    problem = read_qplib(write())
    assert (problem.name, problem.maximise, problem.shape) == ("EXAMPLE", True, (3,))
    assert problem.objective([2, 3, 4]) == 6 + 8 + 4 + 7
    # The equality, the ball, both sides of the range, and the binary.
    assert problem.constraints([2, 3, 4]).tolist() == [-1, 11, -5.5, 3, 12]
    assert problem.upper.tolist() == [np.inf, np.inf, 1]
    assert problem._start.ravel().tolist() == [0.25] * 3


@pytest.mark.parametrize(
    ("text", "value", "violation"),
    [
        ("LCN minimize 2  1 0 5  inf  -inf 0 inf 0  0 0 0 0 0", 7, 0),
        ("LBN maximize 2  1 0 5  inf  0 0 0 0 0", 7, 0.75),
        ("LIB minimize 2  1 0 5  inf  0 0 1.5 0  0 0 0 0 0 0", 7, 0.75),
        ("LGB minimize 2  1 0 5  9  -9 0 9 0  2 0  0 0 0 0 0", 7, 0.75),
    ],
)
def test_records_that_a_type_leaves_out(tmp_path, text, value, violation):
    (tmp_path / "p").write_bytes(b"\xef\xbb\xbf" + "\r\n".join(["name", *text.split()]).encode())
    problem = read_qplib(tmp_path / "p")
    assert (problem.objective([0.5, 1.5]), problem.violation([0.5, 1.5])) == (value, violation)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({3: "QXQ"}, "line 3: expected a type code"),
        ({4: "best"}, "line 4: expected minimize"),
        ({5: "0"}, "line 5: .* at least 1"),
        ({5: "99999999999"}, "line 5: .* too many"),
        ({6: "-1"}, "line 6: expected a whole number"),
        ({8: "99999999999"}, "line 8: .* cut short"),
        ({9: "4 1 2.0"}, "line 9: index 4 .* outside 1 to 3"),
        ({9: "0 1 2.0"}, "line 9: index 0"),
        ({9: "2 1"}, "line 9: expected 3 fields"),
        ({9: "2 1 nan"}, "line 9: expected a finite number"),
        ({9: "2 1 1e999"}, "line 9: expected a finite number"),
        ({9: "2 1 1,5"}, "line 9: expected a finite number"),
        ({23: "0"}, "line 23: .* positive"),
        ({27: "2 0.5"}, "line 27: .* already given on line 26"),
        ({31: "3 0.25"}, "line 31: constraint 3 has the limits"),
        ({37: "3 5"}, "line 40: variable 3 is a general integer"),
        ({40: "3 7"}, "line 40: a variable's type"),
        ({51: "3 extra"}, "line 51: there is more"),
    ],
)
def test_a_malformed_file_names_its_line(write, changes, complaint):
    with pytest.raises(InputError, match=complaint):
        read_qplib(write(changes))


def test_every_truncation_is_refused(write, qplib_text):
    for keep in range(1, len(qplib_text.splitlines())):
        with pytest.raises(InputError, match=rf"line {keep}\b"):
            read_qplib(write(keep=keep))


@given(st.integers(1, 50), st.text("0123 -.e#ninfQ²", max_size=8))
def test_any_damaged_line_is_read_or_located(write, line, text):
    try:
        outcome = read_qplib(write({line: text})).shape
    except InputError as error:
        outcome = ", line " in str(error)
    assert outcome is True or outcome[0] >= 3


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match=r"absent\.qplib"):
        read_qplib(tmp_path / "absent.qplib")


@pytest.mark.parametrize(
    "stem",
    [
        "qplib/QPLIB_0018",
        "qplib/QPLIB_1507",
        *(f"qplib-other/QPLIB_{n}" for n in ("0031", 3814, 3852)),
    ],
)
def test_published_solutions(shared_data, stem):
    problem = read_qplib(shared_data / f"{stem}.qplib")
    values = dict(map(str.split, (shared_data / f"{stem}.sol").read_text().splitlines()))
    objective, x = float(values.pop("objvar")), np.zeros(problem.shape)
    for name, value in values.items():
        x[int(name[1:]) - 2] = float(value)
    assert problem.objective(x) == pytest.approx(objective, rel=1e-8)
    assert problem.violation(x) < 1e-6


def run(*arguments):
    return CliRunner().invoke(main, ["qcqp", *map(str, arguments), "--starts", "8"])


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_the_command_solves_a_file(write):
    outcome = run(write(), "--json")
    found = strict(outcome.stdout)
    assert (outcome.exit_code, found["status"], found["sense"]) == (0, "optimal", "maximise")
    assert [found["objective"], found["bound"], *found["Y"]] == pytest.approx(
        [9.5, 9.5, 1, 1, 1], 1e-5
    )
    assert "objective  9.5" in run(write()).stdout


@pytest.mark.parametrize(
    ("changes", "status"),
    [({28: "-1"}, "infeasible"), ({28: "1e20", 31: "3 1e20"}, "unbounded")],
)
def test_the_command_fails_without_a_trustworthy_result(write, changes, status):
    outcome = run(write(changes), "--json")
    found = strict(outcome.stdout)
    assert (outcome.exit_code, found["status"], found["bound"]) == (1, status, None)
    assert status in run(write(changes)).stdout


def test_the_command_refuses_bad_input(write):
    for outcome, cause in ((run(write(keep=20)), "line 18"), (run(write(), "--seed", -1), "seed")):
        assert (outcome.exit_code, outcome.stdout) == (2, "")
        assert cause in outcome.stderr


def test_a_name_that_the_console_lacks_is_spelled_out(write):
    outcome = CliRunner(charset="cp1252").invoke(main, ["qcqp", str(write({2: "ΔT"}))])
    assert outcome.exit_code == 0
    assert r"\u0394T: maximise" in outcome.stdout


def test_a_solvers_messages_stay_out_of_the_json(write, monkeypatch):
    monkeypatch.setattr(qcqp, "solve", lambda *a, **k: print("Failure") or solve(*a, **k))
    found = strict(run(write(), "--json").stdout)
    assert len(found["bound_multipliers"]) == 3
    assert min(found["multipliers"][1:-1]) >= 0
