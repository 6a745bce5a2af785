"""What to tell the user of a fit to equations."""

from collections.abc import Sequence

import numpy as np

from sysid.common.checks import Mask
from sysid.data.equations.binding import Binding
from sysid.estimation.physical.search import Found
from sysid.evidence.identifiability import listed
from sysid.evidence.parameters import Spread

_DISTINCT = 4.0  # standard errors between two optima
_TIED = 0.5  # nats
_ROUNDING = 1e-3  # of θ, which an exact fit's errors are far below


def undetermined(found: Found, errors: Spread) -> list[str]:
    names, problem = found.refiner.plant.binding.parameters, found.refiner.problem
    unknowns = np.sum(found.refiner.plant.lower < found.refiner.plant.upper)
    if problem.equations <= unknowns:
        return [
            f"There are too few samples: {problem.equations} equations for {unknowns} parameters. "
            "Measure more often, or log for longer."
        ]
    return [
        f"The log cannot separate {listed(names[k] for k in group)}: it shows only a combination "
        "of them, such as a product or a ratio. Fix one with equal bounds (bounds, --known), "
        "write the combination as one parameter, or log a channel that tells them apart."
        if len(group) > 1
        else f"The log does not determine {names[group[0]]!r}: values far from this one fit as "
        "well. Excite that part of the plant, fix it with equal bounds (bounds, --known), or "
        "drop its term."
        for group in errors.groups()
    ]


def ambiguous(found: Found, errors: Spread) -> list[str]:
    """A second optimum that is as likely, as when two time constants can swap. One that differs
    only in signs is a hidden state upside down."""
    plant, theta = found.refiner.plant, found.estimate.theta
    apart = _DISTINCT * np.sqrt(errors.covariance.diagonal()) + _ROUNDING
    for rival in found.rivals:
        mirrored = np.where(plant.coordinates.scales, rival.theta, np.copysign(rival.theta, theta))
        tied = rival.converged and abs(rival.value - found.estimate.value) < _TIED
        if tied and (differing := np.abs(mirrored - theta) > apart).any():
            values = plant.coordinates.values(rival.theta)
            others = (
                f"{plant.binding.parameters[k]} = {values[k]:.4g}"
                for k in np.flatnonzero(differing)
            )
            return [
                f"Other values fit as well: {', '.join(others)}. Rule one set out with bounds "
                "(--bounds)."
            ]
    return []


def misfit(found: Found, rejected: Mask) -> list[str]:
    """`rejected` marks the sensors whose residuals are not those of a right model."""
    binding = found.refiner.plant.binding
    if found.free and found.free.clearly_better:
        sign = (
            "The free model explains the log clearly better than the equations do: its "
            f"log-likelihood is {found.free.gain:.1f} higher, where chance would give about "
            f"{found.free.extra / 2:.1f}"
        )
    elif rejected.any():
        sensors = listed(_among(binding.log.state_names, rejected))
        sign = f"The residuals of {sensors} are not white, or follow an input"
    else:
        return []
    return [f"{sign}. The parameters may be biased. Look for {_suspects(binding)}."]


def cautions(found: Found) -> list[str]:
    plant, theta, notes = found.refiner.plant, found.estimate.theta, []
    binding, coordinates = plant.binding, plant.coordinates
    ends = coordinates.least, coordinates.most
    held = np.isclose(coordinates.values(theta), ends, rtol=1e-9, atol=0).any(axis=0)
    if (held := held & (plant.lower < plant.upper)).any():
        notes.append(
            f"A bound holds {listed(_among(binding.parameters, held))}: the samples alone suggest "
            "a value beyond it. The intervals of the other parameters do not allow for that."
        )
    if binding.unused:
        notes.append(f"The equations do not use the log's input {listed(binding.unused)}.")
    return notes


def _suspects(binding: Binding) -> str:
    between_rows = not binding.discrete and binding.inputs and binding.equations.hold == "zero"
    return (
        "a missing state or term, a constant that the equations lack, a wrong sign"
        + " (a parameter that divides is positive unless its guess is not)"
        * bool(binding.scales.any())
        + ", "
        + 'inputs that move between rows (hold="linear", --hold linear), ' * bool(between_rows)
        + "or a delay (delay, --delay)"
    )


def _among(names: Sequence[str], chosen: Mask) -> list[str]:
    return [names[k] for k in np.flatnonzero(chosen).tolist()]
