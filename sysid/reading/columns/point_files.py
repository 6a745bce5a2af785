"""A file for each point, all with the same header, so that only their names tell them apart."""

import os
import re
from collections.abc import Sequence

from sysid.common.errors import InputError
from sysid.data.names import folded
from sysid.reading import lookup
from sysid.reading.columns.clocks import plain_time, whole_clock
from sysid.reading.columns.long_form import label_columns, value_columns
from sysid.reading.notes import Notes, listed
from sysid.reading.options import Options
from sysid.reading.table import Table


def name_by_files(tables: Sequence[Table], options: Options, notes: Notes) -> None:
    """A channel that no column is called may be a file: `supply`, or its column `supply/Value`."""
    for request in lookup.split_requests(options.states + options.inputs, tables):
        if isinstance(request, int) or any(lookup.find(table, request) for table in tables):
            continue
        file, _, column_name = request.partition("/")
        for table in tables:
            if not _is_called(table, file):
                continue
            if column_name:
                columns = lookup.columns_of(table, [column_name])
            else:
                columns = _values(table, request, options)
            if len(columns) == 1:
                notes.add(
                    f"{request!r} was taken from {table.label(columns[0])} of {table.source}."
                )
                table.names[columns[0]] = request


def _is_called(table: Table, name: str) -> bool:
    """With or without its endings, such as .csv.gz."""
    own, name = folded(os.path.basename(table.source)), folded(name)
    return re.fullmatch(re.escape(name) + r"(\.[a-z]\w{0,6})?(\.gz|\.bz2|\.xz)?", own) is not None


def _values(table: Table, request: str, options: Options) -> list[int]:
    time = whole_clock(table, lookup.columns_of(table, options.time) or plain_time(table, ()))
    columns = value_columns(table, time)
    for label in label_columns(table, time + columns):
        if folded(request) in map(folded, table.head(label)):
            return []  # It is a tag in long form, which the file is named after.
    if len(columns) > 1:
        names = [table.names[column] for column in columns]
        raise InputError(
            f"{request!r} is the file {table.source}, whose values may be {listed(names, 6)}. Name "
            f"the column too, as in '{request}/{names[0]}'."
        )
    return columns
