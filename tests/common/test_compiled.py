import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from sysid.common.compiled import NOTICE, compiled

USE_A_LOOP = (
    "import numpy; from sysid.common import symmetric; symmetric.mirror_upper(numpy.eye(2))"
)


def test_compilation_is_announced_and_paid_once(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", USE_A_LOOP]
    first, second = (
        subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        for _ in range(2)
    )
    assert (first.stdout, first.stderr.strip(), second.stderr) == ("", NOTICE, "")


@pytest.mark.slow
def test_after_the_compile_command_no_fit_compiles(tmp_path):
    script = """
import numpy as np, sysid
from experiments.benchmark import in_use, nonlinear_plants
plant = nonlinear_plants.PLANTS["pendulum, speed hidden"]
tank = sysid.read_log("docs/tank.csv", states=["jacket", "broth"], inputs=["heater"])
for log, options in [
    (tank, {"auto": True}),
    (sysid.lqr_case(n=3, m=2, steps=201, process_noise=0.01).log, {"drift": True}),
    (in_use.network(0, 12, 20)[0], {"sparse": True}),
    (in_use.house_with_outages(0), {"structure": in_use.HOUSE}),
    (in_use.at_random_times(0), {}),
    (plant.logged(0)[0], {"structure": plant.equations()}),
]:
    fit = sysid.identify(log, **options)
    str(fit), sysid.validate(fit, log), fit.simulate(log), fit.observer().forecast(log.inputs[:2])
"""
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "check": True, "text": True}
    ahead = subprocess.run(
        [Path(sys.executable).with_name("sysid"), "compile"], capture_output=True, **options
    )
    assert ahead.stderr == "Compiling the inner loops.\n"
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, **options).stderr == ""
    )


def double(x):
    return 2 * x


@pytest.fixture
def compiles(tmp_path, monkeypatch):
    """Runs `double` as a new process would, and says whether it had to be compiled."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def run():
        function = compiled(double)
        assert function(21) == 42
        return not function.stats.cache_hits

    return run


def overwritten_code(content):
    """Still a valid pickle."""
    return content[:600] + bytes(200) + content[800:]


@pytest.mark.parametrize(
    ("files", "damage"),
    [
        ("*.nbi", lambda content: b""),
        ("*.nbi", lambda content: content[:-40]),
        ("*.nbc", lambda content: b"not a pickle"),
        ("*.nbc", overwritten_code),
    ],
)
def test_a_damaged_cache_costs_one_compilation(compiles, tmp_path, files, damage):
    assert [compiles(), compiles()] == [True, False]
    (path,) = tmp_path.rglob(files)
    path.write_bytes(damage(path.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])
def test_a_cache_that_cannot_be_written_costs_a_compilation_each_time(compiles, tmp_path, files):
    compiles()
    (path,) = tmp_path.rglob(files)
    path.unlink()
    path.mkdir()  # which stops even the administrator
    assert [compiles(), compiles()] == [True, True]


CALLEE = """from sysid.common.compiled import compiled
STEP = {step}
@compiled
def inner(x):
    return {factor} * x
"""
CALLER = """from callee import STEP, inner
from sysid.common.compiled import compiled
@compiled
def outer(x):
    return inner(x) + STEP
print(outer(10), bool(outer.stats.cache_hits))
"""


def test_an_edit_to_a_callee_or_a_constant_in_another_file_is_never_missed(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "caller.py").write_text(CALLER)

    def run(factor, step):
        (tmp_path / "callee.py").write_text(CALLEE.format(factor=factor, step=step))
        command = [sys.executable, "-B", "caller.py"]
        return subprocess.check_output(command, cwd=tmp_path, text=True).strip()

    found = [run(2, 1), run(2, 1), run(3, 1), run(3, 2)]
    assert found == ["21 False", "21 True", "31 False", "32 False"]
    assert len(list(tmp_path.rglob("*.nbi"))) == 2
