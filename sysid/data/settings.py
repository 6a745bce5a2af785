"""The options of `identify`, checked."""

from dataclasses import dataclass, field
from numbers import Real

from sysid.common.checks import one_of, whole_number
from sysid.common.errors import InputError
from sysid.data.structure import Structure

BACKENDS = ("structured", "scs", "clarabel")
NOISE_MODELS = ("both", "process", "measurement")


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


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What a fit was asked for."""

    offset: bool = True
    noise: str = "both"
    hidden: int = 0
    structure: Structure = field(default_factory=Structure)
    relaxation: Parabolic = field(default_factory=Parabolic)
    refine: bool = True

    def __post_init__(self) -> None:
        one_of("noise", self.noise, NOISE_MODELS)
        whole_number("hidden", self.hidden, least=0)
        for name in ("offset", "refine"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        for name, kind in (("structure", Structure), ("relaxation", Parabolic)):
            if not isinstance(given := getattr(self, name), kind):
                raise InputError(f"{name} must be a sysid.{kind.__name__}, not {given!r}.")
