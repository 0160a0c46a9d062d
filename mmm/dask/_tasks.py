"""What runs on a worker."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _stacks
from .._config import setting
from .._context import resolve
from .._masks import BlockMask
from .._native import memory
from .._native.cpu import this_cpu
from .._native.memory import Array
from .._request import make_request


@dataclass(frozen=True, eq=False)
class CutBlocks:
    """The blocks of a BlockMask that overlap one chunk, whose corner may lie inside a block."""

    keep: Array
    block: tuple[int, int]
    skip: tuple[int, int]  # from the first block's corner to the chunk's
    shape: tuple[int, int]

    def aligned(self) -> BlockMask:
        keep, sizes = self.keep, []
        for axis in (0, 1):
            block, skip = self.block[axis], self.skip[axis]
            sizes.append(int(np.gcd(block, skip)))
            if keep.shape[axis] > 1:
                keep = keep.take(np.arange(skip, skip + self.shape[axis], sizes[-1]) // block, axis)
        return BlockMask(keep, sizes)


def _tasks_at_once() -> int:
    distributed = sys.modules.get("distributed")
    try:
        return int(distributed.get_worker().state.nthreads) if distributed else 1
    except ValueError:  # not on a worker
        return 1


@dataclass(frozen=True)
class AddProduct:
    """Adds the product of two chunks to a running sum. None leaves a setting to the worker."""

    method: str
    backend: str | None
    threads: int | str | None
    reproducible: bool | None

    def __call__(self, total: Array | None, a: Array, b: Array, *masks: Any) -> Array:
        request = make_request(a, b, *(m.aligned() if type(m) is CutBlocks else m for m in masks))
        context = resolve(request.dtype.itemsize, self.backend, self.threads, self.reproducible)
        if setting("threads", self.threads) == "auto":
            context = context._replace(threads=max(1, context.threads // _tasks_at_once()))
        if context.library.backend == "generic" and this_cpu().machine == "x86_64":
            context = context._replace(always_fused=context.reproducible)
        product = memory.empty(request.shape, request.dtype)
        _stacks.run(request, product, self.method, context)
        return product if total is None else add(total, product, product)


def add(first: Array, second: Array, out: Array | None = None) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(np.add(first, second, out=out))
