"""What to know about a noisy fit before relying on its standard errors."""

from collections.abc import Sequence

import numpy as np

from sysid.estimation.refinement.likelihood import Likelihood
from sysid.estimation.refinement.refine import Estimate
from sysid.estimation.refinement.residuals import coloured
from sysid.estimation.refinement.stability import spectral_radius
from sysid.estimation.trust.covariance import Uncertainty
from sysid.estimation.trust.diagnosis import listed

_THIN = 2  # equations for each unknown


def cautions(
    likelihood: Likelihood, estimate: Estimate, errors: Uncertainty, names: Sequence[str]
) -> list[str]:
    """`names` are those of the states and then the inputs."""
    problem = likelihood.problem
    found = []
    if problem.equations < _THIN * errors.unknowns:
        found.append(
            f"There are only {problem.equations} equations for {errors.unknowns} unknowns. The fit "
            "may be a local optimum, and its standard errors are rough. Log for longer, or give "
            "known entries."
        )
    feedback = estimate.feedback
    joint = feedback and feedback.information is not None  # its own residuals were white
    if feedback:
        reacting = listed(names[problem.n + j] for j in feedback.inputs)
        outcome = (
            "A linear controller was fitted along with the plant, which removes most of the bias "
            "that this causes; the standard errors are still somewhat small."
            if joint
            else "If the controller saw states that the log leaves out, A and B are biased."
        )
        found.append(
            f"Disturbances of the states show in {reacting}, as under feedback. {outcome} Add more "
            "dither, or log every sample that the controller sees."
        )
    channels = np.flatnonzero(coloured(*likelihood.innovations(estimate.parameters))).tolist()
    if channels and not joint:
        found.append(
            f"The residuals of {listed(names[k] for k in channels)} are not white: the model "
            "misses some dynamics, and its standard errors are too small. Hidden states may help."
        )
        if spectral_radius(estimate.theta) > 1:
            found.append("The model is unstable. If the plant is not, fit it with stable=True.")
    if estimate.by_simulation:
        found.append(
            "The likelihood has several optima. The highest simulates this log far worse than "
            "another, which was taken instead."
        )
    if problem.stable and spectral_radius(estimate.theta) > 1 - 1e-4:
        found.append(
            "stable=True holds a pole at the unit circle: the samples alone suggest an integrator "
            "or an unstable plant. Standard errors do not allow for that constraint."
        )
    return found
