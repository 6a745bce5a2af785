import os

import pytest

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


def test_a_new_fit_takes_the_extras_of_the_old_one_with_it(save, capsys):
    save("log.csv")
    save("fit.nc", "model.mat", "errors.png")
    assert {"model.mat", "errors.png"} < set(save("validation.csv"))
    assert "model.mat" in save("fit.nc", "model.mat")
    assert "Removed with the older fit: errors.png, validation.csv" in capsys.readouterr().out
    assert save("fit.nc") == ["fit.nc", "log.csv"]


@pytest.mark.parametrize("kind", ["own", "edited", "linked", "damaged record"])
def test_a_file_that_may_be_the_users_is_kept_and_named(save, tmp_path, capsys, kind):
    extra = tmp_path / "model.mat"
    save("fit.nc", *["model.mat"] * (kind != "own"))
    if kind == "linked":
        extra.symlink_to(extra.rename(tmp_path / "best.mat"))
    elif kind == "damaged record":
        (tmp_path / output._RECORD).write_text("[1")
    else:
        extra.write_text("mine")
    assert "model.mat" in save("fit.nc")
    assert "may be your own: model.mat" in capsys.readouterr().err


def test_an_input_is_not_removed(save, tmp_path):
    save("fit.nc", "validation.csv")
    with pytest.raises(InputError, match=r"the input .*validation\.csv"):
        output.check_folder(tmp_path, ["fit.nc"], [tmp_path / "validation.csv"])


def test_a_failed_write_removes_nothing(save, tmp_path):
    before = save("fit.nc", "model.mat")
    with pytest.raises(ZeroDivisionError):
        output.write_folder(tmp_path, {"fit.nc": lambda path: 1 / 0})
    assert sorted(os.listdir(tmp_path)) == before


def test_two_commands_do_not_mix_their_files(tmp_path, monkeypatch):
    monkeypatch.setattr(output, "_PATIENCE", 0)
    with pytest.raises(InputError, match="Another run is writing"):
        output.write_folder(tmp_path, {"fit.nc": lambda _: output.write_folder(tmp_path, {})})
