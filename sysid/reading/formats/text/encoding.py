"""Which encoding a text file has.

Only Unicode and Windows-1252 are told apart: a header is too short to show any other code page.
"""

import codecs
import math
from typing import IO

from sysid.common.errors import InputError
from sysid.reading.notes import Notes
from sysid.reading.options import Options, option

BLOCK = 1 << 20
_WINDOWS = "cp1252"  # Nearly any bytes are valid in it, so they may be another code page's.

_NARROW = ["utf_8", _WINDOWS]
_WIDE = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]  # The first two have a byte-order mark.
_START = 4096  # bytes
_MOST_BLOCKS = 64  # Only names and labels depend on the choice, so a huge file's start is enough.


def find_encoding(stream: IO[bytes], source: str, options: Options, notes: Notes) -> str:
    from charset_normalizer import from_bytes

    sample = _sample(stream)
    candidates = _WIDE if _is_wide(sample) else _NARROW
    # A table of numbers and units looks like noise to the library, so no amount rules one out.
    matches = from_bytes(sample, cp_isolation=candidates, threshold=math.inf)
    # Valid UTF-8 is no accident, though the library may rank it lower.
    match = next(
        (each for each in matches if "utf_8" in each.could_be_from_charset), matches.best()
    )
    if options.encoding and not (match and match.bom):
        return options.encoding
    if match is None:
        raise InputError(
            f"{source} is not text in UTF-8, UTF-16 or Windows-1252, nor a format that sysid "
            f"reads. If it is text, set {option('encoding')}. If not, save it as CSV, .xlsx, "
            "Parquet, NetCDF, .mat or .npz."
        )
    if "utf_8" in match.could_be_from_charset:
        return "utf-8-sig"
    if match.encoding == _WINDOWS:
        notes.add(
            f"{source} is not UTF-8 and was read as {_WINDOWS}. "
            f"If names look wrong, set {option('encoding')}."
        )
    return match.encoding


def _sample(stream: IO[bytes]) -> bytes:
    """The first lines that are more than ASCII, which reads alike in UTF-8 and in code pages."""
    stream.seek(0)
    block = stream.read(BLOCK)
    if _is_wide(block[:_START]):
        return block[: min(len(block), _START) // 2 * 2]
    for _ in range(_MOST_BLOCKS):
        if not block.isascii():
            lines = block.splitlines(keepends=True)
            # The last line may stop within a character.
            foreign = [line for line in lines[:-1] if not line.isascii()] or lines[-1:]
            return b"".join(foreign[:200])
        block = stream.read(BLOCK)
    return b""


def _is_wide(text: bytes) -> bool:
    """Digits in UTF-16 have a zero in every other byte."""
    if text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return True
    return 8 * text.rstrip(b"\0").count(0) > len(text)
