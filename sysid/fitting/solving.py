"""From runs and settings to an estimate: scale, relax, refine."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from sysid.common.checks import Array
from sysid.common.errors import InputError
from sysid.data.log import Log
from sysid.data.model import Model
from sysid.data.settings import Settings
from sysid.data.status import Status
from sysid.estimation.refinement.refine import CLEAN, EXACT, Estimate, Refiner, is_stable
from sysid.estimation.refinement.stability import stable_start
from sysid.estimation.scaled import scaled_problem
from sysid.estimation.search.search import search
from sysid.estimation.search.survey import survey_portion
from sysid.estimation.starts.origins import STARTS, Origins, Start
from sysid.fitting.resources import Ticker
from sysid.posing.direct import fold, unfold
from sysid.posing.problem import Problem
from sysid.posing.scaling import Scaling
from sysid.relaxation.rounds import Record, Rounds

_TIGHT_ROUNDS = 1e-7
_LOOSE_ROUNDS = 3e-2  # enough for a round that only gives a start


@dataclass(frozen=True, eq=False)
class Solution:
    runs: Sequence[Log]
    settings: Settings
    scaling: Scaling
    problem: Problem  # scaled, with every row of the runs
    refiner: Refiner
    estimate: Estimate
    status: Status
    records: Sequence[Record]
    warnings: Sequence[str]


def solve(
    runs: Sequence[Log],
    settings: Settings,
    ticker: Ticker,
    *,
    start: Model | None = None,
    kinds: Collection[str] = STARTS,
    hints: Sequence[Start] = (),
) -> Solution:
    """`hints` are more starts, in scaled units."""
    whole, scaling = scaled_problem(runs, settings)
    problem = whole.trimmed()
    _check_stabilisable(problem)
    part = survey_portion(problem) if settings.refine else problem
    origins = Origins(
        problem, part, None if start is None else _scaled_start(start, problem, scaling)
    )
    rounds = Rounds(
        origins.problem,
        scaling,
        settings.relaxation,
        centre=origins.centre(),
        tolerance=_LOOSE_ROUNDS if settings.refine else _TIGHT_ROUNDS,
        on_round=ticker("rounds of (57)"),
    )
    refiner = Refiner(problem, on_step=ticker("refinement"))
    if settings.refine:
        estimate = search(refiner, part, origins.starts(rounds, kinds), settings.noise, hints)
        converged = Status.CONVERGED if estimate.converged else Status.NOT_CONVERGED
        status = Status.EXACT if estimate.rms < EXACT else converged
    else:
        theta = unfold(problem, rounds.advance(settings.relaxation.max_rounds))
        estimate = refiner.least_squares("relaxation", theta, iterations=0)
        status = rounds.status or Status.NOT_CONVERGED
        if status is Status.EXACT and estimate.rms >= CLEAN:  # limits on B that they did not see
            status = Status.STALLED

    warnings = [rounds.failure] if rounds.failure else []
    if problem.stable and not is_stable(estimate):
        status = Status.FAILED
        warnings.append(
            "The model is unstable in spite of stable=True. Only the refinement can enforce "
            "that, as it is not a quadratic constraint: leave the refinement on."
        )
    return Solution(
        runs, settings, scaling, whole, refiner, estimate, status, rounds.records, warnings
    )


def _check_stabilisable(problem: Problem) -> None:
    if problem.stable and stable_start(problem, problem.clip(np.zeros(problem.free.shape))) is None:
        raise InputError(
            "The constraints contradict each other: stable=True, but no stable A was found with "
            "these known entries and bounds. Drop stable, or loosen A."
        )


def _scaled_start(start: Model, problem: Problem, scaling: Scaling) -> Array:
    shape = (problem.n, problem.m)
    if not isinstance(start, Model) or start.B.shape != shape:
        raise InputError(
            f"start must be a sysid.Model with {shape[0]} states and {shape[1]} inputs."
        )
    return unfold(problem, scaling.scale_theta(fold(problem, problem.theta_of(start))))
