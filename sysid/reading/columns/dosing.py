"""Dosing tables in the layout of NONMEM and Monolix, whose rows are either doses or samples.

Other columns, the items, say what a row means. Those that speak of one row are applied here.
Those that add rows, ADDL and RATE, need the times: see `grid/doses.py`.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from sysid.common.checks import Array, Mask
from sysid.common.errors import InputError
from sysid.reading import lookup
from sysid.reading.cells import is_missing, is_number
from sysid.reading.columns.floats import NumberParser
from sysid.reading.notes import Notes, listed
from sysid.reading.options import Options, option
from sysid.reading.table import Cells, Chunk, Integers, StoredTable, Table, as_text, blanked

_SYNONYMS = {"AMOUNT": "AMT", "OBS": "DV", "YTYPE": "DVID", "ADM": "CMT", "TINF": "DUR"}
_TELLING = {"AMT", "DV", "EVID", "MDV", "ADDL", "CENS", "DVID"}  # Two of these make such a table.
_NUMERIC = ("AMT", "EVID", "MDV", "ADDL", "II", "RATE", "DUR", "SS", "CENS")
_ITEMS = {*_NUMERIC, "DV", "DVID", "CMT", "LIMIT"}


@dataclass(frozen=True)
class Dosage:
    """What an input takes from the rows of doses."""

    kind: Literal["boluses", "infusions"]
    rows: Mask


class DosingTable(StoredTable):
    """Without the rows that are commented out. Each kind of sample or dose is a column."""

    def __init__(self, table: Table, items: dict[str, int], options: Options, notes: Notes) -> None:
        super().__init__(table, range(len(table.names)))
        self.names, self.parts = list(table.names), {}
        self.items, self._options, self._notes = items, options, notes
        self._drop_comments()
        if not sum(len(lines) for lines, _ in self._chunks):
            raise InputError(f"{table.source} has no rows of samples.")
        self.lines = np.concatenate([lines for lines, _ in self._chunks])
        self.numbers = {name: self._numbers(name) for name in _NUMERIC}
        # The column whose cells each one takes, and the rows from which it takes them.
        self._views: dict[int, tuple[int, Mask]] = {}
        self._sides: dict[int, Array] = {}
        self.dosages: dict[int, Dosage] = {}
        self._set_up_samples()
        if "AMT" in items:
            self._set_up_doses()

    def rows_at(self, lines: Integers) -> Integers:
        return np.searchsorted(self.lines, lines)

    def has_channels(self) -> bool:
        """Whether each state and input is a column here, so that no tags need be sought."""
        options = self._options
        if options.long_form:  # The states are then tags, and never the numbers of columns.
            states = lookup.columns_of(self, options.states)
            if not all(column in self._views for column in states):
                return False
        requests = lookup.split_requests(options.states + options.inputs, [self])
        return all(lookup.find(self, request) for request in requests)

    def head(self, column: int) -> list[str]:
        return super().head(column) if column in self._columns else []

    def chunks(self, columns: Sequence[int]) -> Iterator[Chunk]:
        first = 0
        for lines, stored in self._chunks:
            rows = slice(first, first + len(lines))
            yield lines, [self._cells(column, stored, rows) for column in columns]
            first = rows.stop

    def _cells(self, column: int, stored: list[Cells], rows: slice) -> Cells:
        if column not in self._views:
            return stored[column]
        origin, own = self._views[column]
        cells = stored[origin]
        if origin in self._sides:
            cells = _as_bounds(cells, self._sides[origin][rows])
        return blanked(cells, ~own[rows])

    def _drop_comments(self) -> None:
        """A row that starts with C, in a first column that is called C or else holds numbers."""
        if self.names[0].upper() != "C" and not _mostly_numbers(self.head(0)):
            return
        kept = []
        for lines, cells in self._chunks:
            first = as_text(cells[0]).to_pylist()
            commented = np.array([cell.lstrip().startswith(("C", "c")) for cell in first], bool)
            if commented.any():
                what = "Rows that a C comments out, skipped"
                self._notes.count(what, commented.sum(), self.place(lines[commented.argmax()]))
            rows = np.flatnonzero(~commented)
            kept.append((lines[rows], [column.take(rows) for column in cells]))
        self._chunks = [chunk for chunk in kept if len(chunk[0])]

    def _set_up_samples(self) -> None:
        flagged = (self.numbers["MDV"] > 0) | (self.numbers["EVID"] > 0)
        if self._is_chosen("MDV") or self._is_chosen("EVID"):
            flagged[:] = False
        self._count("Rows flagged as no sample, whose states were taken as not measured", flagged)
        columns = self._sample_columns()
        for column in columns:
            texts = self._texts(column)
            sampled = ~flagged
            if column == self.items.get("DV") and self.items.keys().isdisjoint({"MDV", "EVID"}):
                # With no flags, the 0 on the row of a dose only holds the place.
                placeholders = (self.numbers["AMT"] > 0) & (_plain_numbers(texts) == 0)
                self._count("Zeros on the rows of doses, taken as not measured", placeholders)
                sampled = ~placeholders
            self._views[column] = column, sampled
            has_value = self._has_value(texts)
            if column == self.items.get("DV", columns[0]) and "CENS" in self.items:
                self._sides[column] = self._censoring(sampled)
                has_value = has_value | (self._sides[column] != 0)
            self._split_samples(column, sampled & has_value)

    def _sample_columns(self) -> list[int]:
        """DV, and the states that are asked for: whole, or by kind as in CONC2."""
        if given := lookup.columns_of(self, self._options.long_form):
            return given[1:]
        requests = lookup.split_requests(self._options.states, [self])
        stems = [re.sub(r"[\d_]+$", "", name) for name in requests if isinstance(name, str)]
        columns = lookup.columns_of(self, [*requests, *stems])
        columns = [column for column in columns if column not in self.items.values()]
        return [self.items["DV"], *columns] if "DV" in self.items else columns

    def _has_value(self, texts: pd.Series) -> Mask:
        missing = pd.Series(self._options.missing, dtype=str)
        marked = texts.map(is_missing) | texts.str.lower().isin(missing.str.lower())
        return ~marked.to_numpy(bool) & ~np.isin(_plain_numbers(texts), _plain_numbers(missing))

    def _censoring(self, sampled: Mask) -> Array:
        """−1 where a sample says only "below this", and 1 for "above this"."""
        sides = np.where(sampled, -np.sign(self.numbers["CENS"]), 0)
        if "LIMIT" in self.items and sides.any():
            limits = _plain_numbers(self._texts(self.items["LIMIT"]))
            what = (
                "Censored samples that were kept as bounds on one side, without their other end in "
                "LIMIT (a model that goes past that end is not penalised)"
            )
            self._count(what, (sides != 0) & np.isfinite(limits) & (limits != 0), warn=True)
        return sides

    def _split_samples(self, column: int, sampled: Mask) -> None:
        given = lookup.columns_of(self, self._options.long_form)
        if given[1:] == [column]:
            tags = self._labels(given[0])
            for tag in pd.unique(tags[sampled]):
                self._add_view(tag, column, sampled & (tags == tag))
            return
        kinds = self._kinds(("DVID", "CMT"), sampled)
        if len(kinds) > 1:
            parts = [self._add_view(self._name(column, k), column, kinds[k]) for k in kinds]
            self._split(column, parts, "samples")

    def _set_up_doses(self) -> None:
        amount = self.items["AMT"]
        doses = self.numbers["AMT"] != 0
        infused = doses & ((self.numbers["RATE"] != 0) | (self.numbers["DUR"] != 0))
        rate = self.items.get("RATE", self.items.get("DUR"))
        kinds = self._kinds(("CMT",), doses)
        if len(kinds) < 2:
            self._add_dosages(amount, rate, doses, infused)
            return
        amounts, rates = [], []
        for kind, rows in kinds.items():
            amounts.append(self._add_view(self._name(amount, kind), amount, rows))
            own_rate = None
            if rate is not None and (rows & infused).any():
                own_rate = self._add_view(self._name(rate, kind), rate, rows)
                rates.append(own_rate)
            self._add_dosages(amounts[-1], own_rate, rows, infused)
        self._split(amount, amounts, "doses")
        if rate is not None and rates:
            self.parts[rate] = rates

    def _add_dosages(self, amount: int, rate: int | None, doses: Mask, infused: Mask) -> None:
        """An input is either amounts or a rate, so boluses and infusions need one each."""
        boluses, infusions = (
            Dosage("boluses", doses & ~infused),
            Dosage("infusions", doses & infused),
        )
        self.dosages[amount] = boluses
        if rate is None or not infusions.rows.any():
            return
        self.dosages[rate] = infusions
        inputs = lookup.columns_of(self, self._options.inputs)
        asks_for_rate = rate in inputs or self._is_chosen("RATE") or self._is_chosen("DUR")
        if asks_for_rate:
            return
        if not boluses.rows.any():
            self.dosages[amount] = infusions
        elif amount in inputs or self._is_chosen("AMT"):
            both = f"{self.names[amount]},{self.names[rate]}"
            raise InputError(
                f"In {self.source}, {self.names[amount]!r} has boluses, which are amounts, and "
                f"infusions, which are rates. Give each an input, as in {option('inputs', both)}."
            )

    def _kinds(self, items: Sequence[str], rows: Mask) -> dict[str, Mask]:
        """The `rows` by their labels in the items. A later item counts if it tells more apart."""
        labels = np.full(len(rows), "", dtype=object)
        for name in items:
            if name not in self.items or self._is_chosen(name):
                continue
            own = self._labels(self.items[name])
            if (unlabelled := rows & (own == "")).any() and len(set(own[rows]) - {""}) > 1:
                raise InputError(
                    f"{self.place(self.lines[unlabelled.argmax()], self.items[name])} is empty, so "
                    "the row could belong to several channels. Fill it in."
                )
            finer = np.where(labels == "", own, labels + "_" + own)
            if len(set(own[rows]) - {""}) > 1 and len(set(finer[rows])) > len(set(labels[rows])):
                labels = finer
        in_order = sorted(set(labels[rows]), key=lambda label: (len(label), label))
        return {label: rows & (labels == label) for label in in_order}

    def _name(self, column: int, kind: str) -> str:
        """DV2 or AMT_depot. A kind of sample that has a name goes by that."""
        name = self.names[column]
        stem = lookup.bare(name)
        if kind[0].isdigit():
            return stem + kind + name.removeprefix(stem)
        return kind if column == self.items.get("DV") else f"{stem}_{kind}{name.removeprefix(stem)}"

    def _add_view(self, name: str, origin: int, rows: Mask) -> int:
        self._views[len(self.names)] = origin, rows
        self.names.append(name)
        return len(self.names) - 1

    def _split(self, column: int, parts: list[int], what: str) -> None:
        self.parts[column] = parts
        self._notes.add(
            f"In {self.source}, {self.names[column]!r} holds {what} of {len(parts)} kinds, each a "
            f"channel of its own: {listed(self.names[part] for part in parts)}."
        )

    def _is_chosen(self, item: str) -> bool:
        """Whether it is asked for by its own name or number, as a channel or as the run."""
        options, column = self._options, self.items.get(item)
        chosen = lookup.columns_of(self._table, options.states + options.inputs + options.run)
        return column in chosen

    def _numbers(self, item: str) -> Array:
        """Its number in each row: 0 where the cell is empty, or the table lacks the item."""
        if item not in self.items:
            return np.zeros(len(self.lines))
        column = self.items[item]
        parse = NumberParser(self, column, "item", self._options, self._notes)
        numbers = np.concatenate([parse(cells[column], lines) for lines, cells in self._chunks])
        return np.where(np.isnan(numbers), 0.0, numbers)

    def _texts(self, column: int) -> pd.Series:
        texts = [as_text(cells[column]).to_pandas() for _, cells in self._chunks]
        return pd.concat(texts, ignore_index=True).str.strip()

    def _labels(self, column: int) -> np.ndarray:
        """As text, where 2 and 2.0 are alike and a mark for no value is empty."""
        texts = self._texts(column).str.replace(r"[.,]0*$", "", regex=True)
        return texts.mask(texts.map(is_missing), "").to_numpy(dtype=object)

    def _count(self, what: str, rows: Mask, *, warn: bool = False) -> None:
        self._notes.count(what, rows.sum(), self.place(self.lines[rows.argmax()]), warn=warn)


def with_dosing_items(table: Table, options: Options, notes: Notes) -> Table:
    """A `DosingTable`, if it is one. One such name alone may mean anything."""
    names = [lookup.without_unit(name).upper() for name in table.names]
    items = {name: at for at, name in enumerate(names) if name in _ITEMS}
    is_named_so = not _TELLING.isdisjoint(items)
    describes_doses = "AMT" in items and not {"RATE", "II", "SS", "CMT"}.isdisjoint(items)
    for at, name in enumerate(names):
        if name in _SYNONYMS:
            items.setdefault(_SYNONYMS[name], at)
    if not (describes_doses or (is_named_so and len(_TELLING & items.keys()) > 1)):
        return table
    if "DV" in items and items["DV"] in lookup.columns_of(table, options.inputs):
        return table  # That DV is rather a disturbance variable.
    return DosingTable(table, items, options, notes)


def _as_bounds(cells: Cells, sides: Array) -> Cells:
    """Censored samples as they are written elsewhere: <1.0, or BLQ where there is no number."""
    if not sides.any():
        return cells
    texts = as_text(cells).to_pylist()
    written = cells.tolist() if isinstance(cells, pd.Series) else texts
    for row in np.flatnonzero(sides):
        text, is_below = texts[row].strip(), sides[row] < 0
        if is_missing(text):
            written[row] = "BLQ" if is_below else ">ULOQ"
        elif is_number(text):
            written[row] = ("<" if is_below else ">") + text
    return pd.Series(written, dtype=object)


def _plain_numbers(texts: pd.Series) -> Array:
    """NaN for anything else."""
    return pd.to_numeric(texts.str.replace(",", "."), errors="coerce").to_numpy(float)


def _mostly_numbers(cells: list[str]) -> bool:
    return 2 * sum(map(is_number, cells)) > len(cells)
