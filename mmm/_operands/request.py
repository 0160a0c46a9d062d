"""Checks the arguments of matmul and plan, and restates them as matrices or stacks of them."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._native.memory import Array
from .._native.storages import FLOAT32, NARROW
from .._settings.policy import Policy, resolve
from .arrays import addressable, as_stored, real_dtype
from .convert import widened
from .labels import Labels, check_product
from .lower import Lowered, lower, lower_static, pick
from .operand import Operand, Product
from .scans import masked_operand, materialize
from .weights import Weights


class Holder:
    """What the layers below the API know of a Prepared."""

    _weights: Weights
    _labels: Labels = ()
    _integers = False


class Input(NamedTuple):
    """An operand with at least two dimensions, in any layout and dtype."""

    array: Array
    mask: Lowered | None
    weights: Weights | None = None  # as in an Operand

    def at(self, index: tuple[int, ...]) -> "Input":
        weights = self.weights
        if weights and self.array.ndim == 3:
            weights = weights.at(index[-1] if len(self.array) > 1 else 0)
        return Input(pick(self.array, index), self.mask and self.mask.at(index), weights)

    def operand(self, dtype: np.dtype[Any], policy: Policy) -> Operand:
        """As one matrix; a stack becomes a tall one."""
        array, mask = self.array, self.mask
        if array.ndim > 2 and self.weights:
            (_,) = array  # a stack of weights is one product only if it has one matrix
            return self.at((0,)).operand(dtype, policy)
        if array.ndim > 2:
            mask = mask and mask.flattened(array.shape)
            array = array.reshape(math.prod(array.shape[:-1]), array.shape[-1])
        if self.weights and self.weights.scales is not None and dtype != FLOAT32:
            array = materialize(Operand(array, weights=self.weights), resolve(FLOAT32.itemsize))
        matrix = addressable(array, dtype)
        if mask is None:
            return Operand(matrix, None, None, None, self.weights if matrix is self.array else None)
        return masked_operand(matrix, mask, policy)

    def dense(self, dtype: np.dtype[Any], policy: Policy) -> Array:
        """Masked, for numpy to multiply."""
        if self.mask is None and self.array.dtype not in NARROW:
            return self.array.astype(dtype, copy=False)
        return materialize(self.operand(dtype, policy), policy).reshape(self.array.shape)


class Request(NamedTuple):
    a: Input
    b: Input
    out_mask: Lowered | None
    shape: tuple[int, ...]  # of the result as the user gets it
    stack_shape: tuple[int, ...]  # the same with the dimensions of vectors kept
    dtype: np.dtype[Any]
    integers: bool = False  # whether both operands were given as such

    @property
    def terms(self) -> int:
        """The multiply-adds of a dense product."""
        return math.prod(self.shape) * int(self.a.array.shape[-1])

    @property
    def is_one_product(self) -> bool:
        return self.b.array.ndim == 2 or math.prod(self.b.array.shape[:-2]) == 1

    def as_one_product(self, policy: Policy) -> Product:
        return Product(
            self.a.operand(self.dtype, policy),
            self.b.operand(self.dtype, policy),
            self.out_mask and self.out_mask.flattened(self.stack_shape),
        )

    def at(self, index: tuple[int, ...]) -> "Request":
        """One product of a stack."""
        shape, out_mask = self.stack_shape[-2:], self.out_mask and self.out_mask.at(index)
        return Request(self.a.at(index), self.b.at(index), out_mask, shape, shape, self.dtype)


def holds_integers(value: object, array: Array) -> bool:
    return value._integers if isinstance(value, Holder) else array.dtype.kind in "biu"


def _batch_shape(a: Array, b: Array) -> tuple[int, ...]:
    for array, name in ((a, "a"), (b, "b")):
        if array.ndim == 0:
            raise ValueError(f"{name} is a scalar; pass a vector or a matrix, or multiply with *")
    depth = b.shape[-2] if b.ndim > 1 else b.shape[0]
    if a.shape[-1] != depth:
        raise ValueError(
            f"a has shape {a.shape} and b has shape {b.shape}: a's {a.shape[-1]} columns "
            f"must match b's {depth} rows. Is one of them transposed?"
        )
    if b.ndim <= 2:
        return tuple(a.shape[:-2])
    try:
        return np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    except ValueError:
        raise ValueError(
            f"a has shape {a.shape} and b has shape {b.shape}: "
            "their leading dimensions must be equal or 1"
        ) from None


def _lower_out_mask(mask: object, shape: tuple[int, ...], a: Array, b: Array) -> Lowered:
    lowered = lower_static(mask, shape, "out_mask", "the result")
    if a.ndim > 1 and b.ndim > 1:
        return lowered
    if len(shape) > 1:
        # The mask's last but one dimension is the stack's. Give each matrix a row of its own.
        keep, (size, block) = lowered.keep, lowered.block
        if size > 1 and keep.shape[-2] > 1:
            keep = keep.take(np.arange(shape[-2]) // size, -2)
        lowered = lowered._replace(keep=keep[..., None, :], block=(1, block))
    return lowered.transposed() if b.ndim == 1 else lowered


def make_request(a: object, b: object, a_mask: object, b_mask: object, out_mask: object) -> Request:
    x, x_visible = (widened(a._weights), None) if isinstance(a, Holder) else as_stored(a, "a")
    weights = y_visible = None
    if not isinstance(b, Holder):
        y, y_visible = as_stored(b, "b")
    elif b_mask is None:
        y, weights = b._weights.values, b._weights
        if y.ndim == 3 and weights.scales is None:  # then it is a stack like any other
            weights = None
    else:
        y = widened(b._weights)
    dtype = np.promote_types(real_dtype(x.dtype, "a"), real_dtype(y.dtype, "b"))
    batch = _batch_shape(x, y)
    if x is not a or y is not b:
        check_product(a, b, (a_mask, b_mask, out_mask))
    integers = holds_integers(a, x) and holds_integers(b, y)
    rows, cols = x.shape[-2:-1], y.shape[-1:] if y.ndim > 1 else ()
    shape = batch + rows + cols
    result_mask = None if out_mask is None else _lower_out_mask(out_mask, shape, x, y)
    x, x_mask = lower(a_mask, x, x_visible, "a_mask", "a")
    y, y_mask = lower(b_mask, y, y_visible, "b_mask", "b")
    if x.ndim == 1:
        x = x[None]
    if y.ndim == 1:
        y, y_mask = y[:, None], y_mask and y_mask.transposed()
    stack_shape = batch + (rows or (1,)) + (cols or (1,))
    sides = Input(x, x_mask), Input(y, y_mask, weights)
    return Request(*sides, result_mask, shape, stack_shape, dtype, integers)
