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
    return problem._with(
        _quadratic=sparse.vstack([problem._quadratic, flat], format="csr"),
        _linear=sparse.vstack([problem._linear, rows], format="csr"),
        _constant=np.concatenate([problem._constant, -lower[fixed], lower[below], -upper[above]]),
        _equality=np.append(problem._equality, np.arange(rows.shape[0]) < len(fixed)),
        _lower=np.full_like(problem._lower, -np.inf),
        _upper=np.full_like(problem._upper, np.inf),
    )
