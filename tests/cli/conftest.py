import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import sysid
from sysid.cli.main import main
from sysid.common.compiled import NOTICE


def _refuse(token):
    raise AssertionError(f"{token} is not JSON")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run `sysid` in an empty folder, and return what it printed: parsed, if that is JSON."""
    monkeypatch.chdir(tmp_path)

    def run(line, *words, code=0):
        result = CliRunner().invoke(main, [*line.split(), *words], catch_exceptions=False)
        assert result.exit_code == code, result.output
        # Whichever test first needs the compiled loops gets the notice.
        aside = result.stderr.replace(NOTICE + "\n", "")
        assert (result.stdout if code == 2 else aside) == ""
        if code == 2:
            return result.stderr
        if "--json" in line:
            return json.loads(result.stdout, parse_constant=_refuse)
        return result.stdout

    return run


@pytest.fixture
def plant():
    return sysid.Model([[0.9, 0.0], [0.2, 0.7]], [[0.5], [0.1]], [1.0, -2.0])


@pytest.fixture
def table(plant):
    """A log of the plant at dt = 0.5, with one row in three unmeasured."""

    def table(noise=0.0, seed=0, steps=150):
        rng = np.random.default_rng(seed)
        u = rng.normal(size=(steps, 1))
        x = plant.simulate(u, [8.0, 1.0]) + noise * rng.normal(size=(steps, 2))
        x[2::3] = np.nan
        columns = {"time": 0.5 * np.arange(steps), "T1": x[:, 0], "T2": x[:, 1], "Q": u[:, 0]}
        return pd.DataFrame(columns)

    return table
