"""The flags that state the physics and the noise, as the keywords of `identify`."""

from collections.abc import Sequence
from pathlib import Path

from sysid.common.errors import InputError
from sysid.data.accuracy import SensorAccuracy
from sysid.data.equations.equations import Equations
from sysid.data.equations.parser import MOST_CHARACTERS

_EXAMPLES = {
    "--bounds": "'R=0:inf' or 'R=2:2'",
    "--known": "'R=0.5'",
    "--guess": "'C=1e6'",
    "--sensor-noise": "0.1, 'T1=0.1', equal or relative",
    "--hold": "linear or 'dose=impulse'",
}


def read_equations(
    path: Path,
    *,
    bounds: Sequence[str],
    known: Sequence[str],
    guess: Sequence[str],
    hold: Sequence[str],
    per_run: Sequence[str],
) -> Equations:
    limits: dict[str, tuple[float | None, float | None]] = {}
    for name, text in _by_name("--bounds", bounds).items():
        if text.count(":") != 1:
            raise _malformed("--bounds", f"{name}={text}")
        low, high = (_number("--bounds", end) if end.strip() else None for end in text.split(":"))
        limits[name] = low, high
    for name, value in _numbers("--known", known).items():
        if name in limits:
            raise InputError(f"{name!r} has both --known and --bounds. Drop one of them.")
        limits[name] = value, value
    return Equations(
        _text(path),
        bounds=limits,
        guess=_numbers("--guess", guess),
        hold=hold[-1]
        if hold and not any("=" in rule for rule in hold)
        else _by_name("--hold", hold) or "zero",
        per_run=[name.strip() for names in per_run for name in names.split(",") if name.strip()],
    )


def sensor_noise_of(rules: Sequence[str]) -> SensorAccuracy | None:
    if len(rules) == 1 and "=" not in rules[0]:
        return (
            rules[0] if rules[0] in ("equal", "relative") else _number("--sensor-noise", rules[0])
        )
    return _numbers("--sensor-noise", rules) or None


def _text(path: Path) -> str:
    """Only so much is read as shows that a file is too long."""
    try:
        with path.open("rb") as file:
            content = file.read(4 * MOST_CHARACTERS + 4)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if content.startswith((b"\xff\xfe", b"\xfe\xff")):
        return content.decode("utf-16", errors="replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def _by_name(flag: str, rules: Sequence[str]) -> dict[str, str]:
    given: dict[str, str] = {}
    for rule in rules:
        name, equals, text = map(str.strip, rule.rpartition("="))
        if not (name and equals):
            raise _malformed(flag, rule)
        if name in given:
            raise InputError(f"{flag} gives {name!r} twice. Drop one.")
        given[name] = text
    return given


def _numbers(flag: str, rules: Sequence[str]) -> dict[str, float]:
    return {name: _number(flag, text) for name, text in _by_name(flag, rules).items()}


def _number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise _malformed(flag, text) from None


def _malformed(flag: str, text: str) -> InputError:
    return InputError(f"{flag} takes a rule such as {_EXAMPLES[flag]} here, not {text!r}.")
