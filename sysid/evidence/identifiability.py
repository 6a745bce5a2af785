"""Whether the log determines the model and, in plain words, why not."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.estimation.refinement.refine import CLEAN, Estimate
from sysid.evidence.confounding import lost_inputs
from sysid.evidence.covariance import Uncertainty
from sysid.evidence.feedback import DEPENDENT, undithered_inputs
from sysid.evidence.roots import aliasing
from sysid.posing.direct import as_inputs, fold
from sysid.posing.problem import Problem

_VAGUE = 0.5  # a standard error in scaled units, where entries are of order 1


@dataclass(frozen=True)
class Diagnosis:
    warnings: tuple[str, ...]
    identifiable: bool
    usable: bool  # identifiable, or in doubt only about roots of Aᵏ of which it took the slowest


def diagnose(
    problem: Problem,
    estimate: Estimate,
    errors: Uncertainty,
    smoothed: tuple[Array, Array],
    names: Sequence[str],
    *,
    optimal: bool,
) -> Diagnosis:
    """`names` are those of the states and then the inputs; `smoothed` is (means, variances).

    The tests that weigh an effect against the noise are left out unless the fit is `optimal`.
    """
    at, feedback = estimate.parameters, estimate.feedback
    faults = _too_few_samples(problem, errors, names) + lost_inputs(problem, names[problem.n :])
    if errors.undetermined.any():
        faults += _poor_inputs(problem, errors.undetermined, names)
    # On a clean log the rank is decisive, and this test only explains it.
    if optimal and not faults and (estimate.rms >= CLEAN or errors.undetermined.any()):
        undithered = feedback.inputs if feedback and not feedback.dithered else ()
        if following := undithered_inputs(problem, at, smoothed) or undithered:
            faults.append(
                f"The states predict {listed(names[problem.n + j] for j in following)}, as under "
                "feedback with no dither, so the log cannot tell the plant from the controller. "
                "Add an independent signal (dither) to the inputs, change the set point, or give "
                "B. If there is no controller, fit with direct=True (--direct)."
            )
    if errors.undetermined.any() and not faults:
        faults.append(_entries(problem, errors.undetermined, names, "does not determine"))

    cautions = []
    vague = (errors.covariance.diagonal() > _VAGUE**2).reshape(problem.free.shape)
    if vague.any() and not faults:
        cautions.append(_entries(problem, vague, names, "only loosely determines"))
    folded = replace(at, theta=fold(problem, at.theta))
    roots = (
        aliasing(as_inputs(problem), folded)
        if optimal and problem.equations > errors.unknowns
        else None
    )
    if roots:
        k = roots.period
        choice = "The slowest was taken, which is right if the plant does not oscillate faster "
        cautions.append(
            f"The samples of {listed(names[: problem.sensors])} are each a multiple of {k} "
            f"steps apart and the inputs do not vary enough in between, so the log fixes A^{k} but "
            f"not A: another root of A^{k} fits as well. "
            + (choice + "than it is sampled. ")
            * roots.principal
            + "A few samples in consecutive steps, or inputs that change at every step, would "
            "settle it."
        )
    usable = not faults and (roots is None or roots.principal)
    return Diagnosis((*faults, *cautions), not faults and roots is None, usable)


def _too_few_samples(problem: Problem, errors: Uncertainty, names: Sequence[str]) -> list[str]:
    if problem.equations > errors.unknowns:
        return []
    counts = (~problem.unknown).sum(axis=0)[: problem.sensors]
    rarest = listed(names[k] for k in np.flatnonzero(counts == counts.min()).tolist())
    return [
        f"There are too few samples: {problem.equations} equations for {errors.unknowns} unknowns, "
        f"so many models fit. Measure more often (there are {counts.min()} samples of {rarest}), "
        "log for longer, or give known entries."
    ]


def _poor_inputs(problem: Problem, undetermined: Mask, names: Sequence[str]) -> list[str]:
    n, m = problem.n, problem.m
    inputs = problem.drive[problem.linked, :m]
    gram = inputs.T @ inputs * n / max(len(inputs), 1)  # centred already, if there is an offset
    suspect = undetermined[:, n : n + m].any(axis=0)
    constant = suspect & (gram.diagonal() < DEPENDENT)
    faults = [
        f"Input {names[n + j]!r} is constant, so its effect cannot be told"
        f"{' from the offset' * problem.offset}. Vary it during the log, or leave it out."
        for j in np.flatnonzero(constant).tolist()
    ]
    varying = np.flatnonzero(suspect & ~constant)
    values, vectors = np.linalg.eigh(gram[np.ix_(varying, varying)])
    together = varying[np.linalg.norm(vectors[:, values < 1e-5], axis=1) > 1e-2]
    if len(together) and len(inputs) > m:
        faults.append(
            f"Inputs {listed(names[n + j] for j in together)} are collinear: they move together, "
            "so their effects cannot be told apart. Vary them independently, or leave one out."
        )
    return faults


def _entries(problem: Problem, entries: Mask, names: Sequence[str], verb: str) -> str:
    direct = [f"{name} (direct)" for name in names[problem.n :] if problem.direct]
    labels = [*names, *direct, "the offset"]
    causes = listed(labels[j] for j in np.flatnonzero(entries.any(axis=0)).tolist())
    effects = listed(names[i] for i in np.flatnonzero(entries.any(axis=1)).tolist())
    return (
        f"The log {verb} the effect of {causes} on {effects}. Excite the plant more, measure these "
        f"channels more often, {'use fewer hidden states, ' * bool(problem.hidden)}or give known "
        "entries."
    )


def listed(names: Iterable[str]) -> str:
    quoted = [repr(name) for name in names]
    return ", ".join(quoted if len(quoted) <= 8 else [*quoted[:6], f"and {len(quoted) - 6} more"])
