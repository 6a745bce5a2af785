"""The errors of a free simulation, and how the parameters and the initial state move them.

With no disturbances the filter has no covariance to carry, and a row costs n² for each parameter.
"""

from sysid.common.checks import Array
from sysid.common.compiled import compiled
from sysid.kernel.fisher import Table, mix
from sysid.kernel.jacobian import OF_A, OF_B, OF_D
from sysid.kernel.system import Observations


@compiled
def differentiate(
    matrices: tuple[Array, Array, Array, Array],
    data: Observations,
    table: Table,
    begin: Array,
    dx: Array,
    errors: Array,
    slopes: Array,
) -> None:
    """Fills each sample's error, and the derivatives of its simulation. Each run starts from its
    row of `begin`. The last n columns of `slopes`, and of the work space dx, are for that state.
    Any columns before them are the places of the table."""
    A, B, C, D = matrices
    begins, where, values = table
    n, size = dx.shape
    x, following, moved = begin[0].copy(), begin[0].copy(), dx.copy()
    cell, run = 0, -1
    for t in range(len(data.y)):
        run += data.fresh[t, 0]
        for i in range(n):
            if data.fresh[t, i]:
                for p in range(size):
                    dx[i, p] = 0.0
                x[i] = begin[run, i] if data.fresh[t, 0] else 0.0
                dx[i, size - n + i] = data.fresh[t, 0]

        for k in range(len(C)):
            if data.y[t, k] != data.y[t, k]:  # no sample
                continue
            error = data.y[t, k]
            for j in range(D.shape[1]):
                error -= D[k, j] * data.u[t, j]
            for i in range(n):
                weight = C[k, i]
                if weight != 0:
                    error -= weight * x[i]
                    for p in range(size):
                        slopes[cell, p] += weight * dx[i, p]
            if size > n:
                for s in range(begins[OF_D], begins[OF_D + 1]):
                    if where[s, 0] == k:
                        slopes[cell, where[s, 2]] += values[s] * data.u[t, where[s, 1]]
            errors[cell] = error
            cell += 1

        mix(A, dx, moved)
        dx, moved = moved, dx
        if size > n:
            for s in range(begins[OF_A], begins[OF_A + 1]):
                dx[where[s, 0], where[s, 2]] += values[s] * x[where[s, 1]]
            for s in range(begins[OF_B], begins[OF_B + 1]):
                dx[where[s, 0], where[s, 2]] += values[s] * data.u[t, where[s, 1]]
        for i in range(n):
            total = 0.0
            for j in range(n):
                total += A[i, j] * x[j]
            for j in range(B.shape[1]):
                total += B[i, j] * data.u[t, j]
            following[i] = total
        x, following = following, x
