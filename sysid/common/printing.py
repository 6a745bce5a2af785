"""Values that print as a summary, in a terminal and in a notebook."""

from pkgutil import resolve_name
from typing import ClassVar

from sysid.common.tables import Section, as_html, as_text


class Printed:
    """Python asks a value for its own text, yet no value should depend on the views that show it.

    So a class only names its view, as "module:function", which is looked up when it is printed.
    """

    _view: ClassVar[str]

    def __repr__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return as_html(self._sections())

    def _sections(self) -> list[Section]:
        return list(resolve_name(self._view)(self))
