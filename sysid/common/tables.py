"""Headings, paragraphs and tables, written once and shown as text or as HTML."""

import shutil
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape


@dataclass(frozen=True)
class Table:
    """`cells[i][j]` lies in `rows[i]` and `columns[j]`."""

    rows: Sequence[str]
    columns: Sequence[str]
    cells: Sequence[Sequence[str]]
    corner: str = ""


@dataclass(frozen=True)
class Section:
    title: str
    table: Table | None = None
    notes: Sequence[str] = ()


def printable(text: str) -> str:
    """`text` on one line, with control characters spelled out so that no terminal obeys them."""
    return "".join(
        letter if letter.isprintable() else " " if letter.isspace() else ascii(letter)[1:-1]
        for letter in text
    )


def as_text(sections: Iterable[Section]) -> str:
    width = min(max(shutil.get_terminal_size((100, 24)).columns, 40), 160)
    blocks = []
    for section in sections:
        lines = wrapped(section.title, width, "")
        lines += _table_lines(section.table, width) if section.table else []
        lines += [line for note in section.notes for line in wrapped(note, width, "  ")]
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks)


def wrapped(text: str, width: int, indent: str) -> list[str]:
    hanging = indent + "  " * text.startswith("- ")
    return textwrap.wrap(
        printable(text),
        min(width, 100),
        initial_indent=indent,
        subsequent_indent=hanging,
        break_long_words=False,
        break_on_hyphens=False,
    )


def as_html(sections: Iterable[Section]) -> str:
    """A fragment for a notebook, which brings its own style. The class keeps MathJax off any $."""
    parts = []
    for section in sections:
        parts.append(f"<p><strong>{_escaped(section.title)}</strong></p>")
        parts += [table_html(section.table)] if section.table else []
        parts += [f"<p>{_escaped(note)}</p>" for note in section.notes]
    return '<div class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"


def table_html(table: Table) -> str:
    head = "".join(f"<th>{_escaped(name)}</th>" for name in (table.corner, *table.columns))
    body = "".join(
        f"<tr><th>{_escaped(name)}</th>{''.join(f'<td>{_escaped(c)}</td>' for c in cells)}</tr>"
        for name, cells in zip(table.rows, table.cells, strict=True)
    )
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def _escaped(text: str) -> str:
    # JupyterLab looks for formulas in spite of the class, but never across elements.
    return escape(printable(text)).replace("$", "<span>$</span>")


def _table_lines(table: Table, width: int) -> list[str]:
    """Columns that do not fit in `width` continue below, under the same row names."""
    names = _aligned([table.corner, *table.rows], right=False)
    blocks: list[list[str]] = []
    for j, heading in enumerate(table.columns):
        column = _aligned([heading, *(cells[j] for cells in table.cells)], right=True)
        if not blocks or _width(blocks[-1][0]) + 2 + _width(column[0]) > width:
            blocks.append(["  " + name for name in names])
        blocks[-1] = [f"{line}  {cell}" for line, cell in zip(blocks[-1], column, strict=True)]
    return [line.rstrip() for block in blocks for line in ("", *block)][1:]


def _aligned(cells: Sequence[str], *, right: bool) -> list[str]:
    cells = [printable(cell) for cell in cells]
    widest = max(map(_width, cells))
    pads = [" " * (widest - _width(cell)) for cell in cells]
    return [pad + cell if right else cell + pad for cell, pad in zip(cells, pads, strict=True)]


def _width(text: str) -> int:
    """In a terminal's cells: two for a Chinese or Japanese letter, none for an accent."""
    wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)
    return len(text) + wide - sum(unicodedata.combining(letter) > 0 for letter in text)
