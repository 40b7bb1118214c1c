"""Formulas as a tape, for reverse-mode automatic differentiation in NumPy.

A tape is a list of *slots*. The first hold the number one and the inputs: P, b and the metrics.
Each operation applies a sparse linear map to the earlier slots, and then one of the functions
in `operations`. Its results are the next slots. The outputs are a linear map of all the slots.

The reverse pass also carries a diagonal estimate h of the second derivatives (Becker and LeCun,
1989). For y = f(a), with the adjoint ȳ::

    h_a = max(h_y, 0) f′(a)² + ȳ f″(a)

and a linear map carries h back by the squares of its entries.

Arrays have the slots first and the points of a stack last, so that each map is one product.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jtod.formulas.operations import Entrywise, Extreme, Product, Rows, Weighting
from jtod.inputs.checks import Array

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
        self.slots_read = slots[coefficients != 0]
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
    """The function `rule` of `arguments`, and the slots of its results."""

    rule: Entrywise | Product | Extreme
    arguments: LinearMap
    results: slice


class Evaluation(NamedTuple):
    """The `outputs`, (outputs, starts), and what each operation saved for the reverse pass."""

    outputs: Array
    saved: list[Any]


class Adjoints(NamedTuple):
    """The result of the reverse pass.

    Attributes:
        seeds: By input, (starts, lines, entries).
        curvature: By input, h of the shape (starts, entries). It may be negative.
        by_argument: h of the arguments of all the operations in their order, (arguments, starts).
        rows: The curvature rows of the operations that have any, in their order.
    """

    seeds: dict[str, Array]
    curvature: dict[str, Array]
    by_argument: list[Array]
    rows: list[Rows]


class Tape(NamedTuple):
    """The slots of each input by name, the operations, and the map to the outputs."""

    inputs: dict[str, slice]
    operations: list[Operation]
    outputs: LinearMap

    def evaluate(self, inputs: dict[str, Array], gap: Array | None = None) -> Evaluation:
        """The forward pass, for inputs of the shape (starts, entries). NaN is outside a domain.

        An input that is not given is zero. `gap`, (starts,), is for the smoothed operations.
        """
        values = np.zeros((self.outputs.slot_count, len(inputs["offset"])))
        values[0] = 1
        for name in self.inputs.keys() & inputs.keys():
            values[self.inputs[name]] = inputs[name].T
        saved = []
        with np.errstate(all="ignore"):
            for rule, arguments, results in self.operations:
                values[results], for_later = rule.forward(arguments(values), gap)
                saved.append(for_later)
            return Evaluation(self.outputs(values), saved)

    def differentiate(
        self, at: Evaluation, seeds: Array, curvature: Array, by: Weighting
    ) -> Adjoints:
        """The reverse pass, from `seeds`, (outputs, lines, starts), and h, (outputs, starts)."""
        slot_seeds = np.zeros((self.outputs.slot_count, *seeds.shape[1:]))
        slot_curvature = np.zeros((self.outputs.slot_count, seeds.shape[2]))
        self.outputs.add_back(seeds, curvature, slot_seeds, slot_curvature)
        by_argument, all_rows = [], []
        for (rule, arguments, results), saved in zip(
            reversed(self.operations), reversed(at.saved), strict=True
        ):
            seeds, curvature, rows = rule.backward(
                saved, slot_seeds[results], np.maximum(slot_curvature[results], 0), by
            )
            arguments.add_back(seeds, curvature, slot_seeds, slot_curvature)
            by_argument.append(curvature)
            all_rows += [rows] if rows else []
        return Adjoints(
            {name: slot_seeds[slots].T for name, slots in self.inputs.items()},
            {name: slot_curvature[slots].T for name, slots in self.inputs.items()},
            by_argument[::-1],
            all_rows[::-1],
        )
