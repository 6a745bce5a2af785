"""Cost against the length of the log and against the number of states."""

import pandas as pd
from matplotlib.figure import Figure

import sysid
from experiments.benchmark.measure import in_fresh_process, open_loop_case, timed


def _fit(case):
    fit, seconds = timed(sysid.identify, case.log)
    error = sysid.model_error(fit.model, case.truth)
    return {"seconds": seconds, "error": error, "status": str(fit.status)}


def _long_log(rows):
    return _fit(open_loop_case(4, 2, rows, seed=0))


def _large_system(n):
    case = sysid.lqr_case(n=n, m=7 * n // 8, steps=100 * n + 1)
    rounds = sysid.Parabolic(max_rounds=1)
    history = sysid.identify(case.log, refine=False, relaxation=rounds).history
    return {
        "m": 7 * n // 8,
        "rows": 100 * n + 1,
        "round seconds": float(history.seconds[0]),
    } | _fit(case)


def many_rows():
    before = float("nan")
    for rows in (10**3, 10**4, 10**5, 10**6):
        found, peak = in_fresh_process(_long_log, rows)
        yield {"rows": rows, **found, "times the last": found["seconds"] / before, "peak GB": peak}
        before = found["seconds"]


def many_states():
    for n in (8, 16, 24, 32):
        found, peak = in_fresh_process(_large_system, n)
        yield {"n": n, **found, "peak GB": peak}


def plot(by_rows, by_states, path):
    rows, states = pd.DataFrame(by_rows), pd.DataFrame(by_states)
    figure = Figure(figsize=(9, 5.5), layout="constrained")
    axes = figure.subplots(2, 2, sharex="col", height_ratios=[2, 1])
    for (top, bottom), table, x, title in (
        (axes[:, 0], rows, "rows", "n=4, m=2, noisy, a quarter of the cells"),
        (axes[:, 1], states, "n", "m=7n/8, 100n+1 rows, one row in four"),
    ):
        top.loglog(table[x], table["seconds"], "o-", label="identify")
        top.set(title=title, ylabel="seconds")
        bottom.plot(table[x], table["peak GB"], "o-")
        bottom.set(xlabel=x, ylabel="peak memory (GB)", ylim=(0, 1.15 * table["peak GB"].max()))
    axes[0, 1].loglog(states["n"], states["round seconds"], "s-", label="one round, all rows")
    last = rows.iloc[-1]
    linear = rows["rows"][1:] * last["seconds"] / last["rows"]
    axes[0, 0].loglog(rows["rows"][1:], linear, ":", color="grey", label="linear growth")
    axes[1, 1].set_xticks(states["n"], states["n"])
    axes[1, 1].set_xticks([], minor=True)
    for top in axes[0]:
        top.legend()
    figure.savefig(path, dpi=120)
