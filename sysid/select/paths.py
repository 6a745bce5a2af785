"""A dead time for each input and sensor, where delays of whole channels cannot express them.

The plant is then written as equations, with a first-order lag and a dead time for each path that
matters. They are fitted once, from a screen's values, and must beat the free model.
"""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from sysid.common.errors import InputError
from sysid.common.pace import announce, go_on
from sysid.common.policy import POLICY
from sysid.data.equations.equations import Equations
from sysid.data.log import Log
from sysid.data.settings import Settings
from sysid.data.structure import states_entries
from sysid.diagnostics.lateness import follows_earlier_moves
from sysid.estimate.multistart import Multistart
from sysid.estimate.refiner import Refiner
from sysid.estimate.starts.dead_times import LONGEST_SHARE
from sysid.estimate.starts.paths import FASTEST, SensorPaths, screened_paths
from sysid.kinds.kind import SearchOptions
from sysid.kinds.varying_equations import VaryingEquations
from sysid.model.linearisation import MOST_HELD
from sysid.posing.posing import scaled_problem
from sysid.posing.problem import Problem
from sysid.posing.rows import delays
from sysid.posing.scaling import Scaling
from sysid.select import moves
from sysid.select.candidate import Candidate, search
from sysid.select.compare import compare, logger
from sysid.select.delays import with_delay
from sysid.select.late_sensors import delay_a_sensor
from sysid.select.pool import Pool

PATHS_REASON = (
    "An input reaches its sensors at different times, so each path has its own gain K, time "
    "constant T and dead time L. The equations are fit.settings.equations, and FILE is their text."
)
# The warnings that are about how equations were written, which here is not the user's doing.
NOT_FOR_PATHS = ("active_bound", "unused_input", "unknown_initial_state")

_MOST_PAIRS = 25  # of a sensor and an input


def path_model(
    pool: Pool, best: Candidate, stated: Settings, options: Collection[str] = ()
) -> Candidate | None:
    """The plant as paths, if that beats `best`, which is any free candidate of the pool.

    It keeps what the user `stated`, and may add baselines or drift if they are among the `options`.
    Its kind is not the pool's, so judge it against a later candidate with `compare` itself.
    """
    if not (_applies(best, stated) and _may_have_dead_times(best) and go_on()):
        return None
    problem, scaling = scaled_problem(pool.runs, stated)
    sensors = _screened(problem, best, stated)
    if not (sensors and _disagree(sensors, best, stated) and _promising(sensors, scaling, best)):
        return None

    announce("trying a dead time for each path")
    chosen = best.settings
    settings = replace(stated, baselines=chosen.baselines, drift=chosen.drift, law=chosen.law)
    try:
        equations = _equations(sensors, pool.runs[0], scaling, offset=stated.offset)
        paths = _fitted(pool, replace(settings, equations=equations))
    except InputError as error:  # as for a channel whose name equations cannot spell
        logger.info("no model of paths: %s", error)
        return None
    if compare(best, paths) <= 0:
        return None
    alternative = _with_channel_delays(pool, best, sensors, stated)
    if alternative is not best and compare(alternative, paths) <= 0:
        return None
    return _with_levels(Pool(VaryingEquations, pool.runs, pool.effort), paths, options)


def _applies(best: Candidate, stated: Settings) -> bool:
    problem = best.problem
    constrained = stated.structure.stable or states_entries(stated.structure) or stated.sparse
    if constrained or stated.hidden or stated.direct or stated.equations:
        return False
    return problem.sensors > 1 and 0 < problem.sensors * problem.m <= _MOST_PAIRS


def _may_have_dead_times(best: Candidate) -> bool:
    """Either its structure may stand in for them, or its residuals show them."""
    if best.settings.hidden or best.settings.delay:
        return True
    if best.exact:
        return False
    return best.rejected or follows_earlier_moves(best.problem, best.residuals, MOST_HELD)


def _screened(problem: Problem, best: Candidate, stated: Settings) -> list[SensorPaths]:
    """Each input's dead times are sought as far from its delay as a model can hold them."""
    names = best.plant.log.input_names
    longest = int(problem.duration) // LONGEST_SHARE
    found = np.clip(delays(best.settings, names) - delays(stated, names), 0, longest)
    tried = [np.arange(max(k - MOST_HELD, 0), min(k + MOST_HELD, longest) + 1) for k in found]
    sensors = []
    for k in range(problem.sensors):
        if (sensor := screened_paths(problem, k, tried)) is None:
            return []
        sensors.append(sensor)
    return sensors


def _disagree(sensors: Sequence[SensorPaths], best: Candidate, stated: Settings) -> bool:
    """Whether an input reaches two sensors at clearly different times, beyond their own delays."""
    names = best.plant.log.state_names
    late = delays(best.settings, names) - delays(stated, names)
    paths = [
        path._replace(dead_time=path.dead_time - steps)
        for sensor, steps in zip(sensors, late, strict=True)
        for path in sensor.paths
    ]
    for first, second in combinations(paths, 2):
        chance = POLICY.significant_sigmas * np.hypot(
            first.dead_time_stderr, second.dead_time_stderr
        )
        apart = abs(first.dead_time - second.dead_time)
        if first.input == second.input and apart > max(chance, POLICY.distinct_dead_times):
            return True
    return False


