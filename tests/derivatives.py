"""What the tests of derivatives share."""

import numpy as np
from scipy.optimize import approx_fprime

import sysid


def slope(function, point):
    return (approx_fprime(point, function, 1e-6) + approx_fprime(point, function, -1e-6)) / 2


def gappy_runs(rng, sensors):
    runs = []
    for steps in (9, 6):
        x = rng.standard_normal((steps, sensors))
        x[1:-1][rng.random((steps - 2, sensors)) > 0.6] = np.nan
        runs.append(sysid.Log(x, rng.standard_normal((steps, 2))))
    return runs
