"""Which cells of a log are measured."""

import numpy as np

from sysid.common.checks import Mask, positive_number
from sysid.common.errors import InputError

PATTERNS = ("regular", "rows", "cells")


def kept_cells(
    shape: tuple[int, int], ratio: float, pattern: str, rng: np.random.Generator
) -> Mask:
    """A mask that keeps the first row and about `ratio` of the log.

    A regular pattern can only keep one row in k, for the whole number k nearest to 1/ratio.
    """
    if positive_number("ratio", ratio) > 1:
        raise InputError(f"ratio is the share measured, so at most 1, not {ratio!r}.")
    steps, n = shape
    kept = np.zeros(shape, dtype=bool)
    kept[0] = True
    if pattern == "regular":
        kept[:: min(round(1 / ratio), steps)] = True
    elif pattern == "rows":
        kept[1 + rng.permutation(steps - 1)[: max(round(ratio * steps) - 1, 0)]] = True
    else:
        kept.flat[n + rng.permutation(kept.size - n)[: max(round(ratio * kept.size) - n, 0)]] = True
    return kept
