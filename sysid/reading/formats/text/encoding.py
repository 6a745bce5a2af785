"""Which encoding a text file has."""

import codecs
import re
from collections.abc import Sequence
from typing import IO

from sysid.common.errors import InputError
from sysid.reading.notes import Notes
from sysid.reading.options import Options, option

BLOCK = 1 << 20

_CONTROL = re.compile(rb"[\0-\x08\x0e-\x19]")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WINDOWS = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874)]
_EAST_ASIAN = ["cp932", "gbk", "cp949", "cp950"]
_OLDER = ["cp850", "mac_roman"]


def find_encoding(stream: IO[bytes], source: str, options: Options, notes: Notes) -> str:
    stream.seek(0)
    start = stream.read(4096)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if options.encoding:
        return options.encoding
    if len(_CONTROL.findall(start.rstrip(b"\0"))) > 1 + len(start) / 50:
        return _unmarked_utf16(start, source)
    block = _first_block_that_is_not_utf8(stream)
    if block is None:
        return "utf-8"
    foreign = [line for line in block.splitlines() if not line.isascii()]
    encoding = _code_page(b"\n".join(foreign[:200]), options.names)
    notes.add(
        f"{source} is not UTF-8 and was read as {encoding}. "
        f"If names look wrong, set {option('encoding')}."
    )
    return encoding


def _unmarked_utf16(start: bytes, source: str) -> str:
    """Digits in UTF-16 have a zero in every other byte."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) < len(start) / 4 or min(even, odd) > len(start) / 50:
        raise InputError(
            f"{source} is not text, nor a format that sysid reads. Save it as CSV, .xlsx, "
            f"Parquet, NetCDF, .mat or .npz; or if it is text, set {option('encoding')}."
        )
    return "utf-16-le" if odd > even else "utf-16-be"


def _first_block_that_is_not_utf8(stream: IO[bytes]) -> bytes | None:
    stream.seek(0)
    decoder = codecs.getincrementaldecoder("utf-8")()
    # Only names and labels depend on the choice, so the start of a huge file is enough.
    for _ in range(64):
        block = stream.read(BLOCK)
        try:
            decoder.decode(block[:4] if block.isascii() else block)
        except UnicodeDecodeError:
            return block
    return None


def _code_page(text: bytes, names: Sequence[str]) -> str:
    """The page that spells the names asked for; failing that, the detector's choice."""
    from charset_normalizer import from_bytes

    wanted = [name.casefold() for name in names if not name.isascii()]

    def names_spelled(page: str) -> int:
        decoded = text.decode(page, errors="replace").casefold()
        return sum(name in decoded for name in wanted)

    best = max(_WINDOWS + _EAST_ASIAN + _OLDER, key=names_spelled)
    if names_spelled(best):
        return best
    # A stray ° or é is too little for a detector, and nearly always Western. Other scripts have
    # whole words outside ASCII.
    if all(min(text[at : at + 3]) < 128 for at in range(len(text) - 2)):
        return "cp1252"
    match = from_bytes(text, cp_isolation=_WINDOWS + _EAST_ASIAN).best()
    return match.encoding if match else "cp1252"
