"""The Kalman filter, the smoother and the exact gradient of −log L, at n³ a row.

Samples enter one cell at a time, so any pattern of gaps costs nothing extra. The backward pass is
the Bryson–Frazier recursion, which inverts nothing and so allows Q = 0 or R = 0. It carries the
score v and the information N that later samples give about the state. With the filtered mean x and
covariance P, the smoothed state is x + P v, its covariance is P − P N P, and by Fisher's identity

    ∂/∂A = Σ (N A P − v x̂ᵀ)    ∂/∂B = −Σ v uᵀ    ∂/∂Q = ½ Σ (N − v vᵀ)

where v and N are about x[t+1]. A sample has a score α and an information κ of its own, and

    ∂/∂C = Σ (K − P N K − α x̂)ᵀ    ∂/∂D = −Σ α uᵀ    ∂/∂R = ½ Σ (κ − α²)

where K is its gain, and P and N are as they stand just after it.

The smoother needs every row's P. A long log keeps one for each block of rows, and filters a block
again when the smoother comes to it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sysid.common.checks import Array, Mask
from sysid.common.compiled import compiled
from sysid.kernel import extended, varying
from sysid.kernel.integrator import MOST_STEPS
from sysid.kernel.sampling import Sampled
from sysid.kernel.system import LinearModel, Observations, OdeModel, System
from sysid.kernel.updates import multiply, predict, refresh, take_samples

_BLOCK_ROWS = 2**16
_STEPS_A_ROW = 16  # of an integration, that there is room for at first


class Kept(NamedTuple):
    means: Array  # of the states, given the rows up to their own
    covariances: Array
    gains: Array  # a row for each sample

    @classmethod
    def empty(cls, data: Observations) -> "Kept":
        (steps, n), cells = data.fresh.shape, np.count_nonzero(~np.isnan(data.y))
        return cls(np.empty((steps, n)), np.empty((steps, n, n)), np.empty((cells, n)))


_NOTHING = Kept(np.empty((0, 0)), np.empty((0, 0, 0)), np.empty((0, 0)))


@dataclass(frozen=True, eq=False)
class Filtered:
    value: float  # −log L; infinite if it cannot be computed
    innovations: Array  # each sample less its prediction from all earlier ones; NaN where none
    variances: Array  # of the innovations
    checkpoints: list[tuple[slice, Array, Array]]  # each block, with the x and P that enter it
    kept: Kept  # of every row, or else empty
    transitions: Array  # A, or that of each row if the plant varies and the rows are kept
    ode: OdeModel | None = None  # with the step ends that its integration chose

    def repeated(self, system: System) -> System:
        """A system near this one's, integrated in the same steps so that differences are smooth."""
        if not (self.ode and isinstance(system.varying, OdeModel) and np.isfinite(self.value)):
            return system
        return system._replace(varying=self.ode._replace(registers=system.varying.registers))

    @property
    def residuals(self) -> Array:
        """Standardised, and so white if the model is right."""
        with np.errstate(all="ignore"):
            return self.innovations / np.sqrt(self.variances)


@dataclass(frozen=True, eq=False)
class Smoothed:
    filtered: Filtered
    states: Array  # given every sample
    variances: Array  # of the watched combinations of them
    gradient: System
    state_scores: Array  # v and N's diagonal, about each row's state before its samples
    state_information: Array
    sample_scores: Array  # α and κ; α/κ is a sample less its prediction from all the others
    sample_information: Array


def run_filter(
    system: System,
    data: Observations,
    *,
    keep: bool = False,
    begin: Array = _NOTHING.means,
    start: tuple[Array, Array] | None = None,
) -> Filtered:
    """`start` is the mean and the covariance before the first row's samples, unless all its states
    are fresh. For a plant that varies, `begin` gives the fresh states their means."""
    steps, n = data.fresh.shape
    x, P = (part.copy() for part in start) if start else (np.zeros(n), np.zeros((n, n)))
    e, S = np.full(data.y.shape, np.nan), np.full(data.y.shape, np.nan)
    kept = Kept.empty(data) if keep else _NOTHING
    if system.varying:
        transitions = np.zeros((steps if keep else 0, n, n))
        for part in kept:  # an integration can fail on the way
            part.fill(np.nan)
        value, ode = _run_varying(system, data, begin, x, P, (e, S, *kept), transitions)
        value = value if np.isfinite(value) else np.inf
        return Filtered(value, e, S, [(slice(0, steps), x, P)], kept, transitions, ode)

    value, checkpoints, length = 0.0, [], max(steps, 1) if keep else _BLOCK_ROWS
    for first in range(0, steps, length):
        rows = slice(first, min(first + length, steps))
        checkpoints.append((rows, x.copy(), P.copy()))
        value += _forward(*system.matrices, *data.rows(rows)[:4], x, P, e[rows], S[rows], *kept)
    value = value if np.isfinite(value) else np.inf
    return Filtered(value, e, S, checkpoints, kept, system.A[None])


