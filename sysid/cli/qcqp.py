"""`sysid qcqp`: solve a QPLIB file."""

import json
import math
import sys
from contextlib import redirect_stdout
from typing import TYPE_CHECKING

import click

from sysid.cli.output import echo

if TYPE_CHECKING:
    from sysid.common.checks import Array
    from sysid.qcqp import QCQP, Result

_SHOWN = 12  # entries of x in the summary


@click.command()
@click.argument("file", type=click.Path(exists=True, dir_okay=False))
@click.option(
    "--time-limit", default=30.0, show_default=True, metavar="SECONDS", help="When to stop."
)
@click.option(
    "--starts",
    type=int,
    help="The most local descents to run.  [default: until they bring nothing new, at most 60]",
)
@click.option("--seed", default=0, show_default=True, help="Seed of the random starts.")
@click.option("--tolerance", default=1e-6, show_default=True, help="The violation allowed.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object, with the point as Y.")
def command(
    file: str, time_limit: float, starts: int | None, seed: int, tolerance: float, as_json: bool
) -> None:
    """Find a good feasible point of a non-convex QCQP, and a bound.

    FILE is in the QPLIB format, with continuous or binary variables. The exit code is 1 if no
    feasible point was found, or if the problem is infeasible or unbounded.
    """
    from sysid import qcqp

    problem = qcqp.read_qplib(file)
    with redirect_stdout(sys.stderr):  # SCS prints its complaints whatever it is told
        result = qcqp.solve(
            problem,
            starts=starts,
            seed=seed,
            time_limit=time_limit,
            tolerance=tolerance,
            progress=sys.stderr.isatty(),
        )
    echo(_json(problem, result) if as_json else _summary(problem, result))
    if not result.feasible or result.status == qcqp.Status.UNBOUNDED:
        raise click.exceptions.Exit(1)


def _json(problem: "QCQP", result: "Result") -> str:
    """JSON has no infinity, so a bound that is infinite is null."""
    numbers = {name: getattr(result, name) for name in ("objective", "violation", "bound")}
    fields = {
        "name": problem.name,
        "sense": "maximise" if problem.maximise else "minimise",
        "status": result.status,
        "message": result.message,
        **{name: value if math.isfinite(value) else None for name, value in numbers.items()},
        "Y": result.Y.tolist(),
        **{name: _listed(getattr(result, name)) for name in ("multipliers", "bound_multipliers")},
    }
    return json.dumps(fields, allow_nan=False)


def _listed(values: "Array | None") -> list[float] | None:
    return None if values is None else values.tolist()


def _summary(problem: "QCQP", result: "Result") -> str:
    name = "".join(letter for letter in problem.name if letter.isprintable())
    sense = "maximise" if problem.maximise else "minimise"
    rows = {
        "problem": f"{name}: {sense} over {problem.shape[0]} variables",
        "status": f"{result.status}. {result.message}",
    }
    if result.feasible:
        rows["objective"] = f"{result.objective:.10g}"
    if result.status != "infeasible":
        rows["bound"] = f"{result.bound:.10g}" if math.isfinite(result.bound) else "none"
        rows["violation"] = f"{result.violation:.1e}"
    if result.feasible:
        if math.isfinite(result.bound) and result.status != "optimal" and result.objective:
            rows["bound"] += f" ({abs(1 - result.bound / result.objective):.2%} from the objective)"
        rows["x"] = " ".join(f"{value:.6g}" for value in result.Y[:_SHOWN].round(12) + 0.0)
        rows["x"] += " ... (--json prints it all)" if len(result.Y) > _SHOWN else ""
    return "\n".join(f"{label:<10} {text}" for label, text in rows.items())
