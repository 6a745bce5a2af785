"""A heated tank with a dead time, rare lab samples and glitches: python -m experiments.guide"""

from pathlib import Path

import numpy as np
import pandas as pd

import sysid
from sysid.views.style import save_figure

ROOT = Path(__file__).parents[2]
ROWS = 720


def tank_log():
    rng = np.random.default_rng(0)
    tank = sysid.Model([[0.93, 0.04], [0.06, 0.92]], [[0.06], [0.0]], [0.6, 0.4], delay=7)
    heater = rng.choice([0.0, 10.0, 20.0], (ROWS // 24, 1)).repeat(24, axis=0)
    stirred = sysid.Model(tank.A, np.eye(2)).simulate(0.03 * rng.standard_normal((ROWS, 2)), [0, 0])
    y = tank.simulate(heater, [50, 42]) + stirred + 0.15 * rng.standard_normal((ROWS, 2))
    y[rng.random(ROWS) > 0.4, 0] = y[np.arange(ROWS) % 10 > 0, 1] = np.nan
    y[[140, 455, 456], 0] = 0.0, 85.0, 85.0
    time = pd.date_range("2025-03-14 06:00", periods=ROWS, freq="min")
    return pd.DataFrame({"time": time, "heater": heater[:, 0], "jacket": y[:, 0], "broth": y[:, 1]})


if __name__ == "__main__":
    path = ROOT / "docs" / "tank.csv"
    tank_log().round({"jacket": 2, "broth": 2}).to_csv(path, index=False)
    log = sysid.read_log(path, states=["jacket", "broth"], inputs=["heater"], time="time")
    check = sysid.validate(sysid.identify(log, auto=True), log)
    save_figure(sysid.plot_samples(check), ROOT / "figures" / "guide" / "tank.png")
