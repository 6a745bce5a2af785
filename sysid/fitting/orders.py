"""Choosing the number of hidden states."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from sysid.common.errors import InputError
from sysid.data.log import Log, as_runs, excerpt
from sysid.fitting.identify import identify
from sysid.fitting.validation import validate

if TYPE_CHECKING:
    import pandas as pd

_TRAINING_SHARE = 0.7


def compare_orders(
    log: Log | Iterable[Log],
    *,
    hidden: Iterable[int] = (0, 1, 2, 3),
    held_out: Log | Iterable[Log] | None = None,
    **options: Any,
) -> "pd.DataFrame":
    """A row for each number of hidden states: its BIC (lower is better) and its held-out fits.

    Without `held_out`, the last 30% of the runs, or of the only run, is held out. Fits are in
    percent, averaged over the states. `options` go to `identify`, which adds nothing
    unless they have `auto=True`.
    """
    import pandas as pd

    if not isinstance(hidden, Iterable) or not (orders := list(hidden)):
        raise InputError("hidden must list the numbers of hidden states to try, such as range(4).")
    training, test = _split(as_runs(log)) if held_out is None else (as_runs(log), as_runs(held_out))
    options.setdefault("auto", False)
    rows = []
    for order in orders:
        fit = identify(training, hidden=order, **options)
        check = validate(fit, test)
        fits = {
            name: pd.Series(getattr(check, name)).mean()
            for name in ("simulation_fit", "prediction_fit")
        }
        rows.append({"unknowns": fit.unknowns, "bic": fit.bic, **fits, "status": str(fit.status)})
    return pd.DataFrame(rows, index=pd.Index(orders, name="hidden"))


def _split(runs: tuple[Log, ...]) -> tuple[tuple[Log, ...], tuple[Log, ...]]:
    if len(runs) > 1:
        cut = int(_TRAINING_SHARE * len(runs))
        return runs[:cut], runs[cut:]
    (log,) = runs
    cut = int(_TRAINING_SHARE * len(log.states))
    if np.isfinite(log.states[cut:]).any(axis=1).sum() < 2:
        raise InputError("The end of the log has too few samples to hold out; pass held_out.")
    return (excerpt(log, slice(cut)),), (excerpt(log, slice(cut, None)),)
