"""What the reader skipped, assumed or found suspicious."""

import re
from collections.abc import Iterable
from itertools import islice
from typing import SupportsInt

from sysid.data.log_notes import CAUTION


class Notes:
    """Sentences in the order they arose. Hundreds of runs still give one line for each kind."""

    def __init__(self, sources: Iterable[str]) -> None:
        longest_first = sorted(sources, key=len, reverse=True)
        self._any_source = re.compile("|".join(map(re.escape, longest_first)))
        self._sentences: dict[str, str] = {}
        self._figures: dict[str, float] = {}
        self._first: dict[str, str] = {}
        self._grave: set[str] = set()

    def add(self, sentence: str) -> None:
        self._sentences[sentence] = sentence

    def warn(self, sentence: str) -> None:
        """A note about something that probably spoils the model."""
        self.add(sentence)
        self._grave.add(sentence)

    def count(self, what: str, number: SupportsInt, where: str, *, warn: bool = False) -> None:
        """Add `number` more cases of `what`, the first of them at `where`."""
        if number:
            total = self._figures[what] = self._figures.get(what, 0) + int(number)
            if warn:
                self._grave.add(what)
            first = self._first.setdefault(what, where)
            at = "first at" if total > 1 else "at"
            self._sentences[what] = f"{what}: {total:,} ({at} {first})."

    def worst(self, kind: str, size: float, sentence: str, *, warn: bool = False) -> None:
        """Keep only the `sentence` that goes with the largest `size` of its kind."""
        if size > self._figures.get(kind, 0):
            self._figures[kind], self._sentences[kind] = size, sentence
            if warn:
                self._grave.add(kind)

    def warnings(self) -> list[str]:
        grave = (sentence for kind, sentence in self._sentences.items() if kind in self._grave)
        return [CAUTION + sentence for sentence in grave]

    def starting_with(self, *openings: str) -> list[str]:
        return [sentence for sentence in self._sentences.values() if sentence.startswith(openings)]

    def sentences(self) -> tuple[str, ...]:
        """With the warnings marked. What holds alike for many files is said once."""
        alike: dict[str, list[str]] = {}
        for kind, sentence in self._sentences.items():
            if kind in self._grave:
                sentence = CAUTION + sentence
            alike.setdefault(self._any_source.sub("", sentence), []).append(sentence)
        said: list[str] = []
        for first, *others in alike.values():
            if len(others) > 1:
                said.append(f"{first} So too in {len(others)} more files.")
            else:
                said += [first, *others]
        return tuple(said)


def quoted(text: object, most: int = 60) -> str:
    """A user's text, short and with control characters made visible."""
    text = str(text)
    return repr(text if len(text) <= most else text[: most - 1] + "…")


def listed(texts: Iterable[object], most: int = 50) -> str:
    shown = [quoted(text) for text in islice(texts, most + 1)]
    return ", ".join(shown if len(shown) <= most else [*shown[:most], "…"])
