"""`identify` for a plant that is given by equations: bind, search, and weigh the evidence."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sysid.common.errors import InputError
from sysid.data.equations.binding import Binding
from sysid.data.equations.tree import fault
from sysid.data.log import Log, check_orientation
from sysid.data.model import Model
from sysid.data.settings import Settings
from sysid.estimation.glitches import without_glitches
from sysid.estimation.physical.refiner import EquationRefiner
from sysid.estimation.physical.search import Found, search
from sysid.estimation.physical.starts import natural_plant
from sysid.estimation.refinement.refine import Estimate
from sysid.estimation.scaled import scaled_problem
from sysid.fitting.choosing import Open, choose
from sysid.fitting.fit import Fit
from sysid.fitting.physical_assessment import assess_physical
from sysid.fitting.resources import check_memory, progress_ticker, single_blas_thread
from sysid.posing.problem import Problem
from sysid.posing.scaling import Scaling


@dataclass(frozen=True, eq=False)
class _Solution:
    scaling: Scaling
    problem: Problem  # scaled, with every row of the runs
    found: Found

    @property
    def refiner(self) -> EquationRefiner:
        return self.found.refiner

    @property
    def estimate(self) -> Estimate:
        return self.found.estimate


def identify_physical(
    runs: Sequence[Log],
    settings: Settings,
    sought: tuple[str, ...],
    *,
    auto: bool,
    start: Model | None,
    progress: bool | None,
) -> Fit:
    """The delays that are `sought` are found with the free model of the same order."""
    assert settings.equations
    _refuse_rival_options(hidden=settings.hidden, direct=settings.direct, auto=auto, start=start)
    binding = Binding(settings.equations, runs[0])
    # The scaled problem always has a column of ones, which carries the channels' means.
    hidden = max(len(binding.states) - len(binding.sensors), 0)
    settings = replace(settings, hidden=hidden, offset=True)
    check_orientation(runs)
    check_memory(runs, settings)
    # A wild trial point shows as an infinite value.
    with single_blas_thread(), progress_ticker(bool(progress)) as ticker, np.errstate(all="ignore"):
        ramps = binding.equations.hold == "linear"
        chosen = choose(runs, replace(settings, direct=ramps), Open(delays=sought), ticker)
        settings = replace(settings, delay=chosen.settings.delay)
        solutions: list[_Solution] = []

        def solved(kept: Sequence[Log], earlier: Estimate | None) -> _Solution:
            guesses = {"guess": binding.equations.guess}
            if earlier:
                values = solutions[0].refiner.plant.coordinates.values(earlier.theta)
                guesses[earlier.start] = dict(zip(binding.parameters, values, strict=True))
            problem, scaling = scaled_problem(kept, settings)
            plant = natural_plant(binding, problem, scaling)
            refiner = EquationRefiner(problem.trimmed(), plant, ticker("search"))
            solutions.append(_Solution(scaling, problem, search(refiner, settings.noise, guesses)))
            _check_finite(solutions[-1].found)
            return solutions[-1]

        solution, glitches = without_glitches(runs, settings, solved)
        ticker("standard errors")()
        fit = assess_physical(solution.found, solution.problem, runs, settings, glitches)
        return replace(fit, delay_intervals=chosen.intervals)


def _refuse_rival_options(**options: object) -> None:
    cures = {
        "hidden": "A state that the log lacks is hidden.",
        "direct": 'Write the input into a sensor\'s equation, or give hold="linear" (--hold).',
        "auto": 'delay="auto" (--delay auto) still finds delays.',
        "start": "Give the parameters a guess (--guess).",
    }
    for name in filter(options.get, options):
        raise InputError(
            f"Equations fix the form of the model, so they cannot go with {name} (--{name}). "
            + cures[name]
        )


def _check_finite(found: Found) -> None:
    if np.isfinite(found.estimate.value):
        return
    plant = found.refiner.plant
    for row in np.flatnonzero(~np.isfinite(plant.written(found.estimate.theta)).all(axis=1)):
        raise fault(
            plant.binding.line_of(int(row)),
            "it has no finite value. Look for a division by zero, or a root or a logarithm of "
            "something negative, and give a guess (--guess) that avoids it.",
        )
    raise InputError(
        "The equations overflow on this log for every value that was tried. Check their numbers "
        "against the unit of dt, and their signs, or give a guess (--guess)."
    )
