"""The delays, the averaging windows and the feedback that a user states, checked against a log."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from sysid.common.checks import whole_number
from sysid.common.errors import InputError
from sysid.data.log import Log

Span = tuple[int, int]  # the least and the most steps
Spans = Mapping[str, Span | None]  # of the delays to be found; None for any that the log can show
Delay = int | str | Mapping[str, int | str | Span] | Sequence[int]

AUTO = "auto"


def stated_delays(delay: Delay, runs: Sequence[Log]) -> tuple[dict[str, int], Spans]:
    """The least steps of each channel that has some, and the delays that are to be found."""
    states, inputs = runs[0].state_names, runs[0].input_names
    given: Mapping[str, Any]
    if isinstance(delay, Mapping):
        given = delay
    elif _is_list(delay) and len(delay) == len(inputs) and not _is_span(delay):  # type: ignore[arg-type]
        given = dict(zip(inputs, delay, strict=True))  # type: ignore[arg-type]
    elif _steps_or_span("delay", delay, runs) != 0 and not inputs:
        raise InputError(
            "delay is for all inputs unless it names a channel, and the log has no inputs. For a "
            f"late sensor, give delay={{{states[0]!r}: STEPS}} (--delay '{states[0]}=STEPS')."
        )
    else:
        given = dict.fromkeys(inputs, delay)
    steps, sought = {}, {}
    for name, value in given.items():
        check_channel("delay", name, {"inputs": inputs, "states": states})
        stated = _steps_or_span(f"The delay of {name!r}", value, runs)
        if not isinstance(stated, int):
            sought[name] = stated
        if least := stated[0] if isinstance(stated, tuple) else stated:
            steps[name] = least
    return steps, sought


def stated_windows(average: Mapping[str, int], runs: Sequence[Log]) -> dict[str, int]:
    if not isinstance(average, Mapping):
        raise InputError(
            f"average must give the rows for each state, such as {{{runs[0].state_names[0]!r}: 24}}"
            f", not {average!r}."
        )
    for name, rows in average.items():
        check_channel("average", name, {"states": runs[0].state_names})
        _steps(f"The averaging window of {name!r}", rows, runs, 1)
    return {name: int(rows) for name, rows in average.items() if rows > 1}


def stated_feedback(feedback: Any, runs: Sequence[Log]) -> tuple[str, ...] | bool | None:
    """The inputs that a controller set, in the log's order; True for some of them."""
    inputs = runs[0].input_names
    if feedback is None or isinstance(feedback, bool | np.bool_):
        if feedback and not inputs:
            raise InputError(
                "feedback says that a controller set the inputs, and the log has none. Read the "
                "controller's output as an input (inputs, --inputs), or drop feedback (--feedback)."
            )
        return None if feedback is None else bool(feedback) or ()
    if not isinstance(feedback, Iterable) or isinstance(feedback, Mapping):
        raise InputError(f"feedback must be True, False or a list of inputs, not {feedback!r}.")
    names = [feedback] if isinstance(feedback, str) else list(feedback)
    for name in names:
        check_channel("feedback", name, {"inputs": inputs})
    return tuple(name for name in inputs if name in names)


def check_channel(option: str, name: Any, kinds: Mapping[str, Sequence[str]]) -> None:
    found = [kind for kind, names in kinds.items() if name in names]
    if len(found) > 1:
        raise InputError(f"{option} names {name!r}, which is an input and a state. Rename one.")
    if not found:
        known = " and ".join(f"{kind} {list(names)}" for kind, names in kinds.items())
        raise InputError(f"{option} names {name!r}, which is not among the log's {known}.")


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or np.ndim(value) == 1


def _is_span(value: Any) -> bool:
    """A pair is a range of steps, however many inputs there are."""
    return isinstance(value, tuple | list) and len(value) == 2


def _steps_or_span(what: str, value: Any, runs: Sequence[Log]) -> int | Span | None:
    if isinstance(value, str) and value == AUTO:
        return None
    if not _is_list(value):
        return _steps(what, value, runs, 0, f", or is {AUTO!r} or a range such as (0, 20)")
    ends = [_steps(what, end, runs, 0) for end in value]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(
            f"{what} must be a range of steps in rising order, such as (0, 20) (--delay 0:20), "
            f"not {value!r}. For a delay of each input, name them in a dict."
        )
    return ends[0] if ends[0] == ends[1] else (ends[0], ends[1])


def _steps(what: str, value: Any, runs: Sequence[Log], least: int, or_else: str = "") -> int:
    try:
        steps = whole_number(what, value, least=least)
    except InputError as error:
        raise InputError(f"{error} It counts steps of dt{or_else}.") from None
    if steps > (longest := max(len(run.states) for run in runs)) - 2:
        raise InputError(
            f"{what} is {steps:,} steps, which is too long for a log whose longest run has "
            f"{longest:,} rows. It counts steps of dt, not units of time."
        )
    return steps
