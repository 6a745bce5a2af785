"""From the user's runs and settings to one `Problem`."""

from collections.abc import Sequence

import numpy as np

from sysid.common.checks import Mask
from sysid.common.errors import InputError
from sysid.common.policy import POLICY
from sysid.data.equations.binding import Binding
from sysid.data.log import Log, by_run, edited
from sysid.data.settings import Settings
from sysid.data.structure import entry_limits
from sysid.posing.problem import Problem, SensorNoise
from sysid.posing.rows import LogRows, delays
from sysid.posing.scaling import Scaling
from sysid.posing.weights import noise_by_sample, stated_accuracy, unlogged_inputs


def state_names(log: Log, hidden: int) -> tuple[str, ...]:
    """The measured channels, then hidden1, hidden2, … skipping any name that is taken."""
    spare = (f"hidden{number}" for number in range(1, hidden + len(log.state_names) + 1))
    return (*log.state_names, *[name for name in spare if name not in log.state_names][:hidden])


def pose(runs: Sequence[Log], settings: Settings, *, lead_in: int | None = None) -> Problem:
    """The problem in the log's own units. A delay only moves a column, so its length costs nothing.

    Each run begins with a lead-in, by default of as many rows as the longest delay of an input.
    What acted in them was never logged, so they tell nothing about θ. Beyond the lead-in, inputs
    from before the run are taken to have stood at their first values.
    """
    log, hidden, offset = runs[0], settings.hidden, int(settings.offset)
    sensors, m = len(log.state_names), len(log.input_names)
    rows, input_delays = LogRows(runs, settings), delays(settings, log.input_names)
    lengths = rows.lengths
    step = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    stated_initial = _stated_initial_states(log, settings, rows)
    if stated_initial is not None:
        lead_in = 0
    elif lead_in is None:
        lead_in = lead_in_for(runs, input_delays)

    issued = rows.inputs()
    acting = rows.delayed(issued, input_delays)
    following = [np.roll(acting, -1, axis=0)] if settings.direct else []
    samples = rows.placed(np.vstack([run.states for run in runs]))
    variances = None
    if any(run.accuracy is not None for run in runs):
        variances = rows.placed(stated_accuracy(runs)) ** 2
    noise, known = noise_by_sample(samples, variances, settings, log.state_names)
    unlogged, wobble = unlogged_inputs(runs)
    if unlogged is not None:
        unlogged = rows.delayed(rows.held(unlogged), input_delays)

    # The limits on [A B] and then on [D offset]. A hidden state has no D.
    names = state_names(log, hidden)
    lower, upper = entry_limits(settings.structure, names, log.input_names, hidden)
    reach = np.full((len(lower), m * settings.direct + offset), np.inf)
    reach[sensors:, : m * settings.direct] = 0
    return Problem(
        samples=np.hstack([samples, np.full((len(step), hidden), np.nan)]),
        drive=np.hstack([acting, *following, np.ones((len(step), offset))]),
        linked=(np.roll(step, -1) > 0) & (step != lead_in - 1),
        lead_in=step < lead_in,
        stepped=rows.marked(settings.level_steps),
        row=np.arange(len(step)),
        log_rows=rows,
        lower=np.hstack([lower, 0 - reach]),
        upper=np.hstack([upper, reach]),
        offset=bool(offset),
        hidden=hidden,
        structured=bool(np.isfinite([lower, upper]).any()),
        stable=settings.structure.stable,
        direct=bool(settings.direct and m),
        windows=rows.windows,
        baselines=bool(settings.baselines or settings.level_steps),
        drift=rows.span if settings.drift else 0.0,
        sensor_noise=SensorNoise(known, np.ones(sensors) if settings.equal_noise else None),
        process_covariance=settings.process_covariance,
        law=settings.law,
        issued=issued if input_delays.any() else None,
        noise=noise,
        unlogged=unlogged,
        wobble=wobble,
        anchored=stated_initial,
    )


def _stated_initial_states(log: Log, settings: Settings, rows: LogRows) -> int | None:
    """`Problem.anchored`. Runs count from their first rows unless the matrices are constant."""
    binding = Binding(settings.equations, log) if settings.equations else None
    if binding and not binding.plain:
        return len(binding.initial)
    return 0 if rows.uneven else None


def lead_in_for(runs: Sequence[Log], steps: np.ndarray) -> int:
    """The rows to leave out for inputs that act so late. An input that does most of its moving in
    those rows needs none: that is a step test, which begins at rest."""

    def variance(j: int, begin: int) -> float:
        parts = [run.inputs[begin:, j] for run in runs if len(run.inputs) > begin]
        return float(np.mean([(part - part[0]).var() for part in parts] or 0))

    late = [(j, int(rows)) for j, rows in enumerate(steps) if rows]
    return max(
        (k for j, k in late if POLICY.lead_in_variance_ratio * variance(j, k) >= variance(j, 0)),
        default=0,
    )


def scaled_problem(
    runs: Sequence[Log], settings: Settings, *, lead_in: int | None = None
) -> tuple[Problem, Scaling]:
    problem = pose(runs, settings, lead_in=lead_in)
    for k, name in enumerate(runs[0].state_names):
        if (~problem.unknown[:, k] & ~problem.lead_in & problem.has_whole_window(k)).any():
            continue
        if settings.delay or settings.average:
            raise InputError(
                f"No sample of {name!r} is left once the delays and the averaging windows have "
                "used up the first rows of each run. Shorten them, or log for longer."
            )
        raise InputError(
            f"State {name!r} is never measured. Leave it out; a state that no sensor measures "
            "is added with hidden=1 (--hidden 1)."
        )
    if not problem.trimmed().linked.any():
        raise InputError(
            "There are too few samples: no run has states measured at two different times."
        )
    scaling = Scaling.of(problem)
    return scaling.apply(problem), scaling


def blanked(runs: Sequence[Log], cells: Mask) -> Sequence[Log]:
    """The runs without these samples. One may be left with none, as a user's own log may not."""
    if not cells.any():
        return runs
    pairs = zip(runs, by_run(runs, cells), strict=True)
    return [edited(run, states=np.where(gone, np.nan, run.states)) for run, gone in pairs]
