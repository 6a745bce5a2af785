"""Where to start the local descents."""

from collections.abc import Iterator

import numpy as np

from sysid.common.checks import Array
from sysid.qcqp.problem import QCQP
from sysid.qcqp.relaxations.bounding import Bound
from sysid.qcqp.result import Ledger
from sysid.qcqp.scaling import nearest_origin

_REDRAWN = (0.2, 0.7)  # the least and the most of a point's entries that a shake draws anew


def random_starts(
    problem: QCQP, units: Array, relaxed: Bound | None, ledger: Ledger, rng: np.random.Generator
) -> Iterator[tuple[str, Array]]:
    """Random points and the best point shaken, in turn, each after a draw from the SDP."""
    origin, widths = nearest_origin(problem), problem._upper - problem._lower

    def anywhere() -> Array:
        # Without a box the size of Y is a guess, so spread it over two decades.
        reach = units * 10 ** rng.uniform(-1, 1)
        # A box far wider than its units may or may not stand for "large", so try it both ways.
        whole = np.isfinite(widths) & ((widths <= 2 * units) | (rng.random() < 0.5))
        reach = np.where(whole, widths, reach)
        low, high = (
            np.clip(origin + side, problem._lower, problem._upper) for side in (-reach, reach)
        )
        return np.asarray(rng.uniform(low, high))

    def from_the_sdp() -> Iterator[tuple[str, Array]]:
        """The draws have E[YYᵀ] = X, so they satisfy every constraint on average."""
        if relaxed is not None and relaxed.Y is not None and relaxed._spread is not None:
            noise = rng.standard_normal(units.shape) / np.sqrt(units.shape[1])
            yield "sdp sample", relaxed.Y + relaxed._spread @ noise

    while True:
        yield from from_the_sdp()
        yield "random", anywhere()
        yield from from_the_sdp()
        redrawn = rng.random(units.shape) < rng.uniform(*_REDRAWN)
        yield "shaken best", np.where(redrawn, anywhere(), ledger.Y)
