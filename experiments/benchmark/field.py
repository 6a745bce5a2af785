"""Small plants with one of the effects that real logs have, each beside its twin without it."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

import sysid

EFFECTS = ("direct", "delay", "late sensor", "average", "baselines", "drift")
NOISE = 0.05  # of both kinds, against states of spread 1


@dataclass(frozen=True)
class Field:
    logs: list
    twin: list  # the same plant, inputs, noise and sampling, without the effect
    truth: sysid.Model
    options: dict  # that state the effect
    states: np.ndarray


def random_plant(rng, n, m):
    """Stable, with real or complex poles between 0.4 and 0.93."""
    A = np.diag(rng.uniform(0.4, 0.93, n))
    if n > 1 and rng.random() < 0.5:
        turn = rng.uniform(0.2, 0.8)
        A[:2, :2] = A[0, 0] * np.array(
            [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]
        )
    basis = np.linalg.qr(rng.standard_normal((n, n)))[0]
    return basis @ A @ basis.T, rng.choice([-1, 1], (n, m)) * rng.uniform(0.4, 1, (n, m))


def field_case(effect, seed, *, rows=1000, kept=None, process=NOISE, hidden=0):
    """The seed sets the size (1 to 4 states, 1 or 2 inputs), the kind of input, and whether all the
    cells are kept, a half or a quarter. `effect` may be None."""
    rng = np.random.default_rng(seed)
    n, m, kept = 1 + seed % 4, 1 + seed // 4 % 2, kept or (1, 0.5, 0.25)[seed % 3]
    A, B = random_plant(rng, n, m)
    if hidden:  # the first input acts through a lag
        A = np.block([[A, B[:, :1]], [np.zeros((1, n)), rng.uniform(0.5, 0.9)]])
        B = np.vstack([B * (np.arange(m) > 0), np.eye(1, m)])
    runs, hold = (8, rng.integers(1, 6)) if effect == "baselines" else (1, rng.integers(1, 12))
    steps, lead = rows // runs, 60
    u = rng.standard_normal((runs, (steps + lead) // hold + 1, m)).repeat(hold, 1)[
        :, : steps + lead
    ]
    spread = sysid.Model(A, B).simulate(u[0], np.zeros(len(A))).std(axis=0)
    A, B = A * spread / spread[:, None], B / spread[:, None]
    pushes = u @ B.T + process * rng.standard_normal((runs, steps + lead, len(A)))
    x = np.array([sysid.Model(A, np.eye(len(A))).simulate(p, np.zeros(len(A))) for p in pushes])
    y, logged, options, D, delay = x[..., :n].copy(), u, {}, None, 0

    if effect == "direct":
        D, options = rng.choice([-1, 1], (n, m)) * rng.uniform(0.2, 0.8, (n, m)), {"direct": True}
        y += u @ D.T
    elif effect == "delay":
        delay = rng.integers(1, 30, m)
        logged = np.stack([np.roll(u[..., j], -d, axis=1) for j, d in enumerate(delay)], axis=-1)
        options = {"delay": {f"u{j + 1}": int(d) for j, d in enumerate(delay)}}
    elif effect == "late sensor":
        late = int(rng.integers(1, 10))
        y[..., -1], options = np.roll(y[..., -1], late, axis=1), {"delay": {f"x{n}": late}}
    elif effect == "average":
        window = int(rng.integers(2, 6))
        y[..., -1] = np.mean([np.roll(y[..., -1], k, axis=1) for k in range(window)], axis=0)
        options = {"average": {f"x{n}": window}}
    elif effect == "baselines":
        y, options = y + rng.standard_normal((runs, 1, n)), {"baselines": True}
    elif effect == "drift":
        time = np.linspace(-1, 1, steps + lead)[:, None]
        shape = time if seed % 2 else np.sin(3 * time + rng.uniform(0, 6, n))
        y, options = y + rng.choice([-1, 1], n) * rng.uniform(0.5, 2, n) * shape, {"drift": True}

    middle = slice(lead // 2, -lead // 2)  # where nothing has rolled round
    noise = NOISE * rng.standard_normal(y.shape) + np.where(rng.random(y.shape) < kept, 0, np.nan)

    def logs(values, inputs):
        return [
            sysid.Log(*run)
            for run in zip((values + noise)[:, middle], inputs[:, middle], strict=True)
        ]

    truth = sysid.Model(A, B, hidden=hidden, D=D, delay=delay)
    return Field(logs(y, logged), logs(x[..., :n], u), truth, options, np.vstack(x[:, middle]))


def lab_case(seed, every, *, hold=None, rows=2400):
    """Two states, one measured at every step and the other rarely. Gives a Case."""
    rng = np.random.default_rng(seed)
    slow, fast = rng.uniform(0.85, 0.95), rng.uniform(0.6, 0.85)
    truth = sysid.Model([[slow, 0.06], [0.06, fast]], [[0.5], [0.1]])
    flips = np.where(rng.random(rows) < 0.1, -1.0, 1.0).cumprod()
    u = (rng.choice([-1.0, 1.0], rows // hold + 1).repeat(hold)[:rows] if hold else flips)[:, None]
    pushes = u @ truth.B.T + 0.02 * rng.standard_normal((rows, 2))
    x = sysid.Model(truth.A, np.eye(2)).simulate(pushes, np.zeros(2))
    y = x + 0.05 * rng.standard_normal(x.shape)
    y[np.arange(rows) % every > 0, 1] = np.nan
    return sysid.Case(sysid.Log(y, u), truth, x)


def glitched(log, share, size, seed):
    """The log with that share of its samples moved by `size` standard deviations, and which."""
    rng = np.random.default_rng(seed)
    hit = (rng.random(log.states.shape) < share) & np.isfinite(log.states)
    moves = size * np.nanstd(log.states, axis=0) * rng.choice([-1, 1], hit.shape)
    return sysid.Log(log.states + hit * moves, log.inputs), hit


def seasonal_log(seed, fault=None):
    """One to three slow inputs with no dead time, of which the third has no effect, and a sample
    every 7 to 30 rows. The `fault` is an unlogged "disturbance", or also a "bend" in the plant."""
    rng, rows = np.random.default_rng(seed), np.arange(1900)

    year = 2 * np.pi * rows / 365

    def wandering(pole):
        return lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.standard_normal(len(rows)))

    u = np.column_stack(
        [
            np.sin(year + rng.uniform(0, 6)) + rng.uniform(0.05, 0.6) * wandering(a)
            for a in rng.choice([0.5, 0.9, 0.99], 1 + seed % 3)
        ]
    )
    pole, gains = rng.uniform(0.8, 0.99), rng.uniform(0.3, 1, 3) * [1, 1, 0]
    push = u @ gains[: u.shape[1]] + 0.3 * np.maximum(u[:, 0], 0) ** 2 * (fault == "bend")
    x = lfilter([0, 1 - pole], [1, -pole], push + 0.3 * wandering(0))
    y = x + x.std() * (0.25 * wandering(0.995) * bool(fault) + 0.05 * wandering(0))
    y[rows % rng.choice([7, 10, 14, 30]) > 0] = np.nan
    return sysid.Log(y[400:], u[400:])
