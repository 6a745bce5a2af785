"""A plant's matrices over many durations, from those over a few.

e^{Ah} and its integrals are entire functions of h. Over a range in which no mode turns or grows by
much, the polynomial through 16 Chebyshev points equals them to about 1e-11. Decay needs no such
limit once the range is short beside its own start. So a log with a million different intervals
takes a few dozen exponentials, and one with only a few different intervals takes just those.
"""

from typing import NamedTuple

import numpy as np

from sysid.common.checks import Array, Index
from sysid.common.compiled import compiled, inner

POINTS = 16
_REACH = 3.0  # the most that a mode turns or grows over one range, in radians or nepers
_RELATIVE_WIDTH = 0.5  # of a range, beside its start, over which any decay is smooth enough
_NON_NORMAL = 4.0  # a norm this many times the largest pole stands in for that pole


class Interpolation(NamedTuple):
    """The k-th duration has Σ_j weights[weights_of[k], j] · the matrices of node first[k] + j."""

    nodes: Array  # durations
    groups: Index  # of each node: which plant it is for
    first: Index
    weights_of: Index
    weights: Array


def interpolation(A: Array, groups: Index, durations: Array) -> Interpolation:
    """A has a square matrix for each group, and each duration belongs to one of the groups."""
    count = len(durations)
    fastest, turning = np.zeros((2, len(A)))
    if count > POINTS:
        A = np.nan_to_num(A)
        poles = np.linalg.eigvals(A)
        norms = np.abs(A).sum(axis=2).max(axis=1)
        fastest = np.maximum(np.abs(poles).max(axis=1), norms / _NON_NORMAL)
        turning = np.maximum(np.abs(poles.imag), poles.real).max(axis=1)
    labels = np.empty((3, count), np.intp)
    found = Interpolation(np.empty(count), *labels, np.empty((count + 1, POINTS)))  # type: ignore[call-arg]
    order = np.lexsort((durations, groups))
    nodes = _place_nodes(order, groups, durations, fastest, turning, found)
    return found._replace(nodes=found.nodes[:nodes], groups=found.groups[:nodes])


@compiled
def _place_nodes(
    order: Index,
    groups: Index,
    durations: Array,
    fastest: Array,
    turning: Array,
    found: Interpolation,
) -> int:
    """Splits the durations, in that order, into ranges. Fills `found`, and counts its nodes."""
    for j in range(POINTS):  # the weights of a duration that is a node itself
        found.weights[0, j] = 1.0 if j == 0 else 0.0
    begin, nodes, weight_rows = 0, 0, 1
    while begin < len(order):
        group, shortest = groups[order[begin]], durations[order[begin]]
        width = _REACH / fastest[group]
        width = max(width, min(_RELATIVE_WIDTH * shortest, _REACH / turning[group]))
        end, distinct = begin + 1, 1
        while end < len(order) and groups[order[end]] == group:
            if durations[order[end]] > shortest + width:
                break
            distinct += durations[order[end]] != durations[order[end - 1]]
            end += 1

        interpolated = distinct > POINTS
        if interpolated:
            longest = durations[order[end - 1]]
            for j in range(POINTS):
                share = (1 - np.cos(np.pi * j / (POINTS - 1))) / 2
                found.nodes[nodes + j] = shortest + share * (longest - shortest)
                found.groups[nodes + j] = group
            nodes += POINTS
        for place in range(begin, end):
            k = order[place]
            new = place == begin or durations[k] != durations[order[place - 1]]
            if new and interpolated:
                _set_weights(found, weight_rows, nodes - POINTS, durations[k])
                weight_rows += 1
            elif new:
                found.nodes[nodes], found.groups[nodes] = durations[k], group
                nodes += 1
            found.first[k] = nodes - POINTS if interpolated else nodes - 1
            found.weights_of[k] = weight_rows - 1 if interpolated else 0
        begin = end
    return nodes


@inner
def _set_weights(found: Interpolation, row: int, first: int, duration: float) -> None:
    """By the barycentric formula (Berrut and Trefethen, SIAM Review 46, 2004)."""
    total = 0.0
    for j in range(POINTS):
        weight = 1.0 if j % 2 == 0 else -1.0
        if j == 0 or j == POINTS - 1:
            weight /= 2
        distance = duration - found.nodes[first + j]
        found.weights[row, j] = weight / (distance if distance != 0 else 1e-200)
        total += found.weights[row, j]
    for j in range(POINTS):
        found.weights[row, j] /= total


@compiled
def add_interpolated(
    table: Array,
    first: Index,
    weights_of: Index,
    weights: Array,
    amounts: Array,
    rows: Index,
    totals: Array,
) -> None:
    """Adds each amount, times what its weights make of the table's rows, to its row of totals."""
    for k in range(len(rows)):
        row, own = rows[k], weights_of[k]
        if not own:  # the duration is a node
            for entry in range(table.shape[1]):
                totals[row, entry] += amounts[k] * table[first[k], entry]
            continue
        # Four nodes at a time, which spares most of the loads and stores of the totals.
        for j in range(0, POINTS, 4):
            node, amount = first[k] + j, amounts[k]
            a, b = amount * weights[own, j], amount * weights[own, j + 1]
            c, d = amount * weights[own, j + 2], amount * weights[own, j + 3]
            for entry in range(table.shape[1]):
                pair = a * table[node, entry] + b * table[node + 1, entry]
                totals[row, entry] += pair + c * table[node + 2, entry] + d * table[node + 3, entry]
