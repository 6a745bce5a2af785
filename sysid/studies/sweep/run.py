"""`sweep`: check everything, then solve the cells that the file does not hold yet."""

import os
import sys
from collections.abc import Iterable
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING

import xarray as xr
from tqdm import tqdm

from sysid.common.checks import whole_number
from sysid.common.errors import InputError
from sysid.common.files import FilePath
from sysid.data.limits import check_size
from sysid.data.log import Log, as_runs
from sysid.data.settings import Parabolic, Settings
from sysid.fitting.resources import check_memory
from sysid.studies.sweep.cluster import connected, run_on_cluster
from sysid.studies.sweep.grid import Grid, Outcome
from sysid.studies.sweep.local import run_locally
from sysid.studies.sweep.results import Results
from sysid.studies.sweep.subjects import Simulated, Subject, Thinned

if TYPE_CHECKING:
    from distributed import Client


def sweep(
    log: Log | Iterable[Log] | None = None,
    *,
    ratios: float | Iterable[float],
    seeds: int | Iterable[int] = 10,
    n: int | None = None,
    m: int | None = None,
    steps: int | None = None,
    patterns: str | Iterable[str] = "rows",
    noises: float | Iterable[float] = 0.0,
    methods: str | Iterable[str] = "default",
    offset: bool = True,
    hidden: int = 0,
    relaxation: Parabolic | None = None,
    out: FilePath | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: "Client | None" = None,
    progress: bool = True,
) -> xr.Dataset:
    """Identify a model at each observation ratio and seed, and score it.

    With no `log`, each seed is a system of `lqr_case` and the score is error (59). A `log` is
    thinned to each ratio and scored on the samples held out.

    Args:
        ratios: the shares of the samples to keep.
        seeds: a list, or a count N for 0 to N − 1.
        n, m, steps: the size of the simulated systems; by default the paper's 16, 14 and 801.
        patterns: "rows" at random, "cells" at random, or "regular".
        noises: the standard deviation of the simulated sensors' noise.
        methods: "default" is `identify`; "rounds" and "refinement" (from A = I) are its two
            halves; "interpolation" is least squares on straight lines between the samples.
        offset, hidden, relaxation: as for `identify`.
        out: a NetCDF file that keeps each finished cell. The same call resumes from it.
        workers: local processes; by default one for each core. With 1, none is started.
        scheduler, client: the address of a Dask scheduler, or a client of one, to work there.
        progress: show a bar on standard error.

    Returns:
        `error`, `status`, `reason`, `reached`, `rounds` and `seconds` over `ratio` and `seed`.
        A list of patterns, noises or methods adds the dimension `pattern`, `noise` or `method`.
        Select a method by `.sel({"method": "rounds"})`, since xarray has a keyword of that name.
    """
    grid = Grid.of(ratios, seeds, patterns, noises, methods)
    relaxation = Parabolic() if relaxation is None else relaxation
    settings = Settings(offset=offset, hidden=hidden, relaxation=relaxation)
    if log is None:
        subject = _simulated(settings, n, m, steps)
    elif (n, m, steps) != (None, None, None) or any(grid.axes["noise"]):
        raise InputError(
            "n, m, steps and noises describe simulated systems. Drop them, or the log."
        )
    else:
        subject = _thinned(settings, log, grid)
    subject.check(grid)
    if sum(place is not None for place in (workers, scheduler, client)) > 1:
        raise InputError("Give only one of workers (for this machine), scheduler and client.")
    if workers is not None:
        whole_number("workers", workers, least=1)
    if out is not None and not isinstance(out, str | os.PathLike):
        raise InputError(f"out must be the path of a file, not {out!r}.")

    results = Results(subject, grid, out)
    if not (cells := results.unscored()):
        return results.dataset()
    with ExitStack() as stack:
        if scheduler is None and client is None:
            outcomes = run_locally(subject.solve, cells, workers=workers, failure=Outcome.failure)
        else:
            cluster = stack.enter_context(connected(scheduler, client))
            outcomes = run_on_cluster(subject.solve, cells, cluster)
        stack.enter_context(results.saving())
        bar = stack.enter_context(_bar(len(results) - len(cells), len(results), shown=progress))
        for cell, outcome in stack.enter_context(closing(outcomes)):
            results.record(cell, outcome)
            bar.update()
    return results.dataset()


def _simulated(settings: Settings, n: int | None, m: int | None, steps: int | None) -> Subject:
    if settings.hidden:
        raise InputError("hidden is for a log of your own: a simulated system has no such states.")
    n = whole_number("n", 16 if n is None else n, least=1)
    m = whole_number("m", 14 if m is None else m, least=1)
    steps = whole_number("steps", 801 if steps is None else steps, least=2)
    check_size(steps, n, m, what="Each simulated log")
    return Simulated(settings, n, m, steps)


def _thinned(settings: Settings, log: Log | Iterable[Log], grid: Grid) -> Subject:
    runs = as_runs(log)
    check_memory(runs, settings)
    if settings.hidden and {"refinement", "interpolation"} & set(grid.axes["method"]):
        raise InputError(
            "Refinement from A = I and interpolation have no start for a hidden state. Use the "
            "methods 'default' and 'rounds', or drop hidden."
        )
    return Thinned(settings, runs)


def _bar(done: int, total: int, *, shown: bool) -> tqdm:
    """A batch job's log gets a line now and then, not ten a second."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    return tqdm(
        desc="sweep",
        unit="cell",
        initial=done,
        total=total,
        miniters=1,
        mininterval=0.1 if terminal else 2,
        smoothing=0,  # cells differ a hundredfold in cost, so only the overall rate predicts
        disable=not shown,
    )
