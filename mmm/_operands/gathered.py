"""A gathered product: rows of A, each with its picks from a stack of matrices."""

from typing import NamedTuple

from .._native.memory import Array
from .operand import Epilogue, Operand, Product
from .weights import Weights


class Gathered(NamedTuple):
    """C has a row for each pick. Each row of A serves as many picks, which lie side by side."""

    a: Operand
    stack: Array  # (matrices, k, n), each addressable
    weights: Weights | None  # of which the stack is all the values, or their transposes
    picks: Array  # the index: contiguous int64, flat; one that is out of range is left out
    is_short: bool  # whether it counts as a short call, in int4x2
    bias: Array | None = None  # contiguous, with a row for each matrix
    depths: tuple[int, int] | None = None  # if only these count

    def product(self, matrix: int = 0) -> Product:
        """Of all rows with one matrix, and with the first row of the bias."""
        a = self.a
        b = Operand(self.stack[matrix], None, None, None, self.weights and self.weights.at(matrix))
        if self.depths:
            a, b = a.span(1, *self.depths), b.span(0, *self.depths)
        return Product(a, b, None, Epilogue(self.bias))

    @property
    def strides(self) -> tuple[int, int]:
        """The bytes from one matrix to the next, and from its scales to the next one's."""
        scales = self.weights.scales if self.weights else None
        return self.stack.strides[0], 0 if scales is None else scales.strides[0]
