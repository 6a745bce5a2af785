"""Turning other libraries' failures into messages."""

from collections.abc import Iterator
from contextlib import contextmanager

from sysid.common.errors import InputError


@contextmanager
def readable(source: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Parsers report a broken file by every kind of exception.
        raise InputError(
            f"{source} is damaged or cannot be read as {kind} ({error}). Export it again."
        ) from None


@contextmanager
def needs_extra(extra: str, source: str) -> Iterator[None]:
    try:
        yield
    except ImportError:
        raise InputError(
            f"Reading {source} needs an extra: pip install 'parabolic-sysid[{extra}]'."
        ) from None
