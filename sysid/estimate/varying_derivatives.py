"""The derivatives of the likelihood where the plant's matrices vary by row.

They come from those of the innovations and of their variances, which give the information at the
price of the gradient. Parameters that play one role in different runs share a derivative, since no
run feels another's.
"""

from collections.abc import Callable, Iterator

import numpy as np

from sysid.common.checks import Array, Index, Mask
from sysid.common.differences import CENTRAL_STEP
from sysid.common.threads import side_by_side
from sysid.estimate.derivatives import Derivatives
from sysid.kernel import varying_fisher
from sysid.kernel.jacobian import Jacobian
from sysid.kernel.kalman import Filtered, run_filter
from sysid.kernel.system import Observations, System
from sysid.model.parameter_table import SHARED
from sysid.model.parameters import Parameters

Sensitivities = Iterator[tuple[Array, Array]]

_FORWARD_STEP = 1e-7  # at which truncation and rounding are about equal
_STORED = 2e6  # sensitivities, up to which they are kept for the errors and the tests
_LEAST_SHARE = 1e-3  # of the level of noise, as the size of a variance that is next to nothing


class _ByRole(Derivatives):
    """The `scope` has the role of each moving entry, from 0, and the run that it acts on."""

    def __init__(
        self,
        system: System,
        data: Observations,
        at: Parameters,
        moving: Mask,
        scope: tuple[Index, Index],
        filtered: Filtered | None,
    ) -> None:
        self._system, self._data, self._at, self._moving = system, data, at, moving
        self._roles, self._runs = scope
        self._jacobian, self._smoothed = Jacobian.layout(len(self._roles)), None
        self.filtered = filtered or run_filter(system, data)

        size = len(self._roles)
        gradient, self._gram = np.zeros(size), np.zeros((size, size))
        self._stored: tuple[Array, Array] | None = None
        chunks = self._chunks() if np.isfinite(self.filtered.value) and size else []
        if chunks and self._data.y.size * size < _STORED:
            self._stored = next(self._by_role([slice(0, len(data.y))]))
        for rows, (de, dS) in zip(chunks, self._sensitivities(chunks), strict=False):
            e = self._residuals(rows)
            gradient += e @ de + (1 - e * e) @ dS / np.sqrt(2)
            self._gram += de.T @ de + dS.T @ dS
        self._set_gradient(gradient)

    def _by_role(self, chunks: list[slice]) -> Sensitivities:
        """As `fisher.sensitivities`, with a column of each for each role."""
        raise NotImplementedError

    def _from_the_store(self, chunks: list[slice]) -> Sensitivities:
        assert self._stored
        samples_before = np.append(0, np.cumsum((~np.isnan(self._data.y)).sum(axis=1)))
        for rows in chunks:
            cells = slice(samples_before[rows.start], samples_before[rows.stop])
            yield self._stored[0][cells], self._stored[1][cells]

    def _sensitivities(self, chunks: list[slice], *settled: float) -> Sensitivities:
        assert self._system.varying
        run_of_row = self._system.varying.timeline.run[self._data.row]
        by_role = self._from_the_store(chunks) if self._stored else self._by_role(chunks)
        for rows, (de, dS) in zip(chunks, by_role, strict=False):
            if (self._runs != SHARED).any():
                run = run_of_row[rows][np.nonzero(~np.isnan(self._data.y[rows]))[0], None]
                acts = (self._runs == SHARED) | (self._runs == run)
                de, dS = de[:, self._roles] * acts, dS[:, self._roles] * acts
            yield de, dS

    def _exact(self, *settled: float) -> Array:
        total = self._zeros()
        total[: len(self._gram), : len(self._gram)] = self._gram
        return total

    def _exact_within(self, cost: float) -> bool:
        return True


class OfVaryingMatrices(_ByRole):
    """Exact, for a linear plant. The Jacobian has a column for each role."""

    def __init__(
        self,
        system: System,
        data: Observations,
        at: Parameters,
        moving: Mask,
        scope: tuple[Index, Index],
        filtered: Filtered | None,
        jacobian: Jacobian,
    ) -> None:
        self._of_roles = jacobian
        super().__init__(system, data, at, moving, scope, filtered)

    def _by_role(self, chunks: list[slice]) -> Sensitivities:
        jacobian = self._of_roles
        for de, dS in varying_fisher.sensitivities(self._system, self._data, jacobian, chunks):
            dS = np.pad(dS, ((0, 0), (0, jacobian.size - jacobian.shaping)))
            yield de.take(jacobian.place, axis=1), dS.take(jacobian.place, axis=1)


class ByDifferences(_ByRole):
    """Of the whole filter, for a nonlinear plant. Its linearisation depends on the filtered state,
    so no identity of the linear filter gives them."""

    def __init__(
        self,
        system: System,
        data: Observations,
        at: Parameters,
        moving: Mask,
        scope: tuple[Index, Index],
        filtered: Filtered | None,
        system_at: Callable[[Array], System],
        *,
        central: bool,
    ) -> None:
        self._system_at, self._central = system_at, central
        super().__init__(system, data, at, moving, scope, filtered)

    def _by_role(self, chunks: list[slice]) -> Sensitivities:
        """Each pass is of the whole log, so they are stored however many there are."""
        self._stored = self._differenced()
        return self._from_the_store(chunks)

    def _differenced(self) -> tuple[Array, Array]:
        at, base, sampled = self._at, self.filtered, ~np.isnan(self._data.y)
        point, entries = at.linear_vector(), np.flatnonzero(self._moving)
        sizes = np.abs(point) + _LEAST_SHARE * at.level
        sizes[: at.coefficients] = 1

        def innovations(filtered: Filtered) -> Array:
            return np.array([filtered.innovations[sampled], filtered.variances[sampled]])

        def moved(own: Index, step: float) -> Array:
            other = point.copy()
            other[own] += step
            return innovations(run_filter(base.repeated(self._system_at(other)), self._data))

        def derivative(role: int) -> Array:
            own = entries[self._roles == role]
            step = sizes[own[0]] * (CENTRAL_STEP if self._central else _FORWARD_STEP)
            if self._central:
                change = (moved(own, step) - moved(own, -step)) / 2
            else:
                change = moved(own, step) - innovations(base)
            return np.nan_to_num(change, posinf=0, neginf=0) / step

        de, dS = np.stack(side_by_side(derivative, range(self._roles.max() + 1)), axis=-1)
        S = base.variances[sampled][:, None]
        return de / np.sqrt(S), dS / (np.sqrt(2) * S)
