"""`identify`: scale, relax, refine."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from sysid.common.checks import Array
from sysid.common.errors import InputError
from sysid.data.log import Log, as_runs
from sysid.data.model import Model
from sysid.data.settings import Parabolic, Settings
from sysid.data.status import Status
from sysid.data.structure import Structure
from sysid.estimation.refinement.refine import EXACT, Refiner, is_stable
from sysid.estimation.refinement.stability import stable_start
from sysid.estimation.search.search import search
from sysid.estimation.search.survey import survey_portion
from sysid.estimation.starts.hidden import with_hidden_units
from sysid.estimation.starts.origins import STARTS, Origins
from sysid.fitting.assessment import assess
from sysid.fitting.fit import Fit
from sysid.fitting.resources import check_memory, progress_ticker, single_blas_thread
from sysid.posing.problem import Problem, pose
from sysid.posing.scaling import Scaling
from sysid.relaxation.rounds import Rounds

_TIGHT_ROUNDS = 1e-7
_LOOSE_ROUNDS = 3e-2  # enough for a round that only gives a start


def identify(
    log: Log | Iterable[Log],
    *,
    offset: bool = True,
    noise: str = "both",
    structure: Structure | None = None,
    hidden: int = 0,
    relaxation: Parabolic | None = None,
    refine: bool = True,
    start: Model | None = None,
    progress: bool = False,
) -> Fit:
    """Find x[t+1] = A x[t] + B u[t] + offset from one log, or from several runs of one system.

    Args:
        offset: estimate a constant term, as a log taken around an operating point needs.
        noise: "process" disturbs the states, "measurement" the sensors, and "both" is both.
        structure: known entries, bounds and stability.
        hidden: the number of extra states that no sensor measures.
        relaxation: how to run the rounds of (57).
        refine: False runs the paper's rounds alone, with no other start and no polish.
        start: skip the search and refine this model; or, with `refine=False`, centre the first
            round on it.
        progress: count the steps on standard error.

    Check `status` and `warnings` of the result before using its model.
    """
    settings = Settings(
        offset=offset,
        noise=noise,
        hidden=hidden,
        structure=Structure() if structure is None else structure,
        relaxation=Parabolic() if relaxation is None else relaxation,
        refine=refine,
    )
    return identify_with(as_runs(log), settings, start=start, progress=progress)


def identify_with(
    runs: Sequence[Log],
    settings: Settings,
    *,
    start: Model | None = None,
    kinds: Collection[str] = STARTS,
    progress: bool = False,
) -> Fit:
    """`identify` with a choice of the kinds of start, to measure what each one adds."""
    check_memory(runs, settings)
    with single_blas_thread(), progress_ticker(progress) as ticker:
        whole = pose(runs, settings)
        _check_posed(whole, runs[0].state_names)
        scaling = with_hidden_units(Scaling.of(whole), whole)
        whole = scaling.apply(whole)
        problem = whole.trimmed()
        part = survey_portion(problem) if settings.refine else problem
        _check_stabilisable(problem)

        given = None if start is None else scaling.scale_theta(_theta_of(start, problem))
        origins = Origins(part, given)
        rounds = Rounds(
            part,
            scaling,
            settings.relaxation,
            centre=origins.centre(),
            tolerance=_LOOSE_ROUNDS if settings.refine else _TIGHT_ROUNDS,
            on_round=ticker("rounds of (57)"),
        )
        refiner = Refiner(problem, on_step=ticker("refinement"))
        if settings.refine:
            estimate = search(refiner, part, origins.starts(rounds, kinds), settings.noise)
            converged = Status.CONVERGED if estimate.converged else Status.NOT_CONVERGED
            status = Status.EXACT if estimate.rms < EXACT else converged
        else:
            theta = rounds.advance(settings.relaxation.max_rounds)
            estimate = refiner.least_squares("relaxation", theta, iterations=0)
            status = rounds.status or Status.NOT_CONVERGED
        warnings = [rounds.failure] if rounds.failure else []
        if problem.stable and not is_stable(estimate):
            status = Status.FAILED
            warnings.append(
                "The model is unstable in spite of stable=True. Only the refinement can enforce "
                "that, as it is not a quadratic constraint: leave the refinement on."
            )

        ticker("standard errors")()
        return assess(
            *(runs, settings, scaling, whole, estimate),
            status=status,
            records=rounds.records,
            warnings=warnings,
        )


def _check_posed(problem: Problem, names: Sequence[str]) -> None:
    for k, name in enumerate(names):
        if problem.unknown[:, k].all():
            raise InputError(
                f"State {name!r} is never measured. Leave it out; a state that no sensor measures "
                "is added with hidden=1 (--hidden 1)."
            )
    if not problem.trimmed().linked.any():
        raise InputError(
            "There are too few samples: no run has states measured at two different times."
        )


def _check_stabilisable(problem: Problem) -> None:
    if problem.stable and stable_start(problem, problem.clip(np.zeros(problem.free.shape))) is None:
        raise InputError(
            "The constraints contradict each other: stable=True, but no stable A was found with "
            "these known entries and bounds. Drop stable, or loosen A."
        )


def _theta_of(start: Model, problem: Problem) -> Array:
    shape = (problem.n, problem.m)
    if not isinstance(start, Model) or start.B.shape != shape:
        raise InputError(
            f"start must be a sysid.Model with {shape[0]} states and {shape[1]} inputs."
        )
    return problem.theta_of(start)
