"""The tables of docs/benchmark.md. Each stands under a comment that names its section."""

import re
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).parents[2]
PAGE, FIGURES = ROOT / "docs" / "benchmark.md", ROOT / "figures" / "benchmark"


def markdown(rows):
    table = pd.DataFrame(rows).map(lambda cell: f"{cell:.3g}" if isinstance(cell, float) else cell)
    lines = [table.columns, ["---"] * table.shape[1], *table.replace("nan", "").values]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def with_tables(text, results):
    def table(match):
        name = match[1]
        return f"<!-- {name} -->\n{markdown(results[name])}\n" if name in results else match[0]

    return re.sub(r"<!-- (\S+) -->\n(?:\|.*\n)*", table, text)
