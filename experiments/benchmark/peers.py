"""Other ways to fit the same model. Each takes a Log and gives a Model."""

import time
import warnings

import numba
import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve

import sysid


def _model(theta, n, m):
    offset = theta[:, n + m] if theta.shape[1] > n + m else None
    return sysid.Model(theta[:, :n], theta[:, n : n + m], offset)


def _with_ones(log):
    return np.column_stack([log.inputs, np.ones(len(log.inputs))])


def _interpolated(log):
    return pd.DataFrame(log.states).interpolate(limit_direction="both").to_numpy(copy=True)


def interpolation(log):
    """Straight lines across the gaps, then least squares."""
    x = _interpolated(log)
    theta = np.linalg.lstsq(np.hstack([x, _with_ones(log)])[:-1], x[1:])[0].T
    return _model(theta, x.shape[1], log.inputs.shape[1])


def lifted_regression(log, k):
    """Regress x[t+k] on x[t] and the k inputs. That gives B, AB, …, Aᵏ⁻¹B, and A shifts them."""
    x, m = log.states[::k], log.inputs.shape[1]
    n = x.shape[1]
    inputs = log.inputs[: k * (len(x) - 1)].reshape(len(x) - 1, k * m)
    responses = np.linalg.lstsq(np.hstack([x[:-1], inputs]), x[1:])[0][n:]
    return sysid.Model(np.linalg.lstsq(responses[m:], responses[:-m])[0].T, responses[-m:].T)


def gauss_newton(log, iterations=200, *, robust=False):
    """Levenberg–Marquardt from A = I and B = 0, shooting from each complete row to the next.

    If `robust`, each gap has a Cauchy loss. Its scale follows the lower quartile of the misses, so
    it ends by fitting the gaps that agree exactly.
    """
    x, u = log.states, log.inputs
    n, m = x.shape[1], u.shape[1]
    rows = np.flatnonzero(~np.isnan(x).any(axis=1))
    groups = {g: rows[:-1][np.diff(rows) == g] for g in np.unique(np.diff(rows))}

    def shoot(theta):
        misses, paths = [], []
        for g, starts in groups.items():
            z, state = np.empty((len(starts), g, n + m)), x[starts]
            for j in range(g):
                z[:, j] = np.hstack([state, u[starts + j]])
                state = z[:, j] @ theta.T
            misses.append((state - x[starts + g]).ravel())
            paths.append(z)
        return np.concatenate(misses), paths

    theta, damping = np.eye(n, n + m), 1e-3
    miss, paths = shoot(theta)
    for _ in range(iterations):
        if np.sqrt(np.mean(miss**2)) < 1e-12:
            break
        powers = [np.eye(n)]
        for _ in range(max(groups) - 1):
            powers.append(theta[:, :n] @ powers[-1])
        blocks = [
            np.reshape(powers[g - 1 :: -1], (g, n * n)).T @ z
            for g, z in zip(groups, paths, strict=True)
        ]
        J = np.concatenate(blocks).reshape(len(miss), -1)
        sizes = np.sum(miss.reshape(-1, n) ** 2, axis=1)
        scale = np.quantile(sizes, 0.25) + 1e-30
        weights = np.repeat(1 / (1 + sizes / scale), n) if robust else np.ones(len(miss))
        H, gradient = (J.T * weights) @ J if robust else J.T @ J, J.T @ (weights * miss)
        while damping < 1e12:
            try:
                factor = cho_factor(H + damping * np.diag(H.diagonal() + 1e-12))
                trial = theta - cho_solve(factor, gradient).reshape(theta.shape)
                with np.errstate(all="ignore"):
                    trial_miss, trial_paths = shoot(trial)
                    if weights @ trial_miss**2 < weights @ miss**2:
                        break
            except np.linalg.LinAlgError:
                pass
            damping *= 4
        else:
            break
        stalled = weights @ trial_miss**2 > (1 - 1e-9) * (weights @ miss**2)
        theta, miss, paths, damping = trial, trial_miss, trial_paths, damping / 10
        if stalled:
            break
    return _model(theta, n, m)


def em(log, seconds):
    """Expectation-maximisation with diagonal noises, compiled, from the interpolated fit."""
    start = interpolation(log)
    n, m = start.B.shape
    theta = np.column_stack([start.A, start.B, start.offset])
    q = r = 0.1 * np.nanvar(log.states, axis=0)
    y, drive = log.states.copy(), _with_ones(log)
    _em_step(theta, q, r, y, drive)
    deadline = time.process_time() + seconds
    while time.process_time() < deadline:
        before = theta
        theta, q, r = _em_step(theta, q, r, y, drive)
        if np.abs(theta - before).max() < 1e-6:
            break
    return _model(theta, n, m)


