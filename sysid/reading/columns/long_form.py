"""Tables in long form, whose rows hold a tag, a time and that tag's value."""

import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pandas as pd

from sysid.common.checks import Array, Mask
from sysid.common.errors import InputError
from sysid.data.names import folded
from sysid.reading import lookup
from sysid.reading.cells import SWITCHES, as_numbers, is_missing, is_number, is_value
from sysid.reading.columns.clocks import (
    holds,
    is_called_row_number,
    passed_over,
    plain_time,
    whole_clock,
)
from sysid.reading.columns.dosing import DosingTable
from sysid.reading.notes import Notes, listed
from sysid.reading.options import Column, Options, option
from sysid.reading.table import Cells, Chunk, Codes, Integers, StoredTable, Table, as_text, blanked

_TAG_WORD = re.compile(
    r"tag(name|id)?|(var)?name|entity|sensor|field|variable|channel|(data)?point|metric|topic"
    r"|signal|parameter|key|item|series|id"
)
_MODE_WORD = re.compile(r"mod(e|us)|md|status|state|step|stage|phase")
_LEAST_NUMERIC_TAG = 100  # a smaller number more likely means a column
_LEAST_SAMPLES = 3  # along a row, to show that time runs that way
_MOST_TAGS = 50_000
_MOST_LABEL_COLUMNS = 12
_ENOUGH_ROWS = 10_000  # to judge whether labels stand for different sensors


class Labels:
    """Numbers the distinct cells of a column, chunk by chunk, in the order that they appear."""

    def __init__(self) -> None:
        self.codes: dict[str, int] = {}

    def __call__(self, cells: Cells) -> Integers:
        encoded = as_text(cells).dictionary_encode()
        distinct = (cell.strip() for cell in encoded.dictionary.to_pylist())
        codes = [self.codes.setdefault(cell, len(self.codes)) for cell in distinct]
        return np.array(codes, dtype=np.int64)[encoded.indices.to_numpy()]


class LongTable(StoredTable):
    """Each tag is one more column, and a chunk of that column has only the rows of that tag."""

    def __init__(
        self, table: Table, labels: list[int], value: int, time: list[int], options: Options
    ) -> None:
        others = lookup.columns_of(table, options.run + options.accuracy_columns)
        super().__init__(table, list(dict.fromkeys([*labels, value, *time, *others])))
        self.labels, self.value, self.time = labels, value, time
        self._missing = set(map(str.lower, options.missing))
        self._coders = {column: Labels() for column in labels}
        self._codes = [
            {column: self._coders[column](text) for column, text in zip(labels, cells, strict=True)}
            for _, cells in super().chunks(labels)
        ]
        cells: dict[str, tuple[int, int]] = {}
        for column, coder in self._coders.items():
            if len(coder.codes) <= _MOST_TAGS:
                cells = {tag: (column, code) for tag, code in coder.codes.items() if tag} | cells
        tags = {tag: [cell] for tag, cell in cells.items()}
        for name in options.channel_names:  # "kitchen/temp" picks by two columns.
            if name not in tags and set(name.split("/")) <= set(cells):
                tags[name] = [cells[part] for part in name.split("/")]
        self.tags = dict(enumerate(tags.values(), start=len(table.names)))
        self.names = [*table.names, *tags]

    def head(self, column: int) -> list[str]:
        return [] if column in self.tags else super().head(column)

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        """The first of `columns` is a tag's."""
        stored = super().chunks([self.value, *columns[1:]])
        for codes, (lines, cells) in zip(self._codes, stored, strict=True):
            matches = [codes[column] == code for column, code in self.tags[columns[0]]]
            rows = np.flatnonzero(np.all(matches, axis=0))
            if not len(rows):
                continue
            in_a_row = rows[-1] - rows[0] + 1 == len(rows)
            values, *others = (
                c[rows[0] : rows[-1] + 1] if in_a_row else c.take(rows) for c in cells
            )
            for column, coder in self._coders.items():  # A quality flag may void its value.
                void = [
                    code for label, code in coder.codes.items() if label.lower() in self._missing
                ]
                if void:
                    values = blanked(values, np.isin(codes[column][rows], void))
            yield lines[rows], [values, *others]

    def other_spellings(self, column: int) -> list[int]:
        """Tags that differ from that of `column` only in letter case or punctuation."""

        def letters(tag: int) -> str:
            return "".join(filter(str.isalnum, folded(self.names[tag])))

        own, origin = letters(column), self.tags[column][0][0]
        fellows = (tag for tag, cells in self.tags.items() if cells[0][0] == origin)
        return [tag for tag in fellows if tag != column and letters(tag) == own]

    def label(self, column: int) -> str:
        return f"tag {self.names[column]!r}" if column in self.tags else super().label(column)


