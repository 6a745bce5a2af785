"""The standard errors, bands, status and verdict of a finished candidate. It only measures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sysid.common.pace import go_on
from sysid.common.policy import POLICY
from sysid.data.names import listed
from sysid.data.status import Status
from sysid.data.warning import FitWarning
from sysid.diagnostics.confounding import confounded_inputs
from sysid.diagnostics.identifiability import Verdict, too_few_samples
from sysid.estimate.likelihood import Likelihood
from sysid.estimate.refiner import Estimate
from sysid.kinds.kind import SearchLog
from sysid.model.modes import cut_at_long_gaps, spectral_radius
from sysid.model.parameters import CLEAN, Parameters
from sysid.posing.problem import Problem
from sysid.select.candidate import Candidate
from sysid.uncertainty.bands import Paths, exact_paths, expected_noise, leverages, smoothed_paths
from sysid.uncertainty.covariance import Uncertainty, spread
from sysid.uncertainty.delta import error_steps

_ON_UNIT_CIRCLE = 1 - 1e-4  # the modulus from which a pole is taken to be held there

_STABILITY_NOT_ENFORCED = FitWarning(
    "stability_not_enforced",
    "The model is unstable in spite of stable=True. Only the refinement can enforce that, as it is "
    "not a quadratic constraint: leave the refinement on.",
)


@dataclass(frozen=True, eq=False)
class Assessment:
    status: Status
    verdict: Verdict
    noisy: bool  # or else its residuals are no more than rounding, or come from no likelihood
    expected: Parameters  # with an allowance for noises that the log hardly determines
    errors: Uncertainty
    paths: Paths
    equations: int

    @property
    def usable(self) -> bool:
        return self.status is not Status.FAILED and not self.verdict.faults


def assess(best: Candidate, search_log: SearchLog, undithered: Sequence[int]) -> Assessment:
    """`undithered` are the controlled inputs that have no excitation of their own."""
    plant, refiner, estimate = best.plant, best.refiner, best.estimate
    clean = estimate.rms < CLEAN
    exact = plant.reproduces(refiner, estimate)
    noisy = not (exact or estimate.by_least_squares)
    if clean:  # least squares needs no cut at long gaps
        refiner = refiner.on(plant.problem.trimmed())
    problem = refiner.problem

    expected = estimate.parameters
    if noisy:
        derivatives = estimate.derivatives or refiner.likelihood.derivatives(estimate.parameters)
        estimate = replace(estimate, derivatives=derivatives)
        expected = expected_noise(refiner.likelihood, estimate.parameters, derivatives)
    errors = spread(refiner, estimate, expected, coloured=noisy and best.symptoms.faintly_coloured)
    if clean:
        paths = exact_paths(plant.problem, estimate.theta)
    else:
        paths = _smoothed_paths(best, expected, errors)

    if search_log.status:
        status = search_log.status
    elif exact:
        status = Status.EXACT
    else:
        status = Status.CONVERGED if estimate.converged else Status.NOT_CONVERGED
    verdict = _identifiability(best, problem, estimate, errors, undithered, optimal=status.success)

    cautions = list(verdict.cautions)
    if not refiner.allows(estimate):
        status = Status.FAILED
        cautions.append(_STABILITY_NOT_ENFORCED)
    elif status is Status.NOT_CONVERGED and best.settings.refine and go_on():
        cautions.append(_iteration_limit(best))
    if status is not Status.FAILED:
        if verdict.faults:
            status = Status.UNIDENTIFIABLE
        elif not (clean or exact):
            cautions += _standard_error_warnings(best, errors)
            if search_log.unconfirmed:
                cautions.append(_many_optima(best))
    verdict = replace(verdict, cautions=cautions)
    return Assessment(status, verdict, noisy, expected, errors, paths, problem.equations)


def _smoothed_paths(best: Candidate, expected: Parameters, errors: Uncertainty) -> Paths:
    """The states at every row, with bands that allow for the error of the parameters."""
    plant = best.plant
    every_row = Likelihood(cut_at_long_gaps(plant.problem, best.A), plant)
    leverage = leverages(best.entries, best.problem.counts)
    valley = [point for path in errors.valley for point in path]
    if plant.black_box or not plant.varies:  # whose error has an average allowance
        return smoothed_paths(every_row, expected, leverage, valley)
    return smoothed_paths(every_row, expected, 0 * leverage, valley, error_steps(errors.covariance))


def _identifiability(
    best: Candidate,
    problem: Problem,
    estimate: Estimate,
    errors: Uncertainty,
    undithered: Sequence[int],
    *,
    optimal: bool,
) -> Verdict:
    """The faults that any model can have, and then those that its own kind finds. A fault that
    would cause the later ones silences them."""
    plant, log = best.plant, best.plant.log
    too_few = too_few_samples(problem, best.entries, log.state_names)
    optima = [estimate, *best.others]
    of_kind = plant.verdict(problem, optima, errors, optimal=optimal and not too_few)

    faults: list[FitWarning] = [*too_few, *confounded_inputs(problem, log.input_names)]
    if undithered and not faults:
        faults.append(_no_dither([log.input_names[j] for j in undithered]))
    if not too_few:
        faults += of_kind.faults
    cautions = () if faults and plant.black_box else of_kind.cautions
    return Verdict(faults, of_kind.ambiguities, cautions)


def _no_dither(inputs: Sequence[str]) -> FitWarning:
    return FitWarning(
        "no_dither",
        f"The states predict {listed(inputs)}, as under feedback with no dither, so the log cannot "
        "tell the plant from the controller. Add an independent signal (dither) to the inputs, "
        "change the set point, or give B. If there is no controller, fit with direct=True "
        "(--direct) and feedback=False (--no-feedback).",
    )


def _iteration_limit(best: Candidate) -> FitWarning:
    return FitWarning(
        "iteration_limit",
        "The fit ran out of iterations, most often because the model has more freedom than the "
        f"log can settle. {best.plant.unfinished}",
    )


def _many_optima(best: Candidate) -> FitWarning:
    cure = "give a start (--start)" if best.plant.black_box else "give a guess (--guess)"
    return FitWarning(
        "many_optima",
        "The starts led to many different optima, so a better one may have been missed. If the "
        f"log has no noise, this model is wrong. Measure more often, or {cure}.",
    )


def _standard_error_warnings(best: Candidate, errors: Uncertainty) -> list[FitWarning]:
    """What to know before relying on the standard errors."""
    problem = best.problem
    warnings = []
    if problem.equations < POLICY.equations_per_unknown * best.entries:
        text = (
            f"There are only {problem.equations} equations for {best.entries} unknowns. The fit "
            "may be a local optimum, and its standard errors are rough. Log for longer, or give "
            "known entries."
        )
        warnings.append(FitWarning("barely_enough_samples", text))

    estimated = (errors.local > 0) & ~best.plant.table.levels
    stderr = np.sqrt(errors.covariance.diagonal())
    widening = np.max(stderr / errors.local, where=estimated, initial=1)
    if widening > POLICY.widening_ratio and not best.rejected:
        text = (
            "The likelihood is flat in one direction, where quite different models fit nearly as "
            f"well. Standard errors were widened for it, by up to {widening:.1f} times, and are "
            "rough. Move the inputs faster, or measure the rarest states more often."
        )
        warnings.append(FitWarning("flat_likelihood", text))

    if problem.stable and spectral_radius(best.A) > _ON_UNIT_CIRCLE:
        text = (
            "stable=True holds a pole at the unit circle: the samples alone suggest an integrator "
            "or an unstable plant. Standard errors do not allow for that constraint."
        )
        warnings.append(FitWarning("pole_on_unit_circle", text))
    return warnings
