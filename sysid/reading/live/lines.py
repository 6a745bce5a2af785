"""The lines of a pipe, each as soon as it ends."""

import codecs
import io
import re
from collections.abc import Iterator

from sysid.common.errors import InputError
from sysid.reading.formats.text.encoding import BLOCK, find_encoding
from sysid.reading.notes import Notes
from sysid.reading.options import Options

_LINE_END = re.compile(r"\r\n|\r|\n")


def live_lines(
    stream: io.BufferedIOBase, source: str, options: Options, notes: Notes
) -> Iterator[str]:
    """Each ends in a line feed, except a last one that had no line end.

    Python's text files would hold back a line that ends in CR, to see whether LF follows.
    """
    rest, after_return = "", False
    for text in _texts(stream, source, options, notes):
        if not text:
            continue
        if after_return:
            text = text.removeprefix("\n")
        after_return = text.endswith("\r")
        *lines, rest = _LINE_END.split(rest + text)
        for line in lines:
            yield line + "\n"
        if len(rest) > BLOCK:
            raise InputError(f"{source} has a line of over a megabyte. Send one sample a line.")
    if rest:
        yield rest


def _texts(stream: io.BufferedIOBase, source: str, options: Options, notes: Notes) -> Iterator[str]:
    """ASCII reads alike in every encoding, so the choice waits for a line with something else."""
    start = b""
    while block := stream.read1(BLOCK):
        start += block
        if start.isascii() and b"\0" not in start:
            yield start.decode()
            start = b""
        elif b"\n" in block or b"\r" in block or len(start) > BLOCK:
            break
    if not start:
        return
    encoding = find_encoding(io.BytesIO(start), source, options, notes)
    decoder = codecs.getincrementaldecoder(encoding)(errors="replace")
    yield decoder.decode(start)
    while block := stream.read1(BLOCK):
        yield decoder.decode(block)
