"""Which entries of a free model the log does not determine and, in plain words, why."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sysid.common.checks import Mask
from sysid.common.policy import POLICY
from sysid.data.names import listed
from sysid.data.warning import FitWarning
from sysid.diagnostics.aliasing import Aliasing, aliasing
from sysid.diagnostics.identifiability import Verdict
from sysid.model.parameters import Parameters
from sysid.posing.feedthrough import as_inputs, fold
from sysid.posing.problem import Problem
from sysid.uncertainty.covariance import Uncertainty

# Variances, relative to the channels' own.
_CONSTANT = 1e-8  # of an input that does not move
_COLLINEAR = 1e-5  # of a combination of inputs that does not move
_LEAST_WEIGHT = 1e-2  # of an input in such a combination, for it to be named


def verdict_on_entries(
    problem: Problem, at: Parameters, errors: Uncertainty, names: Sequence[str], *, optimal: bool
) -> Verdict:
    """`names` are those of the states and then the inputs. The test for aliasing weighs an effect
    against the noise, so it is left out unless the fit is `optimal`."""
    faults: list[FitWarning] = []
    ambiguities: list[FitWarning] = []
    cautions: list[FitWarning] = []

    loose = (errors.covariance.diagonal() > POLICY.loose_stderr**2).reshape(problem.free.shape)
    if errors.undetermined.any():
        faults += _poor_excitation(problem, errors.undetermined, names)
        if not faults:
            text = _entries_text(problem, errors.undetermined, names, "does not determine")
            faults.append(FitWarning("undetermined_entries", text))
    elif loose.any():
        text = _entries_text(problem, loose, names, "only loosely determines")
        cautions.append(FitWarning("loose_entries", text))

    if optimal:
        alias = aliasing(as_inputs(problem), replace(at, theta=fold(problem, at.theta)))
        if alias:
            warning = _aliasing_warning(alias, names[: problem.sensors])
            if alias.principal:
                ambiguities.append(warning)
            else:
                faults.append(warning)
    return Verdict(faults, ambiguities, cautions)


def _aliasing_warning(alias: Aliasing, sensors: Sequence[str]) -> FitWarning:
    k = alias.period
    text = (
        f"The samples of {listed(sensors)} are each a multiple of {k} steps apart and the inputs "
        f"do not vary enough in between, so the log fixes A^{k} but not A: another root of A^{k} "
        "fits as well. "
    )
    if alias.principal:
        text += (
            "The slowest was taken, which is right if the plant does not oscillate faster than it "
            "is sampled. "
        )
    text += (
        "A few samples in consecutive steps, or inputs that change at every step, would settle it."
    )
    return FitWarning("aliasing", text)


def _poor_excitation(
    problem: Problem, undetermined: Mask, names: Sequence[str]
) -> list[FitWarning]:
    """For the inputs with undetermined entries that are constant or collinear."""
    n, m = problem.n, problem.m
    inputs = problem.drive[problem.linked, :m]
    gram = inputs.T @ inputs * n / max(len(inputs), 1)  # centred already, if there is an offset
    suspect = undetermined[:, n : n + m].any(axis=0)
    constant = suspect & (gram.diagonal() < _CONSTANT)

    from_what = " from the offset" if problem.offset else ""
    warnings = [
        FitWarning(
            "constant_input",
            f"Input {names[n + j]!r} is constant, so its effect cannot be told{from_what}. Vary it "
            "during the log, or leave it out.",
        )
        for j in np.flatnonzero(constant).tolist()
    ]

    varying = np.flatnonzero(suspect & ~constant)
    variances, combinations = np.linalg.eigh(gram[np.ix_(varying, varying)])
    weights = np.linalg.norm(combinations[:, variances < _COLLINEAR], axis=1)
    collinear = varying[weights > _LEAST_WEIGHT]
    if len(collinear) and len(inputs) > m:
        text = (
            f"Inputs {listed(names[n + j] for j in collinear)} are collinear: they move together, "
            "so their effects cannot be told apart. Vary them independently, or leave one out."
        )
        warnings.append(FitWarning("collinear_inputs", text))
    return warnings


def _entries_text(problem: Problem, entries: Mask, names: Sequence[str], verb: str) -> str:
    columns = list(names)
    if problem.direct:
        columns += [f"{name} (feedthrough)" for name in names[problem.n :]]
    columns.append("the offset")
    causes = listed(columns[j] for j in np.flatnonzero(entries.any(axis=0)).tolist())
    effects = listed(names[i] for i in np.flatnonzero(entries.any(axis=1)).tolist())
    fewer_states = "use fewer hidden states, " if problem.hidden else ""
    return (
        f"The log {verb} the effect of {causes} on {effects}. Excite the plant more, measure these "
        f"channels more often, {fewer_states}or give known entries."
    )
