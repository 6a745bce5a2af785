"""A warning as text that a program can also tell by its code."""

from typing import Self


class FitWarning(str):
    """The wording may change from one release to the next, and the `code` does not."""

    code: str

    def __new__(cls, code: str, text: str) -> Self:
        warning = super().__new__(cls, text)
        warning.code = code
        return warning

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)