@numba.njit(cache=True)
def _em_step(theta, q, r, y, drive):
    steps, n = y.shape
    A = theta[:, :n].copy()
    push = drive @ theta[:, n:].T.copy()
    x, P = np.zeros((steps, n)), np.zeros((steps, n, n))
    ahead, spread = np.zeros((steps + 1, n)), np.zeros((steps + 1, n, n))
    spread[0] = 1e4 * np.eye(n)
    for t in range(steps):
        x[t], P[t] = ahead[t], spread[t]
        for k in range(n):
            if not np.isnan(y[t, k]):
                variance = P[t, k, k] + r[k]
                gain = P[t, k] / variance
                x[t] += gain * (y[t, k] - x[t, k])
                P[t] -= variance * np.outer(gain, gain)
        ahead[t + 1] = A @ x[t] + push[t]
        moved = A @ P[t] @ A.T
        spread[t + 1] = (moved + moved.T) / 2 + np.diag(q)
    lagged = np.zeros((n, n))
    for t in range(steps - 2, -1, -1):
        J = np.linalg.solve(spread[t + 1], A @ P[t]).T.copy()
        x[t] += J @ (x[t + 1] - ahead[t + 1])
        P[t] += J @ (P[t + 1] - spread[t + 1]) @ J.T
        lagged += P[t + 1] @ J.T
    z = np.hstack((x, drive))[:-1]
    zz, xz, total = z.T @ z, x[1:].T @ z, P.sum(axis=0)
    zz[:n, :n] += total - P[-1]
    xz[:, :n] += lagged
    theta = np.linalg.solve(zz, xz.T).T.copy()
    q = np.diag(x[1:].T @ x[1:] + total - P[0] - theta @ xz.T) / (steps - 1)
    r = np.array([np.nanmean((y[:, k] - x[:, k]) ** 2 + P[:, k, k]) for k in range(n)])
    return theta, np.maximum(q, 1e-12), np.maximum(r, 1e-12)


def ipopt(log, seconds):
    """Problem (54) with a least-squares slack on the dynamics, and exact derivatives."""
    import casadi

    start, guess = interpolation(log), _interpolated(log)
    (steps, n), m = guess.shape, log.inputs.shape[1]
    theta, x = casadi.MX.sym("theta", n, n + m + 1), casadi.MX.sym("x", n, steps)
    slack = casadi.MX.sym("w", n, steps - 1)
    dynamics = x[:, 1:] - theta @ casadi.vertcat(x, _with_ones(log).T)[:, :-1] - slack
    problem = {
        "x": casadi.veccat(theta, x, slack),
        "f": casadi.sumsqr(slack),
        "g": casadi.vec(dynamics),
    }
    options = {"max_cpu_time": float(seconds), "print_level": 0, "sb": "yes"}
    solver = casadi.nlpsol("fit", "ipopt", problem, {"ipopt": options, "print_time": False})
    model = np.column_stack([start.A, start.B, start.offset]).T
    first = np.concatenate([model.ravel(), guess.ravel(), np.zeros(slack.numel())])
    room = np.pad(
        np.where(np.isnan(log.states), np.inf, 0).ravel(),
        (model.size, slack.numel()),
        constant_values=np.inf,
    )
    found = np.array(solver(x0=first, lbx=first - room, ubx=first + room, lbg=0, ubg=0)["x"])
    return _model(found[: model.size].reshape(-1, n).T, n, m)


def varmax(log, *, warm=False):
    """statsmodels' VAR(1) with measurement error and lagged inputs, on standardised data.

    `warm` is a second setting: BFGS from the interpolated fit, with A unconstrained.
    """
    from statsmodels.tsa.statespace.varmax import VARMAX

    n, m = log.states.shape[1], log.inputs.shape[1]
    channels = np.hstack([log.states, log.inputs])
    centre, scale = np.nanmean(channels, axis=0), np.nanstd(channels, axis=0)
    y, u = np.hsplit((channels - centre) / scale, [n])
    with warnings.catch_warnings(action="ignore"):
        system = VARMAX(
            y,
            np.vstack([u[:1], u[:-1]]),
            order=(1, 0),
            measurement_error=True,
            error_cov_type="diagonal",
            enforce_stationarity=not warm,
        )
        start = None
        if warm:
            first = interpolation(sysid.Log(y, u))
            start = np.r_[first.offset, first.A.ravel(), first.B.ravel(), np.full(2 * n, 0.05)]
        method = "bfgs" if warm else "lbfgs"
        found = system.fit(start, method=method, maxiter=200, disp=False, return_params=True)
    if warm and not np.isfinite(found).all():  # it diverged, and its start is the best it had
        found = start
    offset, A, B = np.split(found[: n * (1 + n + m)], [n, n + n * n])
    theta = np.hstack([A.reshape(n, n), B.reshape(n, m)]) * scale[:n, None] / scale
    return _model(np.column_stack([theta, offset * scale[:n] + centre[:n] - theta @ centre]), n, m)
