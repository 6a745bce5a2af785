"""The noisy companion of Figure 4: python -m experiments.benchmark feedback-figure"""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import sysid
from experiments.benchmark.feedback import FIRST_SEED, NOISES

ROWS, RATIOS = (401, 801, 2001, 8001), (0.125, 0.25, 0.5, 1.0)
USUAL = {"steps": 801, "ratio": 0.25}
METHODS = {"with the controller": None, "inputs taken as given": False}


def errors(count=6):
    """For n = 4 and m = 3, with evenly spaced complete rows."""
    points = [USUAL | {"steps": rows} for rows in ROWS]
    points += [USUAL | {"ratio": ratio} for ratio in RATIOS if ratio != USUAL["ratio"]]
    for point in points:
        cases = [
            sysid.lqr_case(n=4, m=3, pattern="regular", seed=FIRST_SEED + k, **point, **NOISES)
            for k in range(count)
        ]
        for method, feedback in METHODS.items():
            found = [
                sysid.model_error(
                    sysid.identify(case.log, feedback=feedback, auto=False).model, case.truth
                )
                for case in cases
            ]
            spread = {"least": min(found), "median": np.median(found), "most": max(found)}
            yield {**point, "method": method, **spread}


def plot(rows, path):
    table, figure = pd.DataFrame(rows), Figure(figsize=(9, 3.9), layout="constrained")
    panels = (
        ("steps", "ratio", ROWS, "rows, with one in four measured"),
        ("ratio", "steps", RATIOS, "share of 801 rows that is measured"),
    )
    for axes, (varied, held, ticks, label) in zip(
        figure.subplots(1, 2, sharey=True), panels, strict=True
    ):
        part = table[table[held] == USUAL[held]].sort_values(varied)
        for method, style in zip(METHODS, ("o-", "s--"), strict=True):
            line = part[part.method == method]
            axes.loglog(line[varied], line["median"], style, label=method)
            axes.fill_between(line[varied], line.least, line.most, alpha=0.15)
        axes.set_xticks(ticks, [f"{tick:,g}" for tick in ticks])
        axes.set_xticks([], minor=True)
        axes.set_xlabel(label)
    left, ours = figure.axes[0], table[table.steps == ROWS[-1]]["median"].iloc[0]
    left.plot(ROWS, ours * np.sqrt(ROWS[-1] / np.array(ROWS)), "k:", label="1/√rows")
    left.set_yticks([0.03, 0.1, 0.3, 1], ["0.03", "0.1", "0.3", "1"])
    left.set_ylabel("error (59): median and range")
    figure.legend(
        *left.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    figure.savefig(path, dpi=120)
