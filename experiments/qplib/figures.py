"""Figures 1 to 3, from the saved traces: python -m experiments.qplib.figures"""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from experiments.qplib.data import FIGURES, TRACES
from experiments.results import load

STYLES = {
    "solve": {"color": "#000000", "linewidth": 2.2, "marker": "o"},
    "Algorithm 1": {"color": "#0072B2", "linewidth": 1.4, "marker": "s"},
    "Ipopt, restarted": {"color": "#009E73", "linewidth": 1.4, "marker": "^"},
    "SCIP": {"color": "#CC79A7", "linewidth": 1.4, "marker": "D"},
    "Gurobi": {"color": "#D55E00", "linewidth": 1.4, "marker": "v"},
}


def draw(axes, name, traces):
    without = []
    for method, style in STYLES.items():
        trace = traces[traces.method == method]
        if np.isfinite(trace.gap).any():
            seconds, gaps = trace.seconds.clip(lower=0.01), trace.gap.clip(0, 150)
            axes.step(seconds, gaps, where="post", markevery=[-1], markersize=5, **style)
        elif len(trace):
            without.append(method)
    note = f"  (no point from {', '.join(without)})" if without else ""
    axes.set_title(f"QPLIB {name}{note}", fontsize=10)
    axes.set_yscale("symlog", linthresh=0.1, linscale=0.6)
    axes.set(xscale="log", xlim=(0.008, 250), ylim=(-0.04, 200))
    axes.set_yticks([0, 0.1, 1, 10, 100], ["0", "0.1", "1", "10", "100"])
    axes.set_xticks([0.01, 0.1, 1, 10, 100], ["0.01", "0.1", "1", "10", "100"])
    axes.grid(alpha=0.25)


def main():
    traces = load(TRACES)
    for number, names in enumerate(np.array_split(sorted(set(traces.instance)), 3), start=1):
        figure = Figure(figsize=(10, 8), layout="constrained")
        for place, name in enumerate(names, start=1):
            draw(figure.add_subplot(3, 3, place), name, traces[traces.instance == name])
        keys = [Line2D([], [], label=method, **style) for method, style in STYLES.items()]
        figure.legend(handles=keys, loc="outside upper center", ncols=len(keys), frameon=False)
        figure.supxlabel("Seconds on one thread; a marker shows where a run ended")
        figure.supylabel("Best feasible objective so far, % above the best known")
        figure.savefig(FIGURES / f"figure{number}.png", dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    main()