def _promising(sensors: Sequence[SensorPaths], scaling: Scaling, best: Candidate) -> bool:
    """Whether every path settles within the log, and they predict nearly as well as `best`."""
    slowest = max(path.time_constant for sensor in sensors for path in sensor.paths)
    if slowest > best.plant.problem.duration:
        return False
    likelihood, problem = best.refiner.likelihood, best.problem
    errors = likelihood.sensing.by_sensor(likelihood.filter(best.estimate.parameters).innovations)
    variances = np.nanmean(np.where(problem.informed(likelihood.n), errors, np.nan) ** 2, axis=0)
    units = (scaling.scale[: len(sensors)] / best.plant.scaling.scale[: len(sensors)]) ** 2
    ratios = units * [sensor.variance for sensor in sensors] / variances
    return bool(
        np.average(np.log(ratios), weights=problem.counts) < np.log(POLICY.path_screen_ratio)
    )


def _equations(
    sensors: Sequence[SensorPaths], log: Log, scaling: Scaling, *, offset: bool
) -> Equations:
    """Each sensor stays a state, as in a free model. All its paths but one are hidden states."""
    outputs, inputs = scaling.frame(slice(len(sensors))), scaling.frame(slice(scaling.n, None))
    words = _words([*log.state_names, *log.input_names])
    lines, guess, bounds = [], {}, {}
    for k, sensor in enumerate(sensors):
        y, settled, rates, hidden_lines = _quoted(log.state_names[k]), [], [], []
        time_constant = f"T_{words[k]}"  # of its disturbances, if no input reaches it
        if not sensor.paths:
            guess[time_constant], bounds[time_constant] = log.dt, (FASTEST * log.dt, None)
        for path in sensor.paths:
            j = path.input
            pair = f"{words[k]}_{words[len(sensors) + j]}"
            guess[f"K_{pair}"] = path.gain * outputs.unit[k] / inputs.unit[j]
            guess[f"T_{pair}"] = max(path.time_constant, FASTEST) * log.dt
            # The likelihood has a kink at each whole step, on which a descent would stall.
            guess[f"L_{pair}"] = (path.dead_time + 0.01) * log.dt
            bounds[f"T_{pair}"] = (FASTEST * log.dt, None)

            u = f"{_quoted(log.input_names[j])}(t - L_{pair})"
            if centre := round(float(inputs.centre[j]), 2 - math.floor(math.log10(inputs.unit[j]))):
                u = f"({u} {'-' if centre > 0 else '+'} {abs(centre)!r})"
            if path is sensor.paths[0]:
                time_constant = f"T_{pair}"
                settled.append(f"K_{pair}*{u}")
            else:
                hidden_lines.append(f"rate_{pair} = (K_{pair}*{u} - x_{pair})/T_{pair}")
                hidden_lines.append(f"x_{pair}' = rate_{pair}")
                settled.append(f"x_{pair}")
                rates.append(f"rate_{pair}")
        if offset:
            guess[f"level_{words[k]}"] = outputs.centre[k] + sensor.level * outputs.unit[k]
            settled.append(f"level_{words[k]}")
        own_rate = f"({' + '.join(settled)} - {y})/{time_constant}"
        lines += [f"{y}' = {' + '.join([own_rate, *rates])}", *hidden_lines]
    return Equations("\n".join(lines), guess=guess, bounds=bounds)


def _words(channels: Sequence[str]) -> list[str]:
    """For the names of parameters: each channel's letters and digits, or else its number."""
    words = [re.sub(r"[^A-Za-z0-9]", "", name) for name in channels]
    if all(words) and len(set(words)) == len(words):
        return words
    return [str(number) for number in range(1, len(channels) + 1)]


def _quoted(name: str) -> str:
    if re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        return name
    mark = next((mark for mark in "\"`'" if mark not in name), '"')
    return mark + name + mark


def _fitted(pool: Pool, settings: Settings) -> Candidate:
    """By one descent, from the guess."""
    settings = VaryingEquations.implied(pool.runs[0], settings)
    plant = VaryingEquations.of(pool.runs, settings)
    part = Multistart(Refiner(plant.problem.trimmed(), plant), pool.effort, plant.penalty).refiner
    start = plant.scatter(part).guessed("guess", plant.guess)
    options = SearchOptions([(plant, start)], afresh=False)
    return search(VaryingEquations, pool.runs, settings, options, pool.effort)


def _with_channel_delays(
    pool: Pool, best: Candidate, sensors: Sequence[SensorPaths], stated: Settings
) -> Candidate:
    """The free model at its best with each input's shortest dead time, and perhaps a late sensor.
    Beside one that lacks a delay, even the wrong paths would win."""
    settings = best.settings
    for j, name in enumerate(pool.runs[0].input_names):
        found = [path.dead_time for sensor in sensors for path in sensor.paths if path.input == j]
        if found and name not in settings.delay:
            settings = with_delay(settings, name, round(min(found)))
    if settings.delay != best.settings.delay:
        delayed = pool.fit(settings, best, afresh=not settings.hidden)
        if pool.compare(best, delayed) > 0:
            best = delayed
    for late in delay_a_sensor(pool, best, stated.delay):
        if pool.compare(best, late) > 0:
            return late
    return best


def _with_levels(pool: Pool, best: Candidate, options: Collection[str]) -> Candidate:
    """With baselines if they win, and with drift if the residuals ask for it and it wins."""
    for effect in moves.switchable(pool, best):
        asked_for = effect == "baselines" or best.rejected
        if effect in options and asked_for and not getattr(best.settings, effect) and go_on():
            change: dict[str, Any] = {effect: True}
            other = pool.fit(replace(best.settings, **change), best, afresh=False)
            if compare(best, other) > 0:
                best = other
    return best
