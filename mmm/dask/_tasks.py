"""What runs on a worker."""

import contextlib
import math
import os
import re
import sys
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._native import memory
from .._native.memory import Array
from .._operands.integers import exact_limit, warn_inexact
from .._operands.masks import BlockMask
from .._operands.request import make_request
from .._plan.schedule import with_fused_rounding
from .._run import stacks
from .._settings.config import setting
from .._settings.policy import resolve


@dataclass(frozen=True, eq=False)
class CutBlocks:
    """The blocks of a BlockMask that overlap one chunk, whose corner may lie inside a block."""

    keep: Array
    block: tuple[int, ...]
    skip: tuple[int, ...]  # from the first block's corner to the chunk's
    shape: tuple[int, ...]

    def aligned(self) -> BlockMask:
        keep, sizes = self.keep, []
        for axis, (block, skip) in enumerate(zip(self.block, self.skip, strict=True)):
            sizes.append(math.gcd(block, skip) if axis >= keep.ndim - 2 else 1)
            if keep.shape[axis] > 1:
                keep = keep.take(np.arange(skip, skip + self.shape[axis], sizes[-1]) // block, axis)
            else:
                sizes[-1] = 1
        return BlockMask(keep, sizes[-2:])


_running: set[int] = set()  # the threads that are in a task
os.register_at_fork(after_in_child=_running.clear)


def _pool_name(thread: threading.Thread) -> str:
    """Executors number their threads after an underscore, and other pools after a hyphen."""
    return thread.name.rpartition("_")[0] or re.sub(r"\d+", "", thread.name)


def _scheduler_threads() -> int:
    distributed = sys.modules.get("distributed")
    with contextlib.suppress(ValueError):  # not on a worker
        if distributed:
            return int(distributed.get_worker().state.nthreads)
    own = _pool_name(threading.current_thread())
    return sum(_pool_name(thread) == own for thread in threading.enumerate())


@dataclass(frozen=True)
class AddProduct:
    """Adds the product of two chunks to a running sum. None leaves a setting to the worker."""

    method: str
    backend: str | None
    threads: int | str | None
    reproducible: bool | None
    chains: int = sys.maxsize  # the most tasks of this graph that can run at once
    integers: bool = False

    def __call__(self, total: Array | None, a: Array, b: Array, *masks: Any) -> Array:
        request = make_request(a, b, *(m.aligned() if type(m) is CutBlocks else m for m in masks))
        settings = self.method, self.backend, self.threads, self.reproducible
        policy = resolve(request.dtype.itemsize, *settings)
        if policy.reproducible:
            policy = with_fused_rounding(policy)  # to round as the other workers do
        product = memory.empty(request.shape, request.dtype)
        try:
            _running.add(threading.get_ident())
            if setting("threads", self.threads) == "auto":
                at_once = max(len(_running), min(self.chains, _scheduler_threads()))
                policy = policy.replace(threads=max(1, policy.threads // at_once))
            stacks.check_integers(request, policy)
            stacks.run(request, product, policy)
        finally:
            _running.discard(threading.get_ident())
        return product if total is None else self.add(total, product, product)

    def add(self, first: Array, second: Array, out: Array | None = None) -> Array:
        total = add(first, second, out)
        if self.integers and np.abs(total).max(initial=0) >= exact_limit(total.dtype):
            warn_inexact("this product of integers", total.dtype)
        return total


def add(first: Array, second: Array, out: Array | None = None) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(np.add(first, second, out=out))
