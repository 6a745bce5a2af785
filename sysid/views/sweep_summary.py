"""A sweep as text: a row for each ratio over the seeds, and the ratio that is enough."""

from collections import Counter

import numpy as np
import pandas as pd
import xarray as xr

from sysid.common.tables import printable

_MOST_REASONS = 5


def sweep_summary(result: xr.Dataset, accuracy: float | None = None) -> str:
    cells = result.to_dataframe().reset_index()
    keys = [name for name in ("method", "pattern", "noise") if name in result.dims]
    scores = [name for name in ("error", "simulation_error") if name in result]
    if "least_error" in result and cells["least_error"].between(0, np.inf, "neither").any():
        scores.append("least_error")
    lines = [*_table(cells, [*keys, "ratio"], scores[1:]), ""]
    lines += [f"{_spaced(name)}: {result[name].description}, median" for name in scores]
    least = result.least_ratio
    if least:
        lines.append(f"Below the ratio {least:.3g} there are fewer equations than unknowns.")
    reasons = Counter(cells.loc[cells["status"] == "failed", "reason"]).most_common(_MOST_REASONS)
    lines += [f"{count} failed: {printable(reason)}" for reason, count in reasons]
    if accuracy is not None and not keys:
        lines.append(_verdict(cells, accuracy))
    elif accuracy is not None:
        for values, group in cells.groupby(keys, sort=False):
            case = ", ".join(f"{k} {_text(v)}" for k, v in zip(keys, values, strict=True))
            lines.append(f"With {case}: {_verdict(group, accuracy)}")
    return "\n".join(lines)


def _table(cells: pd.DataFrame, keys: list[str], further: list[str]) -> list[str]:
    rows = [[*keys, "reached", "error", "worst", *map(_spaced, further), "status"]]
    for values, group in cells.groupby(keys, sort=False):
        rows.append(
            [
                *map(_text, values),
                f"{group['reached'].mean():.4g}",
                f"{group['error'].median():.2g}",
                f"{group['error'].max():.2g}",
                *(f"{group[name].median():.2g}" for name in further),
                ", ".join(f"{n} {status}" for status, n in Counter(group["status"]).most_common()),
            ]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _verdict(cells: pd.DataFrame, accuracy: float) -> str:
    """The lowest ratio that reaches the accuracy. A cell that failed has not reached it."""
    errors = cells["error"].fillna(np.inf).groupby(cells["ratio"])
    medians = errors.median()
    enough = medians.index[medians <= accuracy]
    if enough.size:
        within = errors.get_group(enough[0]) <= accuracy
        return (
            f"The lowest ratio that reaches an error of {accuracy:g} is {enough[0]:.4g}, where "
            f"{within.sum()} of {len(within)} seeds do."
        )
    highest = medians.index[-1]
    text = (
        f"No ratio reaches an error of {accuracy:g}: at {highest:.4g} it is {medians[highest]:.2g}."
    )
    if (
        "least_error" in cells
        and cells["least_error"][cells["ratio"] == highest].median() > accuracy
    ):
        text += " The samples hold too little for it: measure more, log longer or excite harder."
    return text


def _spaced(name: str) -> str:
    return name.replace("_", " ")


def _text(value: str | float) -> str:
    return value if isinstance(value, str) else f"{value:.4g}"
