"""The options of `identify`, checked."""

import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real

from sysid.common.checks import one_of, true_or_false, whole_number
from sysid.common.errors import InputError
from sysid.data.equations.equations import Equations
from sysid.data.structure import Structure

BACKENDS = ("structured", "scs", "clarabel")
NOISE_MODELS = ("both", "process", "measurement")
COVARIANCES = ("auto", "diagonal", "full")
SWITCHES = ("offset", "direct", "baselines", "drift", "robust", "refine", "sparse")


@dataclass(frozen=True, kw_only=True)
class Parabolic:
    """How to run the rounds of (57).

    `balanced=False` is (57) as printed: no rescaling, no slack and the plain trace penalty. Each
    round is centred on Y + momentum·(Y − Y_previous); zero is Algorithm 1, and a negative value
    damps the steps, as (14) does.
    """

    backend: str = "structured"
    balanced: bool = True
    momentum: float = 0.6
    max_rounds: int = 60

    def __post_init__(self) -> None:
        one_of("backend", self.backend, BACKENDS)
        whole_number("max_rounds", self.max_rounds, least=1)
        if not isinstance(self.momentum, Real) or not -1 < self.momentum < 1:
            raise InputError(f"momentum must lie between -1 and 1, not {self.momentum!r}.")


@dataclass(frozen=True)
class ControlLaw:
    """The structure of a controller, as `model/controller.py` describes it."""

    inputs: tuple[int, ...]  # that it sets
    reads: bool = False  # the sensors with their noise, or else the states themselves
    integral: bool = False
    lag: bool = False
    set_point: bool = False  # the lag stands for one that was not logged
    past: int = 0  # the earlier values of its own inputs that it reads, as only a stand-in does

    @property
    def stand_in(self) -> bool:
        """Whether it only has the second moments of the true law, such as a relay."""
        return self.past > 0

    def known(self, m: int) -> tuple[list[int], list[int]]:
        """The inputs that it reads, of m, and how many rows earlier: the others, then its own."""
        others = [j for j in range(m) if j not in self.inputs]
        lags = [lag for lag in range(1, self.past + 1) for _ in self.inputs]
        return others + list(self.inputs) * self.past, [0] * len(others) + lags


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What a fit was asked for, with whatever it was left to choose filled in."""

    offset: bool = True
    noise: str = "both"
    sensor_noise: Mapping[str, float] = field(default_factory=dict)  # known standard deviations
    equal_noise: bool = False  # of the other sensors
    # If each sensor's error is a share of its value, the value at which its variance is reported.
    relative_noise: Mapping[str, float] = field(default_factory=dict)
    process_covariance: str = "auto"
    hidden: int = 0
    direct: bool = False
    delay: Mapping[str, int] = field(default_factory=dict)  # by channel, where it is not zero
    average: Mapping[str, int] = field(default_factory=dict)  # by sensor, where it is above one
    centred: tuple[str, ...] = ()  # the sensors whose averages were found to lie around their rows
    baselines: bool = False
    drift: bool = False
    level_steps: tuple[int, ...] = ()  # rows of the runs end to end, where a new level begins
    feedback: tuple[str, ...] | bool | None = None  # the inputs; True for some; None if not known
    law: ControlLaw | None = None  # the controller that is in the model
    robust: bool = True
    structure: Structure = field(default_factory=Structure)
    equations: Equations | None = None
    relaxation: Parabolic = field(default_factory=Parabolic)
    refine: bool = True
    sparse: bool = False

    def __post_init__(self) -> None:
        one_of("noise", self.noise, NOISE_MODELS)
        one_of("process_covariance", self.process_covariance, COVARIANCES)
        whole_number("hidden", self.hidden, least=0)
        for name in SWITCHES:
            true_or_false(name, getattr(self, name))
        for name, kind, other in (
            ("structure", Structure, " or a sysid.Equations"),
            ("relaxation", Parabolic, ""),
        ):
            if not isinstance(given := getattr(self, name), kind):
                raise InputError(f"{name} must be a sysid.{kind.__name__}{other}, not {given!r}.")
        if self.baselines and not self.offset:
            raise InputError(
                "baselines=True gives each run an offset, which contradicts offset=False "
                "(--no-offset). Drop one of them."
            )
        if self.level_steps and not self.offset:
            raise InputError(
                "level_steps gives each stretch of the log an offset, which contradicts "
                "offset=False (--no-offset). Drop one of them."
            )
        of_sensors = self.sensor_noise or self.equal_noise or self.relative_noise
        of_states = self.process_covariance != "auto"
        for name, stated, without in (
            ("sensor_noise", of_sensors, "process"),
            ("process_covariance", of_states, "measurement"),
        ):
            if stated and self.noise == without:
                raise InputError(
                    f'{name} describes a noise that noise="{without}" (--noise {without}) rules '
                    "out. Drop one of them."
                )
        for name, asked in {
            **{name: getattr(self, name) for name in ("average", "baselines", "drift", "sparse")},
            "level_steps": self.level_steps,
            "feedback": self.feedback,
            "sensor_noise": of_sensors,
            "process_covariance": of_states,
        }.items():
            if asked and not self.refine:
                raise InputError(
                    f"{name} contradicts refine=False (--no-refine): the rounds of (57) have no "
                    "place for it. Drop one of them."
                )


def flags_of(settings: Settings) -> str:
    """The flags that ask for this model structure."""
    words = []
    if settings.hidden and not settings.equations:
        words += ["--hidden", str(settings.hidden)]
    words += [f"--{name}" for name in ("direct", "baselines", "drift") if getattr(settings, name)]
    for flag, steps in (("--delay", settings.delay), ("--average", settings.average)):
        words += [word for name in sorted(steps) for word in (flag, f"{name}={steps[name]}")]
    if settings.level_steps:
        words += ["--level-steps", ",".join(map(str, settings.level_steps))]
    if settings.noise != "both":
        words += ["--noise", settings.noise]
    return shlex.join(words)