def by_tags(table: Table, options: Options, notes: Notes) -> Table:
    """A `LongTable`, if the channels asked for are no columns of `table` and may be its tags."""
    requests = lookup.split_requests(options.states + options.inputs, [table])
    if isinstance(table, DosingTable) and table.has_channels():
        return table  # Its kinds of sample are columns already, beside the doses.
    given = lookup.columns_of(table, options.long_form)
    if len(given) != 2 and any(lookup.find(table, request) for request in requests):
        if options.long_form and given:
            raise InputError(
                f"{option('long_form')} takes the column of the tags, then that of the values."
            )
        return table
    if not given and _has_a_row_for_each(table, requests):
        raise InputError(
            f"In {table.source}, each channel is one row and time runs along it, as a plate reader "
            "writes them. Transpose the table, so that each channel is a column. A data frame will "
            "do: pandas.read_csv(..., index_col=0).T"
        )
    found = lookup.columns_of(table, options.time) or plain_time(table, given)
    if not found:
        rising = passed_over(table, given)
        found = [column for column in rising if not lookup.is_value_name(table.names[column])][:1]
    time = [] if options.ignore_time else whole_clock(table, found, given)
    others = time + lookup.columns_of(table, options.run + options.accuracy_columns)
    tags = given[:1] or _numeric_tags(table, requests, others)
    values = given[1:] or value_columns(table, others + tags)
    labels = tags + label_columns(table, others + values[:1] + tags)
    if not labels or not values:
        return table
    long = LongTable(table, labels, values[0], time, options)
    requests = lookup.split_requests(options.states + options.inputs, [long])
    sought = [str(request) for request in requests if tags or isinstance(request, str)]
    named = any(lookup.find(long, request) for request in sought)
    if len(values) > 1 and named:
        raise InputError(
            f"{table.source} is in long form, but its values may be in "
            f"{' or '.join(map(table.label, values[:4]))}. Give the column of the tags and that of "
            f"the values, as in {option('long_form', _columns(table, labels[0], values[0]))}."
        )
    if not named and not given and not _has_long_names(table, labels[0], values[0]):
        return table
    notes.add(f"{table.source} was read in long form, with values from {table.label(values[0])}.")
    return long


def label_columns(table: Table, taken: Collection[int], channels: Sequence[int] = ()) -> list[int]:
    """Those of words, or of numbers that recur where a name suggests long form.

    One with a tag's kind of name ranks first.
    """
    holds_values = len(channels) == 1 and lookup.is_value_name(table.names[channels[0]])

    def is_label(column: int) -> bool:
        cells, is_called_tag = table.head(column)[:50], _is_called(_TAG_WORD, table.names[column])
        if (is_called_tag or holds_values) and all(map(str.isdigit, cells)):
            return _are_codes(table.head(column))
        if not is_called_tag:
            cells = [] if all(map(is_number, cells[:11])) else as_numbers(cells)
        return sum(not (is_value(cell) or is_missing(cell)) for cell in cells) > 0.8 * len(cells)

    found = (c for c in range(min(len(table.names), 200)) if c not in taken and is_label(c))
    ranked = sorted(found, key=lambda column: not _is_called(_TAG_WORD, table.names[column]))
    return ranked[:_MOST_LABEL_COLUMNS]


