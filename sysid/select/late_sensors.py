"""The move to a sensor that reports late, as a laboratory does. It fits only if a screen asks."""

from collections.abc import Collection, Iterator

from sysid.common.pace import go_on
from sysid.common.policy import POLICY
from sysid.data.lags import Span
from sysid.data.log import Log
from sysid.data.settings import Settings
from sysid.diagnostics.lateness import late_sensors
from sysid.estimate.starts.dead_times import LONGEST_SHARE
from sysid.posing.rows import delays
from sysid.select.candidate import Candidate
from sysid.select.delays import with_delay
from sysid.select.pool import Pool
from sysid.select.shared_samples import shared_innovations

_MOST_SUSPECTS = 2  # since one late sensor can make another seem late
_MOST_STEPS = 8  # of a climb, and to each end of an interval


def delay_a_sensor(
    pool: Pool, best: Candidate, stated: Collection[str] = ()
) -> Iterator[Candidate]:
    """A `Move`. It leaves alone the sensors whose delays were `stated`. A plant's only sensor is
    never late, since delays of its inputs say the same."""
    if best.problem.sensors < 2 or best.exact:
        return
    names = pool.runs[0].state_names
    suspects = late_sensors(best.refiner.likelihood, best.estimate.parameters)
    suspects = [late for late in suspects if names[late.sensor] not in stated]
    for late in suspects[:_MOST_SUSPECTS]:
        name = names[late.sensor]
        steps = min(best.settings.delay.get(name, 0) + late.steps, _longest(best))
        found = _fitted(pool, with_delay(best.settings, name, steps), best)
        found = _climbed(pool, _climbed(pool, found, name, -1), name, +1)
        if not set(names).intersection(stated):
            found = _fitted(pool, _earliest_on_time(found.settings, pool.runs[0]), found)
        if found.settings.delay != best.settings.delay:
            yield found


def sensor_delay_interval(pool: Pool, best: Candidate, name: str) -> Span:
    """The delays of this sensor that the log cannot tell from the candidate's."""

    def end(step: int) -> int:
        last = best
        for other in _onwards(pool, best, name, step):
            if _nats_ahead(best, other) > POLICY.interval_nats:
                break
            last = other
        return last.settings.delay.get(name, 0)

    return end(-1), end(+1)


def _fitted(pool: Pool, settings: Settings, near: Candidate) -> Candidate:
    """A sensor that is read at the wrong time leaves too poor a model to be the only start."""
    return pool.fit(settings, near, afresh=not settings.hidden)


def _earliest_on_time(settings: Settings, log: Log) -> Settings:
    """What all sensors share is the inputs' delay, which the fitted model holds itself."""
    shared = int(delays(settings, log.state_names).min())
    for names, change in (log.state_names, -shared), (log.input_names, shared):
        for name in names:
            settings = with_delay(settings, name, settings.delay.get(name, 0) + change)
    return settings


def _climbed(pool: Pool, best: Candidate, name: str, step: int) -> Candidate:
    for other in _onwards(pool, best, name, step):
        if _nats_ahead(other, best) <= 0:
            break
        best = other
    return best


def _onwards(pool: Pool, last: Candidate, name: str, step: int) -> Iterator[Candidate]:
    """At the next delays in one direction, each fitted from the one before."""
    for _ in range(_MOST_STEPS):
        steps = last.settings.delay.get(name, 0) + step
        if not (0 <= steps <= _longest(last) and go_on()):
            return
        last = _fitted(pool, with_delay(last.settings, name, steps), last)
        yield last


def _nats_ahead(candidate: Candidate, other: Candidate) -> float:
    own, others = shared_innovations(candidate, other)
    return (others.deviance - own.deviance) / 2


def _longest(candidate: Candidate) -> int:
    return int(candidate.plant.problem.duration) // LONGEST_SHARE
