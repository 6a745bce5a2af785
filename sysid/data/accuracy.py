"""What a user states of the sensors' noise, checked against a log."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sysid.common.checks import positive_number
from sysid.common.errors import InputError
from sysid.data.lags import check_channel
from sysid.data.log import Log

SensorAccuracy = float | str | Mapping[str, float]
_LARGEST = 1e100


def stated_sensor_noise(stated: SensorAccuracy | None, runs: Sequence[Log]) -> dict[str, Any]:
    """The fields of `Settings`."""
    names = runs[0].state_names
    if stated is None:
        return {}
    if isinstance(stated, str):
        if stated == "relative":
            samples = np.vstack([run.states for run in runs]).T
            sizes = [float(np.sqrt(np.mean(np.append(x[x == x], 0) ** 2))) or 1.0 for x in samples]
            return {"relative_noise": dict(zip(names, sizes, strict=True))}
        if stated != "equal":
            raise InputError(
                "sensor_noise must be a standard deviation, some by name such as "
                f"{{{names[0]!r}: 0.1}}, 'equal' or 'relative', not {stated!r}."
            )
        return {"equal_noise": True}
    known = {}
    for name, size in (
        stated if isinstance(stated, Mapping) else dict.fromkeys(names, stated)
    ).items():
        check_channel("sensor_noise", name, {"states": names})
        known[name] = positive_number(f"The sensor_noise of {name!r}", size, or_zero=True)
        if known[name] > _LARGEST:
            raise InputError(
                f"The sensor_noise of {name!r} is {size:g}, which is too large to square. To "
                "ignore a sensor, read the log without it."
            )
    return {"sensor_noise": known}
