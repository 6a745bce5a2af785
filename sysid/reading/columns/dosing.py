"""Dosing tables in NONMEM's layout, whose rows are either doses or samples."""

import numpy as np
import pandas as pd

from sysid.common.checks import Mask
from sysid.reading.notes import Notes
from sysid.reading.table import Codes, Integers, Table

_NO_SAMPLE = ("MDV", "EVID")  # flags that are 0 on the row of a sample
_LEAST_UNREAD = {"ADDL": 1, "SS": 1, "EVID": 3}  # further doses, a steady state, a reset


def dose_column(table: Table) -> int | None:
    return _items(table).get("AMT")


def flag_columns(table: Table) -> list[int]:
    return [at for name, at in _items(table).items() if name in (*_NO_SAMPLE, *_LEAST_UNREAD)]


def unsampled_rows(table: Table, flags: dict[int, Codes], lines: Integers, notes: Notes) -> Mask:
    """Those whose states only hold a place. Warns of events that the rows do not spell out."""
    unsampled = np.zeros(len(lines), dtype=bool)
    for column, (codes, cells) in flags.items():
        name, flag = table.names[column].upper(), pd.to_numeric(cells, errors="coerce")[codes]
        if name in _NO_SAMPLE:
            unsampled |= flag > 0
        if name in _LEAST_UNREAD:
            unread = flag >= _LEAST_UNREAD[name]
            what = (
                f"Rows whose {name} implies more doses or a reset, which were not applied (give "
                "each dose a row, and each reset a new run)"
            )
            notes.count(what, unread.sum(), table.place(lines[unread.argmax()]), warn=True)
    what = "Rows flagged as no sample, whose states were taken as not measured"
    notes.count(what, unsampled.sum(), table.place(lines[unsampled.argmax()]))
    return unsampled


def _items(table: Table) -> dict[str, int]:
    """The columns by name, if it is a dosing table. One such name alone may mean anything."""
    items = {name.upper(): at for at, name in enumerate(table.names)}
    return items if len(items.keys() & {"AMT", "DV", *_NO_SAMPLE}) > 1 else {}
