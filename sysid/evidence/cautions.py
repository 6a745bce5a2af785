"""What to know about a noisy fit before relying on its standard errors."""

from collections.abc import Sequence

from sysid.estimation.refinement.refine import Contest, Estimate
from sysid.evidence.covariance import Uncertainty
from sysid.evidence.identifiability import listed
from sysid.likelihood.simulation import spectral_radius
from sysid.posing.problem import Problem

_FLAT = 2.0  # times a standard error; a smaller widening covers the truth and needs no warning
_THIN = 2  # equations for each unknown


def cautions(
    problem: Problem,
    estimate: Estimate,
    errors: Uncertainty,
    names: Sequence[str],
    *,
    rejected: bool,
) -> list[str]:
    """`names` are those of the states and then the inputs."""
    found = []
    if problem.equations < _THIN * errors.unknowns:
        found.append(
            f"There are only {problem.equations} equations for {errors.unknowns} unknowns. The fit "
            "may be a local optimum, and its standard errors are rough. Log for longer, or give "
            "known entries."
        )
    if errors.growth > _FLAT and not rejected:
        found.append(
            "The likelihood is flat in one direction, where quite different models fit nearly as "
            f"well. Standard errors were widened for it, by up to {errors.growth:.1f} times, and "
            "are rough. Move the inputs faster, or measure the rarest states more often."
        )
    feedback = estimate.feedback
    joint = feedback and feedback.information is not None  # its own residuals were white
    if feedback and (joint or not rejected):
        reacting = listed(names[problem.n + j] for j in feedback.inputs)
        outcome = (
            "A linear controller was fitted along with the plant, which removes most of the bias "
            "that this causes; the standard errors are still somewhat small."
            if joint
            else "If so, and the controller saw states that the log leaves out, A and B are biased."
        )
        found.append(
            f"Surprises in the states show in {reacting} at the same step, as under feedback. "
            f"{outcome} Add more dither, or log every sample that the controller sees. If there is "
            "no controller, the inputs act within their own row: fit with direct=True (--direct)."
        )
    if rejected and spectral_radius(estimate.theta) > 1:
        found.append(
            "The model is unstable. If the plant is not, fit it with "
            "structure=Structure(stable=True) (--stable)."
        )
    if estimate.contest:
        found += _contest(estimate.contest)
    if problem.stable and spectral_radius(estimate.theta) > 1 - 1e-4:
        found.append(
            "stable=True holds a pole at the unit circle: the samples alone suggest an integrator "
            "or an unstable plant. Standard errors do not allow for that constraint."
        )
    return found


def _contest(contest: Contest) -> list[str]:
    ours, theirs = (f"{max(fit, -999):.1f}%" for fit in (contest.its_fit, contest.rivals_fit))
    if contest.sensor_noise_alone and contest.upset:
        return [
            f"The fit with sensor noise alone was taken: on rows that it had not seen, its free "
            f"simulation scored {theirs}, against {ours} with process noise too. "
            'noise="measurement" (--noise measurement) asks for it.'
        ]
    if contest.sensor_noise_alone:
        return [
            f"The fit with both noises was kept: on rows that it had not seen, its free simulation "
            f"scored {ours}, against {theirs} with sensor noise alone."
        ]
    return [
        f"The likelihood has several optima. On rows that it had not seen, the highest one's free "
        f"simulation scored {ours} and another's {theirs}, so that one was taken."
    ] * contest.upset
