"""`auto=True`, and the default where the model structure is wrong."""

import numpy as np
import pytest

import sysid
from experiments.benchmark import plants as standard
from experiments.benchmark.field import field_case, glitched


@pytest.mark.parametrize("effect", [None, "direct", "delay", "baselines", "drift"])
def test_it_adds_the_effect_that_is_there_and_nothing_else(effect):
    case = field_case(effect, 1, rows=600)
    fit = sysid.identify(case.logs, auto=True, progress=False)
    chosen = {
        name: getattr(fit.settings, name)
        for name in ("hidden", "direct", "delay", "baselines", "drift")
    }
    assert {name: value for name, value in chosen.items() if value} == case.options
    assert fit.choice.flags in [trial.flags for trial in fit.choice.tried]


def test_it_keeps_what_is_given_and_survives_an_outlier(tmp_path):
    log = glitched(field_case("direct", 0, rows=400).logs[0], 0.01, 1000, seed=0)[0]
    sysid.identify(log, auto=True, hidden=0, delay=0, noise="both").save(tmp_path / "fit.nc")
    fit = sysid.load(tmp_path / "fit.nc")
    tried = {trial.flags: trial.held_out_fit for trial in fit.choice.tried}
    assert fit.choice.flags == "--direct"
    assert {flag for flags in tried for flag in flags.split()} <= {"--direct", "--drift"}
    assert tried["--direct"] > 85
    assert "To repeat it: --no-auto --direct" in repr(fit)
    assert "The log asks for feedthrough." in repr(fit)[:300]


def test_it_finds_the_smallest_exact_structure(plants):
    truth, x, u = plants.run(2, 1, 200)
    fit = sysid.identify(sysid.Log(x[:, :1], u), auto=True, progress=False)
    assert (fit.status, fit.choice.flags) == ("exact", "--hidden 1")
    np.testing.assert_allclose(fit.model.poles, truth.poles, atol=1e-7)


def test_output_error_wins_where_it_simulates_better_and_says_so():
    u = np.random.default_rng(0).choice([-1.0, 1.0], (60, 1)).repeat(10, axis=0)
    y = sysid.Model([[0.95]], [[0.05]], D=[[0.5]]).outputs(u, [0])
    log = sysid.Log(y + 0.02 * np.random.default_rng(1).standard_normal(y.shape), u)
    fit, process_only = (
        sysid.identify(log, auto=False),
        sysid.identify(log, noise="process", auto=False),
    )
    assert (fit.noise, fit.settings.noise, fit.model.D.any()) == ("measurement", "both", False)
    assert "output_error_taken" in [warning.code for warning in fit.warnings]
    assert (
        sysid.validate(fit, log).simulation_fit
        > sysid.validate(process_only, log).simulation_fit + 10
    )


@pytest.mark.usefixtures("shared_data")
@pytest.mark.parametrize(("name", "least"), [("wall", 70), ("ball and beam", 85)])
def test_the_default_does_not_collapse_on_a_real_plant(name, least):
    train, test, order = standard.split(name, 1.0)
    assert standard.score(sysid.identify(train, hidden=order - 1).model, test) > least


def test_it_does_not_take_an_unstable_plants_controller_for_feedthrough():
    case = sysid.lqr_case(n=3, m=2, steps=301, every=2, sensor_noise=0.01, process_noise=0.01)
    assert sysid.identify(case.log, auto=True, progress=False).choice.flags == ""


def test_each_candidate_is_logged_with_its_score_and_why_it_lost(caplog):
    with caplog.at_level("INFO", "sysid"):
        fit = sysid.identify(field_case("direct", 0, rows=400).logs, auto=True, progress=False)
    for trial in fit.choice.tried:
        name = trial.flags or "the plain model"
        assert any(line.startswith(f"{name}: ") for line in caplog.messages)
    assert any(line.startswith("--direct: scores ") for line in caplog.messages)
    assert any("loses to --direct: its BIC must be below" in line for line in caplog.messages)
