"""Small plants under the controllers that people run, and open-loop inputs that resemble them."""

import numpy as np
from scipy.signal import lfilter

import sysid
from experiments.benchmark.field import random_plant

# The keywords of `loop_case`. Those from "relay" on need a stand-in.
CONTROLLERS = {
    "P": {},
    "PI": {"integral": 0.12},
    "PI, logged set point": {"integral": 0.12, "set_point": "logged"},
    "PI, set point not logged": {"integral": 0.12, "set_point": "hidden"},
    "P with feed-forward": {"load": True},
    "PI that saturates": {"integral": 0.12, "limit": 0.5},
    "PI with dead time": {"gain": 0.6, "integral": 0.04, "delay": 3},
    "PID": {"integral": 0.12, "derivative": 0.6},
    "PI with manual spells": {"integral": 0.12, "manual": "held"},
    "relay": {"relay": True, "dither": 0},
    "PI with restless manual spells": {"integral": 0.12, "manual": "restless"},
}
OPEN_INPUTS = ("white", "slow", "seasonal", "correlated", "steps", "weather")


def loop_case(
    seed,
    *,
    rows=2000,
    kept=0.3,
    gain=1.5,
    integral=0.0,
    derivative=0.0,
    dither=0.2,
    set_point=None,
    load=False,
    limit=np.inf,
    delay=0,
    manual=None,
    relay=False,
):
    """A lag under a controller that reads its noisy sensor at every row; the log keeps some.
    The first input is the controller's, and a logged set point or a load follows."""
    rng = np.random.default_rng(seed)
    pole, effect = rng.uniform(0.75, 0.92), rng.uniform(0.2, 0.35)
    wanted = rng.uniform(-1, 1, rows // 100 + 1).repeat(100) * bool(set_point)
    outside = lfilter([0.3], [1, -0.9], rng.standard_normal(rows)) * load
    by_hand = (np.arange(rows) // 150 % 4 == 2) & bool(manual)
    x, y, u = np.zeros((3, rows + 1))
    total = last = 0.0
    for t in range(rows):
        y[t] = x[t] + 0.04 * rng.standard_normal()
        error = wanted[t] - y[t]
        law = gain * error + integral * (total + error) + derivative * (error - last)
        asked = law - 0.8 * outside[t] + dither * rng.standard_normal()
        if relay:
            asked = np.sign(error) if abs(error) > 0.2 else u[t - 1] or 1.0
        if by_hand[t]:
            asked = u[t - 1] if manual == "held" else 0.4 * rng.standard_normal()
        u[t], last = np.clip(asked, -limit, limit), error
        total += error * (u[t] == asked and not by_hand[t])  # against wind-up
        acting = u[t - delay] if t >= delay else 0.0
        x[t + 1] = pole * x[t] + effect * (acting + outside[t]) + 0.1 * rng.standard_normal()
    others = [wanted[:rows]] * (set_point == "logged") + [outside] * load
    B = [effect, *[0.0] * (set_point == "logged"), *[effect] * load]
    samples = np.where(rng.random(rows) < kept, y[:rows], np.nan)
    log = sysid.Log(samples[:, None], np.column_stack([u[:rows], *others]))
    truth = sysid.Model([[pole]], [B], delay=np.eye(len(B))[0] * delay)
    return sysid.Case(log, truth, x[:rows, None], np.c_[np.eye(len(B))[0] * -gain])


def open_case(kind, seed, rows=800):
    """One to three states under two inputs that owe nothing to them, with a third of the cells."""
    rng, n = np.random.default_rng(seed), 1 + seed % 3
    white = rng.standard_normal((rows, 2))
    days = 2 * np.pi * np.arange(rows)[:, None] / rng.uniform(20, 200, 2)
    u = {
        "white": white,
        "slow": lfilter([1], np.poly([0.97, 0.8]), white, axis=0),
        "seasonal": np.sin(days) + 0.3 * np.sin(3 * days) + 0.05 * white,
        "correlated": lfilter([1], [1, -0.8], white @ [[1, 0.9], [0, 0.4]], axis=0),
        "steps": white[: rows // 8].repeat(8, axis=0),
        "weather": np.maximum(np.sin(days) + lfilter([0.2], [1, -0.9], white, axis=0), [0, -9]),
    }[kind]
    truth, u = sysid.Model(*random_plant(rng, n, 2)), u / u.std(axis=0)
    pushes = u @ truth.B.T + 0.1 * rng.standard_normal((rows, n))
    x = sysid.Model(truth.A, np.eye(n)).simulate(pushes, np.zeros(n))
    samples = np.where(rng.random(x.shape) < 1 / 3, x + 0.05 * rng.standard_normal(x.shape), np.nan)
    return sysid.Case(sysid.Log(samples, u), truth, x)
