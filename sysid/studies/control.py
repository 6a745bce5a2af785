"""A fitted loop run again, with new noise."""

import numpy as np

from sysid.common.checks import Array
from sysid.data.controller import Controller
from sysid.data.log import Log
from sysid.data.model import Model


def controlled_run(
    model: Model,
    controller: Controller,
    logged: tuple[Log, Array, Array],
    noises: tuple[Array, Array],
    begin: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The states and the inputs. `logged` holds the log, its states and its levels, and `noises`
    those of the process and of the sensors. Rows before `begin` stay as they were.

    The law acts on the signal's departure from the logged run, so set points, feed-forward and
    spells of manual operation recur. An input stays within the limits at which it was seen to rest.
    """
    (log, old, levels), (pushes, errors), law = logged, noises, controller._law
    rows, states, inputs = list(law.inputs), old.copy(), log.inputs.copy()
    reads = model.C if law.reads else np.eye(len(model.A))
    gains, poles = controller._gains[..., : len(reads)], controller._gains[1:, :, -1]
    was_wrong = np.nan_to_num(log.states - old @ model.C.T - levels - model.sensor_offset)
    misread = (errors - was_wrong) if law.reads else 0 * old

    # Smoothing has hidden some of the dither in the states, and that part is drawn anew.
    own = log.inputs[:, rows] - (old @ reads.T + (was_wrong if law.reads else 0)) @ gains[0].T
    hidden = controller.dither[rows] ** 2 - np.var(np.diff(own, axis=0), axis=0) / 2
    inputs[:, rows] += np.sqrt(np.maximum(hidden, 0)) * rng.standard_normal(own.shape)
    low, high = (
        np.where((log.inputs == end).sum(axis=0) > 1, end, open_end)[rows]
        for end, open_end in ((log.inputs.min(axis=0), -np.inf), (log.inputs.max(axis=0), np.inf))
    )
    memory, every = np.zeros(poles.shape), np.arange(inputs.shape[1])
    for t in range(begin, len(old)):
        answers = gains @ (reads @ (states[t] - old[t]) + misread[t])
        inputs[t, rows] = np.clip(inputs[t, rows] + answers[0] + memory.sum(axis=0), low, high)
        memory = poles * memory + answers[1:]
        acting = inputs[np.maximum(t - model.delay, 0), every]
        states[t + 1 : t + 2] = model.A @ states[t] + model.B @ acting + model.offset + pushes[t]
    return states, inputs
