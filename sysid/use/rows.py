"""One row of values as a user gives it: all of them in order, or some by name."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sysid.common.checks import Array, real_array
from sysid.common.errors import InputError
from sysid.data.equations.equations import suggestion


def named_row(
    what: str, given: Any, names: Sequence[str], usual: Array, spellings: Sequence[str] = ()
) -> Array:
    """What is left out, None or NaN is as `usual`. A name may have another of its `spellings`."""
    if given is None:
        return usual.copy()
    labels = list(given.keys()) if hasattr(given, "keys") else []
    if hasattr(given, "keys") and (not labels or any(isinstance(label, str) for label in labels)):
        for name in (name for name in labels if name not in names and name not in spellings):
            raise InputError(
                f"{what} names {name!r}, which is not among {list(names)}."
                + suggestion(str(name), names)
            )
        others = [*spellings, *names[len(spellings) :]]
        given = [given.get(name, given.get(k)) for name, k in zip(names, others, strict=True)]
    plain = type(given) is np.ndarray and given.dtype == float and given.ndim == 1
    row = given if plain else np.atleast_1d(real_array(what, given))
    if row.shape != (len(names),):
        raise InputError(f"{what} must hold a number for each of {list(names)}, not {row.shape}.")
    if (infinite := np.isinf(row)).any():
        raise InputError(
            f"{what} has infinity for {names[int(infinite.argmax())]!r}. Use NaN for none."
        )
    return np.where(np.isnan(row), usual, row)
