"""The present run beside the release's.

The record of a line has its `metrics`, its processor `seconds`, and the seconds of the
`calibration` beside it. Or it says why it `failed` or was `skipped`.
"""

from dataclasses import dataclass

from experiments.scorecard.metrics import METRICS, TIME_TOLERANCE

WORSE, SLOWER, FAILED = "WORSE", "SLOWER", "FAILED"


@dataclass(frozen=True)
class Row:
    feature: str
    metric: str
    release: float | None = None
    now: float | None = None
    time_ratio: float | None = None
    mark: str = ""
    remark: str = ""


def compared(feature, release, now):
    """The rows of one line. `release` is None if the stored run does not have it."""
    if "skipped" in now:
        return [Row(feature, "skipped", remark=now["skipped"])]
    if "failed" in now:
        return [Row(feature, "", mark=FAILED, remark=now["failed"])]
    if release is None or "metrics" not in release:
        rows = [Row(feature, name, now=value) for name, value in now["metrics"].items()]
        return [*rows, Row(feature, time_label(now), now=shown_time(now))]

    rows = []
    for name in release["metrics"] | now["metrics"]:
        before, after = release["metrics"].get(name), now["metrics"].get(name)
        if after is None:
            is_worse = True
        elif before is None:
            is_worse = False
        else:
            is_worse = METRICS[name].is_worse(before, after)
        rows.append(Row(feature, name, before, after, mark=WORSE if is_worse else ""))

    # The release's time, had it run on this machine under the present load.
    expected = shown_time(release) * now["calibration"] / release["calibration"]
    ratio = shown_time(now) / expected
    mark = SLOWER if ratio > TIME_TOLERANCE else ""
    return [*rows, Row(feature, time_label(now), expected, shown_time(now), ratio, mark)]


def time_label(record):
    return "µs a row" if record.get("rows") else "seconds"


def shown_time(record):
    if record.get("rows"):
        return 1e6 * record["seconds"] / record["rows"]
    return record["seconds"]


def as_text(rows):
    def figure(value, style):
        return "" if value is None else format(value, style)

    layout = "{:24}{:20}{:>10}{:>10}{:>12}  {}"
    lines = [layout.format("feature", "metric", "release", "now", "time ratio", "")]
    previous = None
    for row in rows:
        cells = (
            "" if row.feature == previous else row.feature,
            row.metric,
            figure(row.release, ".4g"),
            figure(row.now, ".4g"),
            figure(row.time_ratio, ".2f"),
            f"{row.mark} {row.remark}".strip(),
        )
        lines.append(layout.format(*cells))
        previous = row.feature
    return "\n".join(line.rstrip() for line in lines)
