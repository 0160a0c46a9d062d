"""A stack of products as native code reads it: the first one, and the strides to the others."""

import math
from typing import NamedTuple

import numpy as np

from .._native import abi
from .._native.memory import Array
from .._settings.policy import Policy
from .arrays import is_addressable
from .operand import Product
from .request import Input, Request
from .storage import as_numbers

Axis = tuple[int, tuple[int, ...], tuple[int, ...]]  # as abi.StackAxis


class Stacked(NamedTuple):
    first: Product
    axes: tuple[Axis, ...]

    def native(self) -> abi.Stack:
        axes = [abi.StackAxis(*axis) for axis in self.axes]
        return abi.Stack((abi.StackAxis * len(axes))(*axes), len(axes))


def _in_place(side: Input, request: Request, policy: Policy) -> Input:
    if side.mask and side.mask.kind >= abi.Mask.TOP_OF_ROWS:
        return Input(side.dense(request.dtype, policy), None)
    array = side.array
    if array.flags.aligned and is_addressable(array[(0,) * (array.ndim - 2)], request.dtype):
        return side
    return Input(np.array(as_numbers(array), request.dtype, order="C"), side.mask)


def _stride(array: Array | None, axis: int) -> int:
    """Along an axis that is counted from the end. It is 0 where the array broadcasts."""
    return (
        array.strides[axis]
        if array is not None and array.ndim >= -axis and array.shape[axis] > 1
        else 0
    )


def as_stacked(request: Request, policy: Policy) -> Stacked:
    """For a C-ordered result."""
    a, b = (_in_place(side, request, policy) for side in (request.a, request.b))
    shape, keeps = request.stack_shape, [m and m.keep for m in (a.mask, b.mask, request.out_mask)]
    axes = []
    for axis in range(-len(shape), -2):
        c_stride = math.prod(shape[axis + 1 :]) * request.dtype.itemsize
        data = _stride(a.array, axis), _stride(b.array, axis), c_stride
        axes.append((shape[axis], data, tuple(_stride(keep, axis) for keep in keeps)))
    first = request._replace(a=a, b=b).at((0,) * len(axes))
    return Stacked(first.as_one_product(policy), tuple(axes))
