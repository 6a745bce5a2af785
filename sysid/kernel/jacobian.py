"""How the matrices of a `System` move with its parameters, found from the map itself."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sysid.common.checks import Array, Index
from sysid.common.differences import CENTRAL_STEP
from sysid.kernel.system import MATRICES, System

Map = Callable[[Array], System]  # from a stack of points to a stack of systems

OF_A, OF_B, OF_C, OF_D, OF_Q, OF_R, OF_PRIOR = range(MATRICES)

# The arrays that move only means: B and D, and a varying plant's B, D, initial states and lags.
_OF_MEANS = [OF_B, OF_D, MATRICES + 1, MATRICES + 3, MATRICES + 4, MATRICES + 5]


@dataclass(frozen=True, eq=False)
class Jacobian:
    """A sparse Jacobian: ∂(entries[k] of `System.vector`) / ∂(parameters[k]) = values[k]."""

    shapes: tuple[tuple[int, ...], ...]
    size: int
    entries: Index  # in rising order
    parameters: Index
    values: Array

    @classmethod
    def of_copies(cls, systems: Map, size: int) -> "Jacobian":
        """For a map whose every entry is a constant plus a multiple of one parameter. All ones
        then show the multiples, and the parameters' own numbers show which is where."""
        stack = systems(np.array([np.zeros(size), np.ones(size), np.arange(size)]))
        vectors = np.hstack([matrix.reshape(3, matrix[0].size) for matrix in stack.arrays])
        multiples, numbered = vectors[1:] - vectors[0]
        entries = np.flatnonzero(multiples)
        parameters = np.rint(numbered[entries] / multiples[entries]).astype(np.intp)
        shapes = tuple(matrix.shape[1:] for matrix in stack.arrays)
        return cls(shapes, size, entries, parameters, multiples[entries])

    @classmethod
    def by_differences(cls, systems: Map, point: Array) -> "Jacobian":
        """For any map that is smooth on a scale of 1."""
        size = len(point)
        stack = systems(point + CENTRAL_STEP * np.vstack([np.eye(size), -np.eye(size)]))
        vectors = np.hstack([matrix.reshape(2 * size, -1) for matrix in stack.arrays])
        jacobian = (vectors[:size] - vectors[size:]).T / (2 * CENTRAL_STEP)
        entries, parameters = np.nonzero(jacobian)
        shapes = tuple(matrix.shape[1:] for matrix in stack.arrays)
        return cls(shapes, size, entries, parameters, jacobian[entries, parameters])

    @classmethod
    def layout(cls, size: int) -> "Jacobian":
        """Only the layout, for derivatives that are found another way: all parameters shape."""
        return cls(((1,),), size, np.zeros(size, np.intp), np.arange(size), np.zeros(size))

    def pull(self, gradient: System) -> Array:
        """The chain rule."""
        terms = self.values * gradient.vector()[self.entries]
        return np.bincount(self.parameters, terms, self.size).astype(float)

    def dense(self, matrix: int) -> Array:
        """The derivatives of one of `System.arrays`, by place along a last axis. One that shapes
        the covariance has only the shaping parameters' places."""
        own = self._matrices == matrix
        places = self.size if matrix in _OF_MEANS else self.shaping
        slopes = np.zeros((math.prod(self.shapes[matrix]), places))
        within = self.entries[own] - self._begins[matrix]
        slopes[within, self.place[self.parameters[own]]] = self.values[own]
        return slopes.reshape(*self.shapes[matrix], places)

    def touches(self, matrix: int) -> bool:
        return bool((self._matrices == matrix).any())

    @cached_property
    def shaping(self) -> int:
        """How many parameters shape the filter's covariance; those of B and D move only means."""
        return int(self._shapes_covariance.sum())

    @cached_property
    def place(self) -> Index:
        """Each parameter's position when the shaping ones come first."""
        return np.argsort(np.argsort(~self._shapes_covariance, kind="stable"))

    @cached_property
    def table(self) -> tuple[Index, Index, Array]:
        """For the compiled loops: where each matrix's slopes begin, the (row, column, place) of
        each slope, and its value."""
        within = self.entries - self._begins[self._matrices]
        widths = np.array([shape[1] if len(shape) > 1 else 1 for shape in self.shapes])
        rows, columns = np.divmod(within, widths[self._matrices])
        where = np.column_stack([rows, columns, self.place[self.parameters]])
        return np.searchsorted(self.entries, self._begins), where, self.values

    @cached_property
    def _begins(self) -> Index:
        return np.cumsum([0, *map(math.prod, self.shapes)])

    @cached_property
    def _matrices(self) -> Index:
        return np.searchsorted(self._begins, self.entries, side="right") - 1

    @cached_property
    def _shapes_covariance(self) -> NDArray[np.bool_]:
        shaping = ~np.isin(self._matrices, _OF_MEANS)
        return np.bincount(self.parameters[shaping], minlength=self.size) > 0
