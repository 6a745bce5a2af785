"""The sweeps of docs/sweeps.md: python -m experiments.sweeps.figures [paper] [noise]

A sweep resumes from its file in figures/sweeps/, so a finished one is only redrawn. Delete the
file to solve it anew.
"""

from pathlib import Path

import click

import sysid
from experiments.pictures import save

FIGURES = Path(__file__).resolve().parents[2] / "figures" / "sweeps"
SWEEPS = {
    "paper": {
        "ratios": [0.03, 0.05, 0.07, 0.1, 0.25, 0.5, 1],
        "seeds": 6,
        "methods": ["default", "interpolation"],
    },
    "noise": {
        "ratios": [0.035, 0.06, 0.09, 0.15, 0.3, 0.6, 1],
        "seeds": 6,
        "n": 6,
        "m": 5,
        "steps": 301,
        "noises": [0.001, 0.01],
        "methods": ["default", "interpolation", "refinement", "rounds"],
    },
}


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(SWEEPS)))
@click.option("--workers", type=int, help="Processes.  [default: one a core]")
def main(names, workers):
    for name in names or SWEEPS:
        stem = FIGURES / f"sweep-{name}"
        result = sysid.sweep(**SWEEPS[name], workers=workers, out=stem.with_suffix(".nc"))
        save(sysid.plot_sweep(result), stem)
        click.echo(f"{stem.name}: {result.seconds.sum().item():.0f} processor seconds")


if __name__ == "__main__":
    main()
