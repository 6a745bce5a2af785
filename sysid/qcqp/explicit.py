"""The paper's form of a problem has no bounds, only constraints."""

import numpy as np
from scipy import sparse

from sysid.qcqp.problem import QCQP


def with_bounds_as_constraints(problem: QCQP) -> QCQP:
    """Append the fixed entries as equalities, then the lower bounds, then the upper ones.

    A free binary's bounds follow from x² = x. They are left out, as they would always break LICQ.
    """
    lower, upper = problem._lower.ravel(), problem._upper.ravel()
    ranged = (lower < upper) & ~np.repeat(problem._binary, problem._lower.shape[1])
    fixed = np.flatnonzero(lower == upper)
    below, above = (np.flatnonzero(ranged & np.isfinite(limit)) for limit in (lower, upper))
    identity = sparse.eye_array(len(lower), format="csr")
    rows = sparse.vstack([identity[fixed], -identity[below], identity[above]])
    flat = sparse.csr_array((rows.shape[0], problem._pairs.shape[1]))
    constant = np.concatenate([-lower[fixed], lower[below], -upper[above]])
    explicit = problem._constrained(flat, rows, constant, np.arange(len(constant)) < len(fixed))
    endless = np.full_like(problem._lower, np.inf)
    return explicit._with(_lower=-endless, _upper=endless)