def filter_rows(
    system: System, data: Observations, x: Array, P: Array, filled: tuple[Array, ...]
) -> float:
    """Goes on from x and P, with the least overhead. The arrays that are `filled` are the
    innovations, their variances, the means and the covariances."""
    nothing, no_stack, _ = _NOTHING
    if system.varying:
        return _run_varying(system, data, nothing, x, P, (*filled, nothing), no_stack)[0]
    return _forward(*system.matrices, *data[:4], x, P, *filled, nothing)  # type: ignore[call-arg]


def _run_varying(
    system: System,
    data: Observations,
    begin: Array,
    x: Array,
    P: Array,
    kept: Any,
    transitions: Array,
) -> tuple[float, OdeModel | None]:
    plant, matrices = system.varying, system.matrices
    if isinstance(plant, LinearModel):
        n = len(plant.known_initial)
        sampled = Sampled(plant, system.Q[:n, :n], data)
        timing = sampled.intervals, sampled.opens_run, plant.known_initial, plant.sensed
        rows = sampled.matrices()
        return varying.forward(matrices, rows, timing, data, begin, x, P, kept, transitions), None

    # The loop makes no array of its own: a Ctrl-C while one is handed back becomes a SystemError.
    assert plant
    room = _STEPS_A_ROW * len(data.y) + 2 * MOST_STEPS
    while True:
        step_ends = plant.step_ends if len(plant.step_ends) else np.empty(room)
        value, used = extended.forward(
            matrices, plant, data, begin, x.copy(), P.copy(), kept, transitions, step_ends
        )
        if used != extended.NO_ROOM:
            return value, plant._replace(step_ends=step_ends[: max(used, 0)])
        room *= _STEPS_A_ROW


def blocks(system: System, data: Observations, filtered: Filtered) -> Iterator[tuple[slice, Kept]]:
    """What the filter knew at each row, a block at a time from the last."""
    for rows, x, P in reversed(filtered.checkpoints):
        if (kept := filtered.kept) is _NOTHING:
            part = data.rows(rows)
            kept, unused = Kept.empty(part), np.empty(part.y.shape)
            _forward(*system.matrices, *part[:4], x.copy(), P.copy(), unused, unused, *kept)
        yield rows, kept


def run_smoother(
    system: System,
    data: Observations,
    *,
    watched: Array | None = None,
    by_C: bool = False,
    keep: bool = False,
    filtered: Filtered | None = None,
) -> Smoothed:
    """`watched` has a row for each combination of states whose variance is wanted. The gradient
    in C is left incomplete, to save time, unless `by_C`. `keep` is for the filter, if that has
    not run already."""
    steps, n = data.fresh.shape
    filtered = filtered or run_filter(
        system, data, keep=keep or steps <= _BLOCK_ROWS or bool(system.varying)
    )
    watched = np.empty((0, n)) if watched is None else np.array(watched, order="C")
    widths = n, len(watched), n, n, len(system.C), len(system.C)
    found = states, variances, v, N, alpha, kappa = [np.zeros((steps, k)) for k in widths]
    by = System._make([*(np.zeros(matrix.shape) for matrix in system.matrices), None])
    carried = np.zeros(n), np.zeros((n, n))
    for rows, kept in blocks(system, data, filtered):
        _backward(
            *(filtered.transitions, system.C, data.fresh[rows], watched, by_C),
            *(filtered.innovations[rows], filtered.variances[rows], *kept),
            *(*carried, by.A, by.C, by.Q),
            *(series[rows] for series in found),
        )
        after = slice(rows.start + 1, rows.stop + 1)
        following = v[after] * ~data.fresh[after]
        before = slice(rows.start, rows.start + len(following))
        by.A[:] -= following.T @ states[before]
        by.B[:] -= following.T @ data.u[before]
        by.Q[:] -= following.T @ following
        by.prior[:] += np.einsum("tk,tk->k", N[rows] - v[rows] ** 2, data.fresh[rows]) / 2
    gradient = by._replace(
        C=by.C - alpha.T @ states,
        D=-alpha.T @ data.u,
        Q=by.Q / 2,
        R=np.sum((kappa - alpha**2) * data.weights, axis=0) / 2
        if len(data.noise)
        else (np.einsum("tk->k", kappa) - np.einsum("tk,tk->k", alpha, alpha)) / 2,
    )
    np.maximum(variances, 0, out=variances)
    return Smoothed(filtered, states, variances, gradient, v, N, alpha, kappa)


