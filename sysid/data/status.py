"""How a fit ended."""

from enum import StrEnum


class Status(StrEnum):
    EXACT = "exact"
    CONVERGED = "converged"
    UNIDENTIFIABLE = "unidentifiable"
    NOT_CONVERGED = "not_converged"
    STALLED = "stalled"
    FAILED = "failed"

    @property
    def success(self) -> bool:
        return self in (Status.EXACT, Status.CONVERGED)

    @property
    def meaning(self) -> str:
        """What happened, and what to do about it."""
        return _MEANINGS[self]


_MEANINGS = {
    Status.EXACT: "The model reproduces every sample to rounding.",
    Status.CONVERGED: "The fit reached an optimum. Validate it on data that it has not seen.",
    Status.UNIDENTIFIABLE: (
        "The log does not determine the model: others fit it as well. The warnings say what would "
        "help."
    ),
    Status.NOT_CONVERGED: (
        "The fit stopped before it reached an optimum, and the warnings say what would help. With "
        "the rounds alone, raise max_rounds."
    ),
    Status.STALLED: (
        "The rounds stopped moving without reproducing the samples, because of noise, outliers or "
        "a local solution. Let the refinement finish the fit."
    ),
    Status.FAILED: "The rounds of the relaxation gave no usable model. The warnings say why.",
}
