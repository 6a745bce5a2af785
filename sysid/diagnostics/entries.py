"""Which entries of a free model the log leaves open and, in plain words, why."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sysid.common.checks import Mask
from sysid.common.policy import POLICY
from sysid.data.names import listed
from sysid.diagnostics.aliasing import aliasing
from sysid.diagnostics.identifiability import Verdict
from sysid.model.parameters import Parameters
from sysid.posing.feedthrough import as_inputs, fold
from sysid.posing.problem import Problem
from sysid.uncertainty.covariance import Uncertainty

_DEPENDENT = 1e-8  # a variance, relative to the channels' own, that is no excitation at all


def verdict_on_entries(
    problem: Problem, at: Parameters, errors: Uncertainty, names: Sequence[str], *, optimal: bool
) -> Verdict:
    """`names` are those of the states and then the inputs. The test that weighs an effect against
    the noise is left out unless the fit is `optimal`."""
    faults, cautions = [], []
    vague = (errors.covariance.diagonal() > POLICY.vague**2).reshape(problem.free.shape)
    if (lost := errors.undetermined).any():
        faults = _poor_inputs(problem, lost, names)
        faults = faults or [_entries(problem, lost, names, "does not determine")]
    elif vague.any():
        cautions = [_entries(problem, vague, names, "only loosely determines")]
    folded = replace(at, theta=fold(problem, at.theta))
    if not (roots := optimal and aliasing(as_inputs(problem), folded)):
        return Verdict(faults, [], cautions)
    k = roots.period
    choice = "The slowest was taken, which is right if the plant does not oscillate faster "
    doubt = (
        f"The samples of {listed(names[: problem.sensors])} are each a multiple of {k} "
        f"steps apart and the inputs do not vary enough in between, so the log fixes A^{k} but "
        f"not A: another root of A^{k} fits as well. "
        + (choice + "than it is sampled. ")
        * roots.principal
        + "A few samples in consecutive steps, or inputs that change at every step, would "
        "settle it."
    )
    return Verdict(faults + [doubt] * (not roots.principal), [doubt] * roots.principal, cautions)


def _poor_inputs(problem: Problem, undetermined: Mask, names: Sequence[str]) -> list[str]:
    n, m = problem.n, problem.m
    inputs = problem.drive[problem.linked, :m]
    gram = inputs.T @ inputs * n / max(len(inputs), 1)  # centred already, if there is an offset
    suspect = undetermined[:, n : n + m].any(axis=0)
    constant = suspect & (gram.diagonal() < _DEPENDENT)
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
