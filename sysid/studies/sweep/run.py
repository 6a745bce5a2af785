"""`sweep`: check everything, then solve the cells that the file does not hold yet."""

import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr
from tqdm import tqdm

from sysid.common.checks import true_or_false, whole_number
from sysid.common.errors import InputError
from sysid.common.files import FilePath, reserved
from sysid.data.lags import Delay
from sysid.data.log import Log
from sysid.data.settings import Parabolic
from sysid.fitting.fit import Fit
from sysid.studies.sweep.cluster import connected, run_on_cluster
from sysid.studies.sweep.grid import Grid, Outcome
from sysid.studies.sweep.local import run_locally
from sysid.studies.sweep.methods import check_methods
from sysid.studies.sweep.results import Results
from sysid.studies.sweep.subjects.choosing import subject_of

if TYPE_CHECKING:
    from distributed import Client


def sweep(
    log: Log | Iterable[Log] | Fit | None = None,
    *,
    ratios: float | Iterable[float],
    seeds: int | Iterable[int] = 10,
    n: int | None = None,
    m: int | None = None,
    steps: int | None = None,
    patterns: str | Iterable[str] = "rows",
    noises: float | Iterable[float] = 0.0,
    methods: str | Iterable[str] = "default",
    thin: str | Iterable[str] | None = None,
    offset: bool = True,
    hidden: int | None = None,
    direct: bool | None = None,
    delay: Delay | None = None,
    average: Mapping[str, int] | None = None,
    baselines: bool | None = None,
    drift: bool | None = None,
    level_steps: Sequence[int] | Literal[False] | None = None,
    auto: bool | None = None,
    relaxation: Parabolic | None = None,
    out: FilePath | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: "Client | None" = None,
    progress: bool = True,
) -> xr.Dataset:
    """Identify a model at each observation ratio and seed, and score it.

    With no `log`, each seed is a system of `lqr_case` and the score is error (59). A `log` is
    thinned to each ratio and scored on the samples held out. A `Fit` in its place is simulated,
    with its inputs and new noise, and fitted again with its own settings. The score is then error
    (59), or with hidden states the relative error of the frequency response.

    Args:
        ratios: the shares of the samples to keep.
        seeds: a list, or a count N for 0 to N − 1.
        n, m, steps: the size of the simulated systems; by default the paper's 16, 14 and 801. For
            a fit, `steps` cuts short or repeats the inputs of each run.
        patterns: "rows" at random, "cells" at random, or "regular".
        noises: the standard deviation of the simulated sensors' noise.
        methods: "default" is `identify`; "rounds" and "refinement" (from A = I) are its two
            halves; "interpolation" is least squares on straight lines between the samples.
        thin: the sensors to thin, by default all. The others stay as they were logged.
        offset, hidden, direct, delay, average, baselines, drift, level_steps, relaxation: as for
            `identify`.
        auto: a log's model structure is chosen once, from all its samples, and every cell keeps it.
            By default that is done if "default" is the only method.
        out: a NetCDF file that keeps each finished cell. The same call resumes from it.
        workers: local processes; by default one for each core. With 1, none is started.
        scheduler, client: the address of a Dask scheduler, or a client of one, to work there.
        progress: show a bar on standard error.

    Returns:
        `error`, `status`, `reason`, `reached`, `rounds` and `seconds` over `ratio` and `seed`.
        For a known model, `least_error` is the error that the Fisher information predicts.
        A list of patterns, noises or methods adds the dimension `pattern`, `noise` or `method`.
        Select a method by `.sel({"method": "rounds"})`, since xarray has a keyword of that name.
    """
    grid = Grid.of(ratios, seeds, patterns, noises, methods)
    optional: dict[str, Any] = {"n": n, "m": m, "steps": steps, "thin": thin}
    optional |= {"delay": delay, "average": average, "relaxation": relaxation}
    switches = {"direct": direct, "baselines": baselines, "drift": drift}
    given = {name: value for name, value in optional.items() if value is not None}
    switches = {name: value for name, value in switches.items() if value is not None}
    given |= {name: True for name, value in switches.items() if true_or_false(name, value)}
    if level_steps is not None and level_steps is not False:
        given["level_steps"] = level_steps
    if not true_or_false("offset", offset):
        given["offset"] = False
    if hidden is not None and whole_number("hidden", hidden, least=0):
        given["hidden"] = hidden
    if any(grid.axes["noise"]):
        given["noises"] = noises
    stated = {**switches, "hidden": hidden, "level_steps": level_steps, "auto": auto}
    if auto is None and list(grid.axes["method"]) != ["default"]:
        stated["auto"] = False
    subject = subject_of(log, given, stated)
    check_methods(grid.axes["method"], subject.request)
    subject.check(grid)
    if sum(place is not None for place in (workers, scheduler, client)) > 1:
        raise InputError("Give only one of workers (for this machine), scheduler and client.")
    if workers is not None:
        whole_number("workers", workers, least=1)
    if out is not None and not isinstance(out, str | os.PathLike):
        raise InputError(f"out must be the path of a file, not {out!r}.")

    with ExitStack() as stack:
        if out is not None:
            stack.enter_context(reserved(out))
        results = Results(subject, grid, out)
        if not (cells := results.unscored()):
            return results.dataset()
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
