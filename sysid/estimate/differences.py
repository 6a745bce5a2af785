"""The derivatives of a flow's likelihood, from differences of the whole filter.

Its tangent depends on the filtered state, so no identity of the smoother gives them. Innovations
and their variances are differenced, which gives the information at the price of the gradient.
"""

from collections.abc import Callable, Iterator

import numpy as np

from sysid.common.checks import Array, Index, Mask
from sysid.common.threads import side_by_side
from sysid.estimate.derivatives import Derivatives
from sysid.kernel.jacobian import Jacobian
from sysid.kernel.kalman import Filtered, run_filter
from sysid.kernel.system import Observations, System
from sysid.model.parameters import Parameters

_FORWARD, _CENTRAL = 1e-7, 1e-5  # steps at which truncation and rounding are about equal
_LEAST_SHARE = 1e-3  # of the level of noise, as the size of a variance that is next to nothing


class Differenced(Derivatives):
    """Entries that play one part in different runs are moved in one pass."""

    def __init__(
        self,
        system: System,
        data: Observations,
        at: Parameters,
        moving: Mask,
        system_at: Callable[[Array], System],
        own_runs: tuple[Index, Index],
        filtered: Filtered | None,
        central: bool,
    ) -> None:
        assert system.flow
        self._system, self._data, self._at, self._moving = system, data, at, moving
        self._slopes, self._smoothed = Jacobian.dense(int(moving.sum())), None
        self.filtered = base = filtered or run_filter(system, data)
        point, seen = at.linear_vector(), data.y == data.y
        sizes = np.abs(point) + _LEAST_SHARE * at.level
        sizes[: at.coefficients] = 1
        steps, sides = (_CENTRAL * sizes, (1, -1)) if central else (_FORWARD * sizes, (1, 0))
        extra = np.arange(at.theta.size, len(point))
        runs, parts = np.append(own_runs[0], -1 - extra), np.append(own_runs[1], extra)
        e, S = base.innovations[seen], base.variances[seen]

        def moved(step: Array) -> Array:
            if not step.any():
                return np.array([e, S])
            found = run_filter(base.repeated(system_at(point + step)), data)
            return np.array([found.innovations[seen], found.variances[seen]])

        def change(part: int) -> Array:
            ahead, behind = (moved(side * steps * (moving & (parts == part))) for side in sides)
            return np.nan_to_num(ahead - behind, posinf=0, neginf=0) / (sides[0] - sides[1])

        passes, place = np.unique(parts[moving], return_inverse=True)
        self._de, self._dS = np.zeros((2, len(e), len(place)))
        if np.isfinite(base.value) and len(place):
            run_of = system.flow.run[data.row[np.nonzero(seen)[0]], None]
            own = ((runs[moving] < 0) | (runs[moving] == run_of)) / steps[moving]
            de, dS = np.stack(side_by_side(change, passes), axis=-1)[..., place] * own
            self._de, self._dS = de / np.sqrt(S)[:, None], dS / (np.sqrt(2) * S[:, None])
        self._before = np.append(0, np.cumsum(seen.sum(axis=1)))  # samples, at each row
        self._set_gradient(e / np.sqrt(S) @ self._de + (1 - e * e / S) @ self._dS / np.sqrt(2))

    def _sensitivities(self, chunks: list[slice], *settled: float) -> Iterator[tuple[Array, Array]]:
        for rows in chunks:
            cells = slice(self._before[rows.start], self._before[rows.stop])
            yield self._de[cells], self._dS[cells]

    def _exact_within(self, cost: float) -> bool:
        return True
