"""Nonlinear equations and dead times, with no guess."""

import time
from contextlib import suppress
from itertools import product

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.signal import lfilter

import sysid
from experiments.benchmark import real_logs
from experiments.benchmark.nonlinear_plants import PLANTS

SEEDS, PEER_SEEDS, PEER_STARTS = 20, 2, 20

# The text, and the least sum of squares.
LEAST_SQUARES = {
    "gasoil": ("y1' = -(k1 + k3)*y1²; y2' = k1*y1² - k2*y2; y1(0) = 1; y2(0) = 0", 0.0052366),
    "pinene": (
        """y1' = -(k1 + k2)*y1; y2' = k1*y1; y3' = k2*y1 - (k3 + k4)*y3 + k5*y5
           y4' = k3*y3; y5' = k4*y3 - k5*y5
           y1(0) = 100; y2(0) = 0; y3(0) = 0; y4(0) = 0; y5(0) = 0""",
        19.8722,
    ),
    "lynx-hare": ("hare' = a*hare - b*hare*lynx; lynx' = d*hare*lynx - c*lynx", 594.74),
    "theophylline": ("g' = -ka*g; conc' = ka*g/V - ke*conc; g(0) = Dose; conc(0) = 0", 4.28601),
}
TANKS = {
    "square roots": "a' = k4*pump - k1*sqrt(a); b' = k2*sqrt(a) - k3*sqrt(b); level = b + c",
    "overflow": """a' = k4*pump - k1*sqrt(a) - k5*spill; b' = k2*sqrt(a) - k3*sqrt(b) + k6*spill
                   spill = max(a - 10, 0); level = min(b + c, 10)""",
}
# Wood and Berry's column (Chem. Eng. Sci. 28, 1973): gain, time constant and dead time in minutes.
COLUMN = np.array(
    [
        [(12.8, 16.7, 1), (-18.9, 21, 3), (3.8, 14.9, 8.1)],
        [(6.6, 10.9, 7), (-19.4, 14.4, 3), (4.9, 13.2, 3.4)],
    ]
)
EVERY_PAIR = tuple(product(range(2), range(3)))


def least_squares_fit(data, name):
    table, (text, least) = pd.read_csv(data / "nonlinear" / f"{name}.csv"), LEAST_SQUARES[name]
    if name == "theophylline":
        own = table[table.Subject == "A"]
        log = sysid.Log(own[["conc"]], own[["Dose"]], times=own.Time)
    else:
        table = table.set_index(table.columns[0])
        table = table.reindex([0, *table.index]) if name == "pinene" else table
        log = sysid.Log(table, times=table.index)
    fit = sysid.identify(
        log, structure=sysid.Equations(text), noise="measurement", sensor_noise="equal"
    )
    return fit, np.nansum((fit.simulate(log) - log.states) ** 2), least


def tanks_error(data, form=None, **options):
    """The RMS error of a free simulation of the test, and the fit."""
    train, test = (
        sysid.read_log(data / "nonlinear" / f"tanks-{part}.csv", states=["level"], inputs=["pump"])
        for part in ("train", "test")
    )
    fit = sysid.identify(train, structure=form and sysid.Equations(TANKS[form]), **options)
    return np.sqrt(np.mean((sysid.validate(fit, test).simulated - test.states) ** 2)), fit


def drive_fit(data):
    log = sysid.read_log(data / "nonlinear" / "emps.csv", states=["position"], inputs=["force"])
    text = "position' = v; M*v' = force - Fv*v - Fc*sign(v) - offset"
    return sysid.identify(log, structure=sysid.Equations(text))


def column(seed, rows=600, pairs=EVERY_PAIR):
    """Half of the cells, from steps of a tenth of a row; and the true parameters."""
    rng, inputs = np.random.default_rng(seed), 1 + max(j for _, j in pairs)
    u, y, truth = rng.normal(size=(rows, inputs)).repeat(15, axis=0)[:rows], np.zeros((rows, 2)), {}
    for i, j in pairs:
        gain, tau, dead = COLUMN[i, j]
        late, pole = np.append(np.zeros(round(10 * dead)), u[:, j].repeat(10)), np.exp(-0.1 / tau)
        y[:, i] += lfilter([0, gain * (1 - pole)], [1, -pole], late)[: 10 * rows : 10]
        truth |= {f"K{i}{j}": gain, f"tau{i}{j}": tau, f"L{i}{j}": dead}
    y = np.where(rng.random(y.shape) < 0.5, y + 0.3 * rng.normal(size=y.shape), np.nan)
    return sysid.Log(y, u), truth


def column_text(pairs=EVERY_PAIR):
    lines = [f"tau{i}{j}*z{i}{j}' = K{i}{j}*u{j + 1}(t - L{i}{j}) - z{i}{j}" for i, j in pairs]
    sums = [" + ".join(f"z{i}{j}" for i, j in pairs if i == sensor) for sensor in range(2)]
    return "\n".join([*lines, f"x1 = {sums[0]}", f"x2 = {sums[1]}"])


def _timed(function, *arguments, **options):
    begin = time.process_time()
    return function(*arguments, **options), time.process_time() - begin


