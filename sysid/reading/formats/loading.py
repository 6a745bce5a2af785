"""Which of a file's arrays to load, judged by their shapes alone."""

import math
import re
from collections.abc import Mapping

from sysid.data.clock import unit_named
from sysid.data.limits import check_size
from sysid.data.names import without_unit
from sysid.reading.lookup import is_time_name
from sysid.reading.notes import Notes, listed
from sysid.reading.options import Options

Shapes = Mapping[str, tuple[int, ...]]  # by path

_SPARE_CELLS = 20_000_000  # for arrays that may be of use, as an unnamed clock or a label is


def asked_in(path: str, options: Options) -> set[str]:
    """The names asked for that may mean this array, a column of it or its group."""
    parts = {without_unit(part) for part in re.split("[/.]", path)}
    return {
        name
        for name in options.names
        if all(
            {part, part.rstrip("0123456789")} & parts
            for part in re.split("[/.]", without_unit(name).strip("/"))
        )
    }


def needed(shapes: Shapes, options: Options) -> set[str]:
    """Those asked for and their times. All, if the channels are not plainly among them."""
    asked = {path for path in shapes if asked_in(path, options)}
    if not asked or any(
        isinstance(c, int) or c[:1].isdigit() for c in options.states + options.inputs
    ):
        return set(shapes)
    lengths = {length for path in asked for length in shapes[path]} - {1}
    return asked | {
        path
        for path, shape in shapes.items()
        if math.prod(shape) in lengths
        if is_time_name(name := path.rpartition("/")[2]) or (len(name) > 1 and unit_named(name))
    }


def worth_loading(shapes: Shapes, source: str, options: Options, notes: Notes) -> list[str]:
    """Those that are needed, and the smallest of the others."""
    kept = needed(shapes, options)
    check_shapes([shapes[path] for path in kept], source)
    spare = _SPARE_CELLS
    for path in sorted(shapes.keys() - kept, key=lambda path: (math.prod(shapes[path]), path)):
        if (spare := spare - math.prod(shapes[path])) >= 0:
            kept.add(path)
    if skipped := [path for path in shapes if path not in kept]:
        notes.add(f"Large and not asked for, so not loaded from {source}: {listed(skipped, 8)}.")
    return [path for path in shapes if path in kept]


def check_shapes(shapes: list[tuple[int, ...]], source: str) -> None:
    rows = max((length for shape in shapes for length in shape), default=0)
    cells = sum(map(math.prod, shapes))
    check_size(rows, 1, 0, what=source, cells=cells, cure="Save fewer or shorter arrays in it.")
