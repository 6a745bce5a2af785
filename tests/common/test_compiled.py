import errno
import io
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numba
import pytest
from numba.core import caching

from sysid.common.compiled import NOTICE, compiled


@pytest.mark.slow
def test_after_the_compile_command_no_fit_compiles(tmp_path):
    script = """
import numpy as np, sysid
from experiments.benchmark import in_use, loops, nonlinear_plants
plant = nonlinear_plants.PLANTS["pendulum, speed hidden"]
tank = sysid.read_log("docs/tank.csv", states=["jacket", "broth"], inputs=["heater"])
late = sysid.Equations("jacket' = b*heater(t - L) - a*jacket; broth' = c*(jacket - broth)")
for log, options in [
    (tank, {"auto": True}),
    (tank, {"structure": late}),
    (tank, {"hidden": 2, "direct": True}),
    (sysid.lqr_case(n=3, m=2, steps=201, process_noise=0.01).log, {"drift": True}),
    (sysid.lqr_case(n=3, m=2, steps=201).log, {"refine": False}),
    (loops.loop_case(0, rows=600, integral=0.1).log, {"feedback": True}),
    (in_use.network(0, 12, 20)[0], {"sparse": True}),
    (in_use.house_with_outages(0), {"structure": in_use.HOUSE}),
    (in_use.at_random_times(0), {}),
    (plant.logged(0)[0], {"structure": plant.equations()}),
]:
    fit = sysid.identify(log, **options)
    str(fit), sysid.validate(fit, log), fit.simulate(log), fit.forecast(log.inputs[:2])
    observer = fit.observer()
    observer.update(log.states[0], log.inputs[0])
    observer.forecast(log.inputs[:2])
sysid.identify(sysid.lqr_case(n=24, m=21, steps=1201).log)
"""
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "check": True, "text": True}
    ahead = subprocess.run(
        [Path(sys.executable).with_name("sysid"), "compile"], capture_output=True, **options
    )
    assert ahead.stderr == "Compiling the inner loops.\n"
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, **options).stderr == ""
    )


def test_a_fit_runs_as_plain_python():
    script = (
        "import sysid; case = sysid.lqr_case(n=1, m=1, steps=21, every=2, sensor_noise=1e-3)\n"
        "assert sysid.model_error(sysid.identify(case.log, auto=False).model, case.truth) < 0.1"
    )
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    ran = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert (ran.returncode, ran.stderr) == (0, b"")


def double(x):
    return 2 * x


@pytest.fixture
def compiles(tmp_path, monkeypatch):
    """Runs `double` as a new process would, and says whether it had to be compiled."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def run(half=21):
        function = compiled(double)
        assert function(half) == 42
        return not function.stats.cache_hits

    return run


@pytest.mark.parametrize(
    ("files", "damage"),
    [
        ("*.nbi", lambda content: b""),
        ("*.nbi", lambda content: content[:-40]),
        ("*.nbc", lambda content: b"not a pickle"),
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


def test_a_read_only_cache_is_read_and_what_it_lacks_is_kept_elsewhere(
    compiles, tmp_path, monkeypatch
):
    def probe(dir):
        if not Path(dir).is_relative_to(home):
            raise OSError(errno.EROFS, "Read-only file system")
        return io.BytesIO()

    home = tmp_path / "home"
    assert compiles()
    # Permissions would not stop an administrator, so numba's own test is made to fail.
    monkeypatch.setattr(caching, "tempfile", SimpleNamespace(TemporaryFile=probe))
    monkeypatch.setattr(caching, "AppDirs", lambda **_: SimpleNamespace(user_cache_dir=str(home)))
    assert [compiles(), compiles(21.0), compiles(21.0), compiles()] == [False, True, False, False]
    assert len(list(home.rglob("*.nbc"))) == 1


CALLEE = """from sysid.common.compiled import compiled
STEP = {step}
@compiled
def inner(x):
    return {factor} * x
"""
BY_NAME = """from loops.callee import STEP, inner
from sysid.common.compiled import compiled
@compiled
def outer(x):
    return inner(x) + STEP
"""
BY_MODULE = """from loops import callee
from sysid.common.compiled import compiled
@compiled
def outer(x):
    return callee.inner(x) + callee.STEP
"""


def test_compiling_is_announced_and_paid_once_and_no_edit_elsewhere_is_missed(tmp_path):
    package = tmp_path / "loops"
    package.mkdir()
    (package / "by_name.py").write_text(BY_NAME)
    (package / "by_module.py").write_text(BY_MODULE)
    script = "from loops import by_name, by_module; print(by_name.outer(10), by_module.outer(10))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def run(factor, step):
        (package / "callee.py").write_text(CALLEE.format(factor=factor, step=step))
        command = [sys.executable, "-B", "-c", script]
        ran = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        return ran.stdout.strip(), ran.stderr.strip()

    assert [run(2, 1), run(2, 1)] == [("21 21", NOTICE), ("21 21", "")]
    assert [run(3, 1), run(3, 2)] == [("31 31", NOTICE), ("32 32", NOTICE)]