def _covered(fit, truth):
    found = fit.parameters.loc[list(truth)]
    return ((found.low <= list(truth.values())) & (found.high >= list(truth.values()))).tolist()


def measured():
    data = real_logs.folder().parent
    least_squares_fit(data, "gasoil")  # which compiles
    for name in LEAST_SQUARES:
        (fit, squares, least), seconds = _timed(least_squares_fit, data, name)
        found = f"sum of squares {squares:.6g}, for {least}"
        yield {"log": name, "found": found, "status": str(fit.status), "seconds": seconds}
    for form, options in (
        *product(TANKS, [{"noise": "measurement"}, {}]),
        (None, {"hidden": 1}),
        (None, {"hidden": 1, "robust": False}),
    ):
        (error, fit), seconds = _timed(tanks_error, data, form, **options)
        name, found = f"tanks, {form or 'linear'}, {options or 'default'}", f"RMSE {error:.3f}"
        yield {"log": name, "found": found, "status": str(fit.status), "seconds": seconds}
    fit, seconds = _timed(drive_fit, data)
    found = ", ".join(f"{name} {value:.4g}" for name, value in fit.parameters.value.items())
    yield {"log": "EMPS", "found": found, "status": str(fit.status), "seconds": seconds}


def simulated():
    """The optimum is that of a start at the truth, to within a nat."""
    for name, plant in PLANTS.items():
        found, converged, covered, times = 0, 0, [], []
        for seed in range(SEEDS):
            log = plant.logged(seed)[0]
            fit, seconds = _timed(sysid.identify, log, structure=plant.equations())
            away = (fit.parameters.value - pd.Series(plant.truth)).abs() / fit.parameters.stderr
            if not (near := bool((away < 3).all() and np.isfinite(fit.parameters.stderr).all())):
                best = sysid.identify(log, structure=plant.equations(guess=plant.truth))
                near = fit.log_likelihood > best.log_likelihood - 1
            found, converged = found + near, converged + fit.status.success
            covered, times = covered + _covered(fit, plant.truth), [*times, seconds]
        yield {
            "plant": name,
            f"optimum, of {SEEDS}": int(found),
            "converged": int(converged),
            "coverage": np.mean(covered),
            "seconds": np.median(times),
        }


def dead_times():
    covered, times, seeds = [], [], 10
    for seed in range(seeds):
        log, truth = column(seed)
        fit, seconds = _timed(sysid.identify, log, structure=sysid.Equations(column_text()))
        covered, times = [*covered, _covered(fit, truth)], [*times, seconds]
    shares = np.reshape(covered, (-1, 3)).mean(axis=0)
    yield dict(zip(["gains", "time constants", "dead times"], shares, strict=True)) | {
        "seeds": seeds,
        "seconds": np.median(times),
    }


class _OutOfTimeError(Exception):
    pass


def _shot(plant, log, states, rng, seconds):
    """SciPy's least sum of squares from one start, over that at the truth. It is told each sign,
    the true first state to start from, and each size to within a factor of 10."""
    truth = np.array([*plant.truth.values()])
    seen = log.states == log.states
    count = len(plant.truth)
    spread, deadline, least = np.nanstd(log.states, axis=0), time.process_time() + seconds, [np.inf]

    def rates(x, u, *values):
        if time.process_time() > deadline:
            raise _OutOfTimeError
        return plant.rates(x, u, *values)

    def misses(point):
        path = guarded.path(truth * np.exp(point[:count]), point[count:], log.inputs, rtol=1e-6)
        found = ((path[:, : plant.measured] - log.states) / spread)[seen]
        found = np.clip(np.nan_to_num(found, nan=1e3), -1e3, 1e3)
        least[0] = min(least[0], found @ found)
        return found

    guarded = type(plant)(**vars(plant) | {"rates": rates})
    start = np.append(np.log(10) * rng.uniform(-1, 1, count), states[0])
    with suppress(_OutOfTimeError, ValueError, TypeError):
        least_squares(misses, start, diff_step=1e-4, x_scale="jac", max_nfev=60)
    return least[0] / np.sum(((states[:, : plant.measured] - log.states) / spread)[seen] ** 2)


def against_scipy():
    """A start may take 3 s, and the peer stops at the first that reaches the optimum."""
    for name, plant in PLANTS.items():
        row = dict.fromkeys(["sysid", "sysid seconds", "SciPy", "SciPy seconds", "SciPy starts"], 0)
        for seed in range(PEER_SEEDS):
            (log, states), rng = plant.logged(seed), np.random.default_rng(seed)
            fit, seconds = _timed(sysid.identify, log, structure=plant.equations())
            away = (fit.parameters.value - pd.Series(plant.truth)).abs() / fit.parameters.stderr
            row["sysid"] += int((away < 4).all() and np.isfinite(fit.parameters.stderr).all())
            row["sysid seconds"] += seconds / PEER_SEEDS
            for _ in range(PEER_STARTS):
                with np.errstate(all="ignore"):
                    ratio, seconds = _timed(_shot, plant, log, states, rng, 3)
                row["SciPy seconds"] += seconds / PEER_SEEDS
                row["SciPy starts"] += 1 / PEER_SEEDS
                if ratio < 1.05:
                    row["SciPy"] += 1
                    break
        yield {"plant": name, **row}
