"""Recovery against the share of glitches."""

from itertools import product

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import sysid
from experiments.benchmark import peers
from experiments.benchmark.field import glitched
from experiments.benchmark.measure import open_loop_case, timed

FIRST_SEED = 50000  # the estimator was developed on other seeds, but for one fix
SHARES = (0.005, 0.02, 0.05, 0.1)
RECOVERED = 1e-6
_OF_ROUNDS = 4


def _robust_shooting(log):
    """At its best: rows beyond 4 robust standard deviations are dropped first."""
    centred = log.states - np.nanmedian(log.states, axis=0)
    far = (np.abs(centred) > 4 * np.nanmedian(np.abs(centred), axis=0) / 0.6745).any(axis=1)
    return peers.gauss_newton(
        sysid.Log(np.where(far[:, None], np.nan, log.states), log.inputs), robust=True
    )


METHODS = {
    "default": lambda log: sysid.identify(log, auto=False).model,
    "rounds": lambda log: sysid.identify(log, refine=False).model,
    "rounds, every sample kept": lambda log: sysid.identify(log, refine=False, robust=False).model,
    "shooting, Cauchy loss": _robust_shooting,
    "shooting, least squares": peers.gauss_newton,
}


def _row(method, n, size, share, count):
    errors, seconds = [], []
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        case = sysid.lqr_case(n=n, m=7 * n // 8, steps=801, seed=seed)
        model, taken = timed(METHODS[method], glitched(case.log, share, size, seed)[0])
        errors.append(sysid.model_error(model, case.truth))
        seconds.append(taken)
    recovered = int(np.sum(np.array(errors) < RECOVERED))
    labels = {"n": n, "σ": size, "share": share, "method": method}
    return labels | {"recovered": recovered, "of": count, "median s": np.median(seconds)}


def clean(count=20):
    """The rounds are slow where they fail, so they get the first few seeds."""
    for size, share, method in product((10, 3), SHARES, METHODS):
        yield _row(method, 8, size, share, _OF_ROUNDS if "rounds" in method else count)


def papers_size(count=20):
    for size, share in ((10, 0.05), (3, 0.02), (3, 0.05)):
        yield _row("default", 16, size, share, count)


def noisy(count=20):
    for share in (0.02, 0.1):
        ratios, wrong = [], 0
        for seed in range(FIRST_SEED, FIRST_SEED + count):
            case = open_loop_case(2 + seed % 4, 2, 800, seed)
            log, hit = glitched(case.log, share, 10, seed)
            fit = sysid.identify(log, auto=False)
            ideal = sysid.identify(
                sysid.Log(np.where(hit, np.nan, log.states), log.inputs), auto=False
            )
            errors = [sysid.model_error(one.model, case.truth) for one in (fit, ideal)]
            ratios.append(errors[0] / errors[1])
            wrong += int(np.sum(fit.outliers != hit))
        yield {
            "share": share,
            f"median ratio, of {count}": np.median(ratios),
            "worst ratio": max(ratios),
            "cells misjudged": wrong,
        }


def plot(rows, path):
    table = pd.DataFrame(rows)
    figure = Figure(figsize=(9, 3.9), layout="constrained")
    for axes, (size, part) in zip(
        figure.subplots(1, 2, sharey=True), table.groupby("σ", sort=False), strict=True
    ):
        for (method, line), style in zip(
            part.groupby("method", sort=False), ("o-", "D-", "s--", "^-.", "x:"), strict=True
        ):
            axes.semilogx(
                100 * line["share"],
                100 * line["recovered"] / line["of"],
                style,
                label=method,
                fillstyle="none",
            )
        axes.set(title=f"glitches of {size}σ", xlabel="share of the samples (%)", ylim=(-5, 105))
        axes.set_xticks([100 * share for share in SHARES], [f"{100 * share:g}" for share in SHARES])
        axes.set_xticks([], minor=True)
    figure.axes[0].set_ylabel("systems recovered to 1e-6 (%)")
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=5,
        fontsize=9,
        frameon=False,
    )
    figure.savefig(path, dpi=120)
