"""The outcomes so far, as a dataset and as a file that a later run resumes from."""

import os
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sysid.common.errors import InputError
from sysid.common.files import FilePath, stream_descriptor
from sysid.common.netcdf import open_dataset, save_dataset
from sysid.common.version import __version__
from sysid.studies.sweep.grid import Cell, Grid, Outcome
from sysid.studies.sweep.subjects.subject import Subject

FORMAT_VERSION = 2

_OF_A_CELL = {
    "status": "how the fit ended",
    "reason": "why the fit failed or cannot be trusted",
    "reached": "share of the samples that was really kept",
    "rounds": "rounds of (57)",
    "seconds": "processor time of the fit",
}
_OF_VERSION_1 = {
    "direct": 0,
    "baselines": 0,
    "drift": 0,
    "delay": "{}",
    "average": "{}",
    "thin": "[]",
}
_ELSEWHERE = "Write to another file, or delete this one to start again."


class Results:
    """Every cell's outcome, beginning with those that `path` holds, if it exists."""

    def __init__(self, subject: Subject, grid: Grid, path: FilePath | None) -> None:
        self._grid, self._path = grid, path
        self._variables = subject.scores | _OF_A_CELL
        self._attributes = subject.attributes()
        self._version = __version__
        self._outcomes = dict.fromkeys(grid.cells(), Outcome())
        self._changed = False
        self._saver: Future | None = None
        if path is not None and stream_descriptor(Path(path)) is not None:
            raise InputError(
                f"A sweep rewrites its file as it goes, so it cannot write to {os.fspath(path)}. "
                "Give the name of a file."
            )
        if path is not None and _has_content(os.path.expanduser(path)):
            self._resume(path, subject)

    def __len__(self) -> int:
        return len(self._outcomes)

    def unscored(self) -> list[Cell]:
        """Failed cells too, since the cause may have passed. Seed by seed, so that a sweep that is
        cut short has something to say about every ratio."""
        cells = (cell for cell, outcome in self._outcomes.items() if not outcome.scored)
        return sorted(cells, key=lambda cell: cell.seed)

    def record(self, cell: Cell, outcome: Outcome) -> None:
        self._outcomes[cell] = outcome
        self._changed = True
        if self._saver is not None and self._saver.done():
            self._saver.result()  # it only ends early if the file cannot be written

    def dataset(self) -> xr.Dataset:
        grid = self._grid
        outcomes = self._outcomes.copy().values()  # in one step: another thread may be recording
        columns = dict(zip(Outcome._fields, zip(*outcomes, strict=True), strict=True))
        variables = {
            name: (grid.dimensions, np.reshape(columns[name], grid.shape), {"description": text})
            for name, text in self._variables.items()
        }
        coords = {
            name: list(values) if name in grid.dimensions else values[0]
            for name, values in grid.axes.items()
        }
        tags = {"sysid_kind": "sweep", "format_version": FORMAT_VERSION}
        return xr.Dataset(
            variables, coords, {**self._attributes, **tags, "sysid_version": self._version}
        )

    @contextmanager
    def saving(self) -> Iterator[None]:
        """Keep the file up to date from another thread, so that no worker waits for the disk."""
        if self._path is None:
            yield
            return
        self._save()  # a place that cannot be written is refused before any work
        finished = threading.Event()
        try:
            with ThreadPoolExecutor(1) as thread:
                try:
                    self._saver = thread.submit(self._save_until, finished)
                    yield
                finally:
                    finished.set()
        finally:
            self._save()

    def _save_until(self, finished: threading.Event) -> None:
        rest = 0.0
        while not finished.wait(max(rest, 0.05)):
            began = time.thread_time()
            if self._changed:
                self._save()
            rest = 10 * (time.thread_time() - began)  # so saving takes a tenth of a core at most

    def _save(self) -> None:
        assert self._path is not None
        self._changed = False
        save_dataset(self._path, self.dataset(), kind="sweep", version=FORMAT_VERSION)

    def _resume(self, path: FilePath, subject: Subject) -> None:
        try:
            old = open_dataset(path, kind="sweep", version=FORMAT_VERSION)
        except InputError as error:
            raise InputError(f"{error} It was left as it is. {_ELSEWHERE}") from None
        if from_version_1 := old.attrs["format_version"] == 1:
            old = old.assign_attrs(_OF_VERSION_1)
        old.attrs.setdefault("level_steps", "[]")  # which earlier releases did not write
        if differences := self._differences(old):
            raise InputError(
                f"{os.fspath(path)} holds a sweep with other settings: {'; '.join(differences)}. "
                f"{_ELSEWHERE}"
            )
        try:
            columns = {
                name: old[name].transpose(*self._grid.axes, missing_dims="ignore").values.ravel()
                for name in self._variables
                if not (from_version_1 and name == "least_error")
            }
            rows = zip(*(column.tolist() for column in columns.values()), strict=True)
            for cell, row in zip(self._grid.cells(), rows, strict=True):
                self._outcomes[cell] = Outcome(**dict(zip(columns, row, strict=True)))
        except (KeyError, ValueError):
            raise InputError(
                f"{os.fspath(path)} was edited and no longer holds a whole sweep. {_ELSEWHERE}"
            ) from None
        self._version = old.attrs.get("sysid_version", "unknown")
        if self._version != __version__ and self.unscored():
            raise InputError(
                f"{os.fspath(path)} was begun with sysid {self._version}, and {__version__} may "
                f"give other numbers. {_ELSEWHERE}"
            )
        if from_version_1:  # what it lacks needs no fit
            for cell, outcome in self._outcomes.items():
                if outcome.scored:
                    self._outcomes[cell] = outcome._replace(least_error=subject.least_error(cell))

    def _differences(self, old: xr.Dataset) -> list[str]:
        then: dict[Any, Any] = {name: np.array(old.attrs[name]).tolist() for name in old.attrs}
        then |= {name: old[name].values.ravel().tolist() for name in old.coords}
        now = self._attributes | {name: list(values) for name, values in self._grid.axes.items()}
        names = [name for name in now if then.get(name) != now[name]]
        if {"source", "log_sha256", "fit_sha256"} & set(names):
            return ["it was made from other data"]
        causes = [name for name in names if name not in ("unknowns", "least_ratio")]
        return [f"{name} was {_brief(then.get(name))}, not {_brief(now[name])}" for name in causes]


def _has_content(path: FilePath) -> bool:
    return os.path.isfile(path) and os.path.getsize(path) > 0


def _brief(value: Any) -> str:
    if not isinstance(value, list):
        return str(value)
    return ",".join(map(str, value if len(value) <= 12 else [*value[:3], "...", value[-1]]))
