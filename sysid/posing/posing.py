"""From the user's runs and settings to one `Problem`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.common.errors import InputError
from sysid.common.policy import POLICY
from sysid.data.log import Log, by_run
from sysid.data.model import delayed
from sysid.data.settings import Settings
from sysid.data.structure import entry_limits
from sysid.posing.problem import Problem, SensorNoise
from sysid.posing.scaling import Scaling
from sysid.posing.weights import accuracy, guessed_inputs, noise_by_sample


def state_names(log: Log, hidden: int) -> tuple[str, ...]:
    """The measured channels, then hidden1, hidden2, … skipping any name that is taken."""
    spare = (f"hidden{number}" for number in range(1, hidden + len(log.state_names) + 1))
    return (*log.state_names, *[name for name in spare if name not in log.state_names][:hidden])


def delays(settings: Settings, names: Sequence[str]) -> np.ndarray:
    return np.array([settings.delay.get(name, 0) for name in names], dtype=np.intp)


def pose(runs: Sequence[Log], settings: Settings, *, lead_in: int | None = None) -> Problem:
    """The problem in the log's own units. A delay only moves a column, so its length costs nothing.

    Each run begins with a lead-in, by default of as many rows as the longest delay of an input.
    What acted in them was never logged, so they tell nothing about θ. Beyond the lead-in, inputs
    from before the run are taken to have stood at their first values.
    """
    log, hidden, offset = runs[0], settings.hidden, int(settings.offset)
    sensors, m = len(log.state_names), len(log.input_names)
    acting, late = delays(settings, log.input_names), delays(settings, log.state_names)
    lengths = np.array([len(run.states) for run in runs])
    step = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    lead_in = 0 if settings.stepped else lead_in_for(runs, acting) if lead_in is None else lead_in

    inputs = np.vstack([delayed(run.inputs, acting) for run in runs])
    following = [np.roll(inputs, -1, axis=0)] if settings.direct else []
    samples = np.vstack([shifted(run.states, -late) for run in runs])
    lower, upper = entry_limits(
        settings.structure, state_names(log, hidden), log.input_names, hidden
    )
    stated = [accuracy(run) for run in runs] if any(r.accuracy is not None for r in runs) else []
    variances = np.vstack([shifted(part, -late) for part in stated]) ** 2 if stated else None
    noise, known = noise_by_sample(samples, variances, settings, log.state_names)
    unlogged, wobble = guessed_inputs(runs, acting)
    statements = settings.equations._statements if settings.equations else ()
    reach = np.full((len(lower), m * settings.direct + offset), np.inf)
    reach[sensors:, : m * settings.direct] = 0
    return Problem(
        samples=np.hstack([samples, np.full((len(step), hidden), np.nan)]),
        drive=np.hstack([inputs, *following, np.ones((len(step), offset))]),
        linked=(np.roll(step, -1) > 0) & (step != lead_in - 1),
        lead_in=step < lead_in,
        row=np.arange(len(step)),
        lower=np.hstack([lower, 0 - reach]),
        upper=np.hstack([upper, reach]),
        offset=bool(offset),
        hidden=hidden,
        structured=bool(np.isfinite([lower, upper]).any()),
        stable=settings.structure.stable,
        direct=bool(settings.direct and m),
        windows=np.array([settings.average.get(name, 1) for name in log.state_names]),
        baselines=bool(settings.baselines),
        drift=int(lengths.max()) if settings.drift else 0,
        sensor_noise=SensorNoise(known, np.ones(sensors) if settings.equal_noise else None),
        process_covariance=settings.process_covariance,
        law=settings.law,
        issued=np.vstack([run.inputs for run in runs]) if acting.any() else None,
        noise=noise,
        unlogged=unlogged,
        wobble=wobble,
        anchored=sum(one.kind == "first" for one in statements) if settings.stepped else None,
    )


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
        rows = ~problem.unknown[:, k] & ~problem.lead_in
        if (rows & (problem.step_in_run >= problem.windows[k] - 1)).any():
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


def as_reported(runs: Sequence[Log], settings: Settings, series: Array) -> Array:
    """A column for each sensor, moved from the rows that its samples describe to the log's."""
    late = delays(settings, runs[0].state_names)
    return (
        np.vstack([shifted(part, late) for part in by_run(runs, series)]) if late.any() else series
    )


def blanked(runs: Sequence[Log], cells: Mask) -> Sequence[Log]:
    """The runs without these samples. A run that would have none left stays as it is."""
    if not cells.any():
        return runs
    return [
        replace(run, states=np.where(gone, np.nan, run.states))
        if gone.any() and np.isfinite(run.states[~gone]).any()
        else run
        for run, gone in zip(runs, by_run(runs, cells), strict=True)
    ]


def shifted(series: Array, steps: np.ndarray) -> Array:
    """Each column that many rows later, with NaN where nothing moves in."""
    if not steps.any():
        return series
    source = np.arange(len(series))[:, None] - steps
    inside = (source >= 0) & (source < len(series))
    return np.where(inside, np.take_along_axis(series, source * inside, axis=0), np.nan)