def check_one_series(
    table: Table,
    channels: Sequence[int],
    is_state: Mask,
    column: int,
    coded: Codes,
    time: Array,
    values: Array,
    notes: Notes,
) -> None:
    """Rows whose labels in `column` differ may be different sensors, which must not be mixed."""
    codes, labels = coded
    if np.all(codes == codes[0]):
        return
    measured = np.flatnonzero(~np.isnan(values).all(axis=1))
    order = measured[np.argsort(time[measured], kind="stable")]
    present = [labels[code] for code in pd.unique(codes[order])]
    if not present:
        return
    name = table.names[channels[0]] or str(channels[0] + 1)
    if isinstance(table, LongTable):
        cure = f"Name one series by both labels, as in '{present[0]}/{name}'"
        if bad := [label for label in present if label.lower().startswith("bad")]:
            notes.warn(
                f"Some values of {name!r} are flagged {bad[0]!r} in {table.label(column)} of "
                f"{table.source}. To leave them out, give {option('missing', bad[0])}."
            )
    elif len(channels) == 1:
        cure = (
            f"The table seems to be in long form: name those tags in {option('states')}, with "
            f"{option('long_form', _columns(table, column, channels[0]))}"
        )
    else:
        cure = "Keep the rows of one of them"
    message = (
        f"In {table.source}, {name!r} mixes the rows of {listed(present, 4)} in "
        f"{table.label(column)}. {cure}. If they are runs, name that column in {option('run')}."
    )
    turns = np.flatnonzero(np.diff(codes[order]))
    # Modes and batches last for a while, and their rows lie in order of time.
    turns_in_file = int(np.count_nonzero(np.diff(codes[measured])))
    interleaved = len(turns) > min(0.6 * len(order), 2 * turns_in_file)
    turns = turns[:: 1 + len(turns) // _ENOUGH_ROWS]
    before, after = order[turns], order[turns + 1]
    jumps = np.nan_to_num(np.abs(values[after] - values[before]))
    clashes = (time[before] == time[after]) & jumps.any(axis=1)
    named = len(channels) == 1 and _has_long_names(table, column, channels[0])
    if not len(turns):
        return
    first = order[:_ENOUGH_ROWS]
    by_label = first[np.argsort(codes[first], kind="stable")]
    within = np.nan_to_num(np.abs(np.diff(values[by_label], axis=0)))
    leaps = np.median(jumps, axis=0) > 2 * np.median(within, axis=0)
    # A mode switches an input, which a state may follow at once.
    is_mode = leaps[~is_state].any() or _is_called(_MODE_WORD, table.names[column])
    if is_mode and not (interleaved or named):
        return
    if named or 4 * clashes.sum() > len(turns):
        raise InputError(message)
    recurs = len(turns) >= 2 * len(present) and len(present) <= len(order) / 3
    if recurs and (interleaved or leaps.all()):
        notes.warn(message)


def _numeric_tags(table: Table, requests: Sequence[Column], taken: Collection[int]) -> list[int]:
    """The column of tags, under any name, if all that is asked for are large numbers."""
    asked = set(map(str, requests))
    if not asked or not all(tag.isdecimal() and int(tag) >= _LEAST_NUMERIC_TAG for tag in asked):
        return []
    coded = [c for c in range(len(table.names)) if c not in taken and _are_codes(table.head(c), 1)]
    # In a file sorted by tag, those asked for may lie far down.
    return sorted(coded, key=lambda column: asked.isdisjoint(table.head(column)))[:1]


def _are_codes(cells: list[str], uses: int = 3) -> bool:
    return all(map(str.isdigit, cells)) and 0 < len(set(cells)) <= len(cells) / uses


def value_columns(table: Table, taken: Collection[int]) -> list[int]:
    """The one with a value's kind of name; else those with numbers that change."""
    free = [c for c in range(len(table.names)) if c not in taken]
    free = [column for column in free if not is_called_row_number(table, column)]
    called = [column for column in free if lookup.is_value_name(table.names[column])]
    numeric = [
        column
        for column in called or free
        if not _is_called(_TAG_WORD, table.names[column]) or column in called
        if any(is_number(c) or c.lower() in SWITCHES for c in as_numbers(table.head(column)))
    ]
    changing = [column for column in numeric if len(set(table.head(column))) > 1]
    return changing or numeric or called


def _has_a_row_for_each(table: Table, requests: Sequence[Column]) -> bool:
    """Whether the names asked for each head one row of numbers, in place of a column."""
    if any(lookup.is_value_name(name) for name in table.names):
        return False
    asked = {lookup.without_unit(str(request)) for request in requests}
    for column in range(min(2, len(table.names) - _LEAST_SAMPLES)):
        labels = [lookup.without_unit(cell) for cell in table.head(column) if not is_value(cell)]
        if len(set(labels)) == len(labels) and not asked.isdisjoint(labels):
            last = range(len(table.names))[-_LEAST_SAMPLES - 1 :]
            return sum(holds(table, at, is_number) for at in last) >= _LEAST_SAMPLES
    return False


def _has_long_names(table: Table, tag: int, value: int) -> bool:
    return _is_called(_TAG_WORD, table.names[tag]) and lookup.is_value_name(table.names[value])


def _is_called(word: re.Pattern[str], name: str) -> bool:
    return any(map(word.fullmatch, lookup.words_of(name)))


def _columns(table: Table, *columns: int) -> str:
    return ",".join(table.names[column] or str(column + 1) for column in columns)
