"""What a plant's sensors write into a log."""

import numpy as np

from sysid.common.checks import Array
from sysid.data.log import Log
from sysid.data.model import Model, delayed
from sysid.data.settings import Settings
from sysid.posing.posing import delays, shifted


def readings(model: Model, settings: Settings, run: Log, states: Array, levels: Array) -> Array:
    """With no noise, for these states under the run's inputs."""
    direct = delayed(run.inputs, model.delay) @ model.D.T + model.sensor_offset
    return as_logged(states @ model.C.T + direct + levels, settings, run)


def as_logged(values: Array, settings: Settings, run: Log) -> Array:
    """Averaged and late as each sensor is; NaN where that reaches back before the run."""
    means = values.copy()
    for k, name in enumerate(run.state_names):
        if (window := settings.average.get(name, 1)) > 1:
            means[:, k] = np.convolve(values[:, k], np.ones(window))[: len(values)] / window
            means[: window - 1, k] = np.nan
    return shifted(means, delays(settings, run.state_names))
