"""The evidence for a finished candidate of any kind. It only measures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sysid.common.pace import go_on
from sysid.common.policy import POLICY
from sysid.data.names import listed
from sysid.data.status import Status
from sysid.diagnostics.confounding import lost_inputs
from sysid.diagnostics.identifiability import Verdict, too_few_samples
from sysid.estimate.likelihood import Likelihood
from sysid.kinds.kind import SearchLog
from sysid.model.modes import cut_at_long_gaps, spectral_radius
from sysid.model.parameters import CLEAN, Parameters
from sysid.select.candidate import Candidate
from sysid.uncertainty.bands import Paths, exact_paths, expected_noise, leverages, smoothed_paths
from sysid.uncertainty.covariance import Uncertainty, directions, spread

_UNCONFIRMED = (
    "The starts led to many different optima, so a better one may have been missed. If the "
    "log has no noise, this model is wrong. Measure more often, or {}."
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
    plant, refiner, estimate = best.plant, best.refiner, best.estimate
    at, clean = estimate.parameters, estimate.rms < CLEAN
    exact = plant.reproduces(refiner, estimate)
    noisy = not (exact or estimate.by_least_squares)
    if clean:  # least squares needs no cut at long gaps
        refiner = refiner.on(plant.problem.trimmed())
    expected = at
    if noisy:
        derivatives = estimate.derivatives or refiner.likelihood.derivatives(at)
        estimate = replace(estimate, derivatives=derivatives)
        expected = expected_noise(refiner.likelihood, at, derivatives)
    errors = spread(refiner, estimate, expected, coloured=noisy and best.symptoms.faintly_coloured)
    if clean:
        paths = exact_paths(plant.problem, at.theta)
    else:
        every_row = Likelihood(cut_at_long_gaps(plant.problem, best.A), plant)
        leverage = leverages(best.entries, refiner.problem.counts)
        valley = [point for path in errors.valley for point in path]
        followed = list(directions(errors.covariance)) if plant.flows else []
        paths = smoothed_paths(every_row, expected, leverage * (not followed), valley, followed)

    reached = Status.CONVERGED if estimate.converged else Status.NOT_CONVERGED
    status = search_log.status or (Status.EXACT if exact else reached)
    problem, log = refiner.problem, plant.log
    scarce = too_few_samples(problem, best.entries, log.state_names)
    own = plant.verdict(
        problem, [estimate, *best.others], errors, optimal=status.success and not scarce
    )
    faults = scarce + lost_inputs(problem, log.input_names)
    faults += [_undithered([log.input_names[j] for j in undithered])] * bool(
        undithered and not faults
    )
    faults += own.faults if not scarce else ()
    cautions = list(own.cautions) if not faults or not plant.black_box else []
    if not refiner.allows(estimate):
        status = Status.FAILED
        cautions.append(
            "The model is unstable in spite of stable=True. Only the refinement can enforce "
            "that, as it is not a quadratic constraint: leave the refinement on."
        )
    elif status is Status.NOT_CONVERGED and best.settings.refine and go_on():
        cautions.append(
            "The fit ran out of iterations, most often because the model has more freedom than "
            f"the log can settle. {plant.unfinished}"
        )
    if status is not Status.FAILED and faults:
        status = Status.UNIDENTIFIABLE
    elif status is not Status.FAILED and not (clean or exact):
        cure = "give a start (--start)" if best.plant.black_box else "give a guess (--guess)"
        cautions += _cautions(best, errors) + [_UNCONFIRMED.format(cure)] * search_log.unconfirmed
    verdict = Verdict(faults, own.doubts, cautions)
    return Assessment(status, verdict, noisy, expected, errors, paths, problem.equations)


def _undithered(inputs: Sequence[str]) -> str:
    return (
        f"The states predict {listed(inputs)}, as under feedback with no dither, so the log cannot "
        "tell the plant from the controller. Add an independent signal (dither) to the inputs, "
        "change the set point, or give B. If there is no controller, fit with direct=True "
        "(--direct) and feedback=False (--no-feedback)."
    )


def _cautions(best: Candidate, errors: Uncertainty) -> list[str]:
    """What to know before relying on the standard errors."""
    problem, found = best.problem, []
    if problem.equations < POLICY.spare * best.entries:
        found.append(
            f"There are only {problem.equations} equations for {best.entries} unknowns. The fit "
            "may be a local optimum, and its standard errors are rough. Log for longer, or give "
            "known entries."
        )
    estimated = (errors.local > 0) & ~best.plant.levels.ravel()
    growth = np.max(
        np.sqrt(errors.covariance.diagonal()) / errors.local, where=estimated, initial=1
    )
    if growth > POLICY.marked and not best.rejected:
        found.append(
            "The likelihood is flat in one direction, where quite different models fit nearly as "
            f"well. Standard errors were widened for it, by up to {growth:.1f} times, and "
            "are rough. Move the inputs faster, or measure the rarest states more often."
        )
    if problem.stable and spectral_radius(best.A) > 1 - 1e-4:
        found.append(
            "stable=True holds a pole at the unit circle: the samples alone suggest an integrator "
            "or an unstable plant. Standard errors do not allow for that constraint."
        )
    return found
