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
_PAGES = [*_WINDOWS, *_EAST_ASIAN, "cp850", "mac_roman"]
# A header is too short for a detector. It nearly always has one of these stems, though: time,
# date, temperature, pressure, flow, and electrical and mechanical quantities.
_USUAL_WORDS = (
    "врем дата темп давл расход напряж уров тиск χρόνο θερμο זמן טמפ وقت حرار เวลา อุณหภูมิ "
    "时间 日期 温度 湿度 压力 流量 电压 电流 功率 速度 "
    "時間 時刻 日時 溫度 圧力 壓力 電圧 電壓 電流 시간 날짜 온도 압력 유량 전압 전류"
)
# Failing that, the bytes of everyday letters or characters in each page, the narrowest first.
_EVERYDAY = {
    "cp1251": rb"(?<![A-Za-z\x80-\xff])[\xc0-\xdf]?[\xe0-\xff]+|[\xc0-\xdf](?=\d)",
    "cp949": rb"[\xb0-\xc8][\xa1-\xfe]",
    "gbk": rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x88-\x98][\x40-\xfc]",
}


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
    """The page that spells the names asked for, or else usual words, or else everyday text."""
    from charset_normalizer import from_bytes

    def spelling(words: Sequence[str]) -> str | None:
        texts = {page: text.decode(page, errors="replace").casefold() for page in _PAGES}
        counts = {page: sum(w.casefold() in texts[page] for w in words) for page in _PAGES}
        return max(_PAGES, key=counts.__getitem__) if any(counts.values()) else None

    if page := spelling([name for name in names if not name.isascii()]) or spelling(
        _USUAL_WORDS.split()
    ):
        return page
    # A stray ° or é is nearly always Western. Other scripts have whole words outside ASCII.
    if all(min(text[at : at + 3]) < 128 for at in range(len(text) - 2)):
        return "cp1252"
    match = from_bytes(text, cp_isolation=_WINDOWS + _EAST_ASIAN).best()
    if match and match.coherence:  # There was enough text to know its language.
        return match.encoding
    fitting = (page for page, pattern in _EVERYDAY.items() if re.sub(pattern, b"", text).isascii())
    return next(fitting, match.encoding if match else "cp1252")