@compiled
def _forward(
    A: Array,
    B: Array,
    C: Array,
    D: Array,
    Q: Array,
    R: Array,
    prior: Array,
    y: Array,
    u: Array,
    fresh: Mask,
    noise: Array,
    x: Array,
    P: Array,
    innovations: Array,
    variances: Array,
    means: Array,
    covariances: Array,
    gains: Array,
) -> float:
    """Advances x and P, and fills the arrays after them unless they are empty."""
    n, At = len(A), A.T.copy()
    AP, K = np.zeros((n, n)), np.zeros(n)
    value, cell, kept = 0.0, 0, (innovations, variances, means, covariances, gains)
    for t in range(len(y)):
        refresh(x, P, prior, fresh, t)
        added, cell = take_samples(x, P, K, (C, D, R), (y, u, noise), t, 0.0, cell, kept)
        value += added
        predict(x, P, AP, A, At, B, Q, u, t)
    return value


@compiled
def _backward(
    transitions: Array,
    C: Array,
    fresh: Mask,
    watched: Array,
    by_C: bool,
    e: Array,
    S: Array,
    means: Array,
    covariances: Array,
    gains: Array,
    v: Array,
    N: Array,
    by_A: Array,
    by_sensors: Array,
    total_N: Array,
    states: Array,
    variances: Array,
    scores: Array,
    information: Array,
    alpha: Array,
    kappa: Array,
) -> None:
    """Carries v and N back, adds to the three sums after them, and fills the rest."""
    steps, n = means.shape
    A, At, w = np.zeros((n, n)), np.zeros((n, n)), np.zeros(n)
    P, NA, spare = np.zeros((n, n)), np.zeros((n, n)), np.zeros((n, n))
    cell = len(gains)
    for t in range(steps - 1, -1, -1):
        # Back across the transition.
        for i in range(n if t == steps - 1 or len(transitions) > 1 else 0):
            for j in range(n):
                A[i, j] = At[j, i] = transitions[min(t, len(transitions) - 1), i, j]
        for i in range(n):
            total = 0.0
            for j in range(n):
                P[i, j] = covariances[t, i, j]
                total_N[i, j] += N[i, j]
                total += At[i, j] * v[j]
            w[i] = total
        multiply(N, A, NA)
        multiply(NA, P, spare)
        multiply(At, NA, N)
        for i in range(n):
            v[i], total = w[i], 0.0
            for j in range(n):
                by_A[i, j] += spare[i, j]
                total += P[i, j] * w[j]
            states[t, i] = means[t, i] + total
            for j in range(i):
                N[j, i] = N[i, j]
        if len(watched):
            multiply(N, P, NA)
            multiply(P, NA, spare)
            for k in range(len(watched)):
                for i in range(n):
                    weight = watched[k, i]
                    if weight != 0:
                        for j in range(n):
                            variances[t, k] += weight * (P[i, j] - spare[i, j]) * watched[k, j]

        # Back across the row's samples; w holds N K.
        for k in range(len(C) - 1, -1, -1):
            if np.isnan(S[t, k]):
                continue
            cell -= 1
            a, c = e[t, k] / S[t, k], 1 / S[t, k]
            for i in range(n):
                total = 0.0
                for j in range(n):
                    total += N[i, j] * gains[cell, j]
                w[i] = total
                a -= gains[cell, i] * v[i]
                c += gains[cell, i] * total
            alpha[t, k], kappa[t, k] = a, c
            for i in range(n if by_C else 0):
                by_sensors[k, i] += gains[cell, i]
                for j in range(n):
                    by_sensors[k, i] -= P[i, j] * w[j]
                    P[i, j] += S[t, k] * gains[cell, i] * gains[cell, j]
            for j in range(n):
                if C[k, j] != 0:
                    v[j] += C[k, j] * a
                    for i in range(n):
                        change = C[k, j] * (w[i] - c * C[k, i] / 2)
                        N[i, j] -= change
                        N[j, i] -= change

        for i in range(n):
            scores[t, i], information[t, i] = v[i], N[i, i]
        for i in range(n):
            if fresh[t, i]:
                v[i] = 0.0
                for j in range(n):
                    N[i, j] = N[j, i] = 0.0
