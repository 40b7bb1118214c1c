"""Smooth formulas as a tape, for reverse-mode automatic differentiation in NumPy.

A tape is a list of *slots*. The first hold the number one and the inputs: P, b and the metrics.
Each operation applies a sparse linear map to the earlier slots, and then one function entry by
entry. Its results are the next slots. The outputs are a linear map of all the slots.

The reverse pass also carries a diagonal estimate h of the second derivatives (Becker and LeCun,
1989). For y = f(a), with the adjoint ȳ::

    h_a = max(h_y, 0) f′(a)² + ȳ f″(a)

and a linear map carries h back by the squares of its entries.

Arrays have the slots first and the points of a stack last, so that each map is one product.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jtod.inputs.checks import Array

Function = Callable[[Array], tuple[Array, Array, Array]]  # gives f, f′ and f″

_MOST_DENSE_ENTRIES = 20_000  # up to here a dense product is quicker than SciPy's sparse one


class LinearMap:
    """The matrix with the `coefficients` in the columns `slots`, both of shape (rows, terms)."""

    def __init__(self, slots: np.ndarray, coefficients: Array, slot_count: int) -> None:
        shape = len(slots), slot_count
        rows = np.repeat(np.arange(len(slots)), slots.shape[1])
        self.matrix: Any
        if np.prod(shape) <= _MOST_DENSE_ENTRIES:
            self.matrix = np.zeros(shape)
            np.add.at(self.matrix, (rows, slots.ravel()), coefficients.ravel())
        else:
            self.matrix = scipy.sparse.csr_array(
                (coefficients.ravel(), (rows, slots.ravel())), shape
            )
        self.row_count, self.slot_count = shape
        self._transposed = self.matrix.T
        self._squares = self._transposed * self._transposed

    def __call__(self, values: Array) -> Array:
        """The rows, (rows, starts), at these values of the slots."""
        return self.matrix.dot(values[: self.slot_count])

    def entries(self, slots: slice) -> tuple[np.ndarray, np.ndarray, Array]:
        """The row, the column and the value of each non-zero in the columns of these slots."""
        part = self.matrix[:, slots]
        rows, columns = part.nonzero()
        return rows, columns, part[rows, columns] if len(rows) else np.zeros(0)

    def add_back(
        self, seeds: Array, curvature: Array, to_seeds: Array, to_curvature: Array
    ) -> None:
        """Carry `seeds`, (rows, lines, starts), and h, (rows, starts), back to the slots."""
        product = self._transposed.dot(seeds.reshape(len(seeds), -1))
        to_seeds[: self.slot_count] += product.reshape(-1, *seeds.shape[1:])
        to_curvature[: self.slot_count] += self._squares.dot(curvature)


class Operation(NamedTuple):
    """`function` of `arguments`. None stands for the product of their two halves."""

    function: Function | None
    arguments: LinearMap
    results: slice


class Evaluation(NamedTuple):
    """The `outputs`, (outputs, starts), and f′ and f″ at each operation's arguments."""

    outputs: Array
    derivatives: list[tuple[Array, Array | float]]


class Adjoints(NamedTuple):
    """The result of the reverse pass.

    Attributes:
        seeds: By input, (starts, lines, entries).
        curvature: By input, h of the shape (starts, entries). It may be negative.
        by_argument: h of the arguments of all the operations in their order, (arguments, starts).
    """

    seeds: dict[str, Array]
    curvature: dict[str, Array]
    by_argument: list[Array]


class Tape(NamedTuple):
    """The slots of each input by name, the operations, and the map to the outputs."""

    inputs: dict[str, slice]
    operations: list[Operation]
    outputs: LinearMap

    def evaluate(self, inputs: dict[str, Array]) -> Evaluation:
        """The forward pass, for inputs of the shape (starts, entries). NaN is outside a domain."""
        values = np.zeros((self.outputs.slot_count, len(inputs["offset"])))
        values[0] = 1
        for name, slots in self.inputs.items():
            values[slots] = inputs[name].T
        derivatives: list[tuple[Array, Array | float]] = []
        with np.errstate(all="ignore"):
            for function, arguments, results in self.operations:
                a = arguments(values)
                if function is None:
                    left, right = a[: len(a) // 2], a[len(a) // 2 :]
                    values[results] = left * right
                    derivatives.append((np.concatenate([right, left]), 0.0))
                else:
                    values[results], first, second = function(a)
                    derivatives.append((first, second))
            return Evaluation(self.outputs(values), derivatives)

    def differentiate(self, at: Evaluation, seeds: Array, curvature: Array, line: int) -> Adjoints:
        """The reverse pass, from `seeds`, (outputs, lines, starts), and h, (outputs, starts).

        h is that of the linear function in this `line` of the seeds.
        """
        slot_seeds = np.zeros((self.outputs.slot_count, *seeds.shape[1:]))
        slot_curvature = np.zeros((self.outputs.slot_count, seeds.shape[2]))
        self.outputs.add_back(seeds, curvature, slot_seeds, slot_curvature)
        by_argument = []
        for operation, (first, second) in zip(
            reversed(self.operations), reversed(at.derivatives), strict=True
        ):
            seeds = slot_seeds[operation.results]
            curvature = np.maximum(slot_curvature[operation.results], 0)
            if operation.function is None:
                seeds = np.concatenate([seeds, seeds])
                curvature = np.concatenate([curvature, curvature])
            curvature = curvature * first * first + seeds[:, line] * second
            by_argument.append(curvature)
            operation.arguments.add_back(
                seeds * first[:, None], curvature, slot_seeds, slot_curvature
            )
        return Adjoints(
            {name: slot_seeds[slots].T for name, slots in self.inputs.items()},
            {name: slot_curvature[slots].T for name, slots in self.inputs.items()},
            by_argument[::-1],
        )
