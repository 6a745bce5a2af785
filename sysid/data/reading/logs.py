"""`read_log` and `read_logs`."""

from typing import Any

import numpy as np
import pandas as pd

from sysid.common.errors import InputError
from sysid.data.log import Log


def read_log(source: Any, **options: Any) -> Log:
    logs = read_logs(source, **options)
    if len(logs) > 1:
        raise InputError(f"The log holds {len(logs)} runs. Read it with read_logs.")
    return logs[0]


def read_logs(
    source: Any,
    *,
    states: Any,
    inputs: Any = (),
    time: Any = None,
    dt: float | None = None,
    run: Any = None,
) -> list[Log]:
    logs = []
    for path in source if isinstance(source, list | tuple) else [source]:
        try:
            frame = pd.read_csv(path, skipinitialspace=True, float_precision="round_trip")
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from None
        x, u, t, r = (_columns(frame, given) for given in (states, inputs, time, run))
        for part in [part for _, part in frame.groupby(r)] if r else [frame]:
            step = dt or (_step(part[t[0]]) if t else 1.0)
            logs.append(Log(part[x], part[u], step))
    return logs


def _step(time: pd.Series) -> float:
    if time.dtype.kind not in "if":
        stamps = pd.to_datetime(time)
        time = (stamps - stamps.iloc[0]).dt.total_seconds()
    return float(np.diff(time).mean())


def _columns(frame: pd.DataFrame, given: Any) -> list[str]:
    items = [given] if isinstance(given, str | int) else given or ()
    names = [name for item in items for name in str(item).split(",")]
    try:
        return [frame.columns[int(n) - 1] if n.isdigit() else frame[n].name for n in names]
    except (KeyError, IndexError):
        raise InputError(f"Not all of {names} are among {list(frame.columns)}.") from None
