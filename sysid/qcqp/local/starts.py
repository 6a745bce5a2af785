"""Where to start the local descents."""

from collections.abc import Iterator

import numpy as np

from sysid.common.checks import Array
from sysid.qcqp.problem import QCQP
from sysid.qcqp.relaxations.bounding import Bound
from sysid.qcqp.result import Ledger
from sysid.qcqp.scaling import box_centre, nearest_origin


def random_starts(
    problem: QCQP, units: Array, relaxed: Bound | None, ledger: Ledger, rng: np.random.Generator
) -> Iterator[tuple[str, Array]]:
    """In turn: a draw from the SDP's solution, a random point, and the best point shaken."""
    middle = box_centre(problem)
    widths = problem._upper - problem._lower

    def anywhere() -> Array:
        # Without a box the size of Y is a guess, so spread it over two decades.
        reach = units * 10 ** rng.uniform(-1, 1)
        # A box far wider than its units may or may not stand for "large", so try it both ways.
        reach = np.where(
            np.isfinite(widths) & ((widths <= 2 * units) | (rng.random() < 0.5)), widths, reach
        )
        near = np.clip(
            nearest_origin(problem) + np.multiply.outer([-1, 1], reach),
            problem._lower,
            problem._upper,
        )
        return rng.uniform(*near)

    spread = None
    mean = middle if relaxed is None or relaxed.Y is None else relaxed.Y
    if relaxed is not None and relaxed._covariance is not None:
        variances, axes = np.linalg.eigh(relaxed._covariance)
        spread = axes * np.sqrt(variances.clip(min=0) / problem._lower.shape[1])
    while True:
        if spread is not None:
            # The draws have E[YYᵀ] = X, so they satisfy every constraint on average.
            Y = mean.copy()
            Y[problem._quadratic_rows] += spread @ rng.standard_normal(
                (len(spread), Y.size // len(Y))
            )
            yield "sdp sample", Y
        yield "random", anywhere()
        redrawn = rng.random(middle.shape) < rng.uniform(0.1, 0.5)
        yield "shaken best", np.where(redrawn, anywhere(), ledger.Y)
