import os
from dataclasses import replace

import pytest

import sysid
from sysid import InputError
from sysid.cli import output


@pytest.fixture
def save(tmp_path):
    def save(*names):
        writers = dict.fromkeys(names, lambda path: path.write_text("written"))
        output.check_folder(tmp_path, names, [])
        output.deliver("", tmp_path, writers, as_json=False)
        return sorted(os.listdir(tmp_path))

    return save


def test_a_new_fit_deletes_nothing_and_names_what_is_not_its_own(save, capsys):
    save("log.csv")
    save("fit.nc", "model.mat", "errors.png")
    save("validation.csv")
    assert capsys.readouterr().err == ""
    found = save("fit.nc", "model.mat")
    assert found == ["errors.png", "fit.nc", "log.csv", "model.mat", "validation.csv"]
    assert "also holds errors.png, validation.csv, not from this fit" in capsys.readouterr().err


def test_a_fit_that_was_cut_short_replaces_any_but_a_finished_one(plants, tmp_path, capsys):
    _, x, u = plants.run(n=1, m=1, steps=20)
    finished = sysid.identify(sysid.Log(x, u))
    hurried = replace(finished, status=sysid.Status.NOT_CONVERGED)

    def deliver(fit):
        output.deliver("", tmp_path, {"fit.nc": fit.save}, as_json=True, cut_short=fit is hurried)
        return sysid.load(tmp_path / "fit.nc").status

    statuses = [deliver(fit) for fit in (hurried, hurried, finished)]
    assert statuses == ["not_converged", "not_converged", "exact"]
    assert os.listdir(tmp_path) == ["fit.nc"]
    assert deliver(hurried) == "exact"
    aside = tmp_path / "cut-short"
    assert sysid.load(aside / "fit.nc").status == "not_converged"
    assert f"cut short, so it is in {aside}" in capsys.readouterr().err
    with pytest.raises(InputError, match="would overwrite the input"):
        output.check_folder(tmp_path, ["fit.nc"], [aside / "fit.nc"])


def test_a_failed_write_removes_nothing(save, tmp_path):
    before = save("fit.nc", "model.mat")
    with pytest.raises(ZeroDivisionError):
        output.write_folder(tmp_path, {"fit.nc": lambda path: 1 / 0})
    assert sorted(os.listdir(tmp_path)) == before


def test_two_commands_do_not_mix_their_files(tmp_path, monkeypatch):
    monkeypatch.setattr(output, "_PATIENCE", 0)
    with pytest.raises(InputError, match="Another run is writing"):
        output.write_folder(tmp_path, {"fit.nc": lambda _: output.write_folder(tmp_path, {})})
