"""Tables of results that fill up piece by piece."""

import pandas as pd


def load(path):
    return pd.read_csv(path, dtype={"instance": str})


def save(path, rows, keys=("instance",)):
    """Replace the rows that have these keys, and keep the others."""
    table, keys = pd.DataFrame(rows), list(keys)
    if path.exists():
        old = load(path)
        stale = old.set_index(keys).index.isin(table.set_index(keys).index)
        table = pd.concat([old[~stale], table])
    path.parent.mkdir(parents=True, exist_ok=True)
    table.sort_values(keys, kind="stable").to_csv(path, index=False, float_format="%.7g")
