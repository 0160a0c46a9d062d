"""Packs a B that never changes into arrays of its own, once. Threads that race do it twice."""

from typing import Any

import numpy as np

from .._native import memory
from .._native.memory import Array, address
from .._native.program import Builder, run_step
from .._native.steps import Job, Packed
from .._operands.formats import ROW_LISTS, Format, Tiling, round_up
from .._operands.operand import Operand
from .._operands.weights import Lists
from .._plan.problem import slab_depth
from .._settings.policy import Policy

# Lists are made with room for the densest input, this many entries at a time, and then compacted.
LISTED_ENTRIES = 1 << 20


def packed_at(start: int, offsets: list[int]) -> Packed:
    return Packed(*(start + offset for offset in offsets[:3]))


def kept_form(b: Operand, form: Format, tiling: Tiling, policy: Policy) -> list[Any]:
    """By slab."""
    assert b.kept is not None
    library, (k, n) = policy.library, b.shape
    key = (library, form.step, form.variant(tiling))
    if key in b.kept.packed:
        return b.kept.packed[key]
    slabs, builder = [], Builder(library, policy.pool)
    for first in range(0, k, slab_depth(k)):
        depth = min(slab_depth(k), k - first)
        offsets = form.offsets(library, tiling, n, depth)
        buffer = memory.Buffer(offsets[-1])
        job = Job(0, depth, n, *tiling, policy.threads, b=b.native())
        job.b.rows_first, job.packed_b = first, packed_at(buffer.address, offsets)
        slabs.append((buffer, job.packed_b))
        builder.add(form.step, job, policy.threads, waits=False)
    builder.finish().run()
    return b.kept.packed.setdefault(key, slabs)


def _compact_lists(
    a: Operand, depths: range, tiling: Tiling, policy: Policy
) -> tuple[Array, Array, Array]:
    library, m, k = policy.library, a.shape[0], len(depths)
    height, pieces = round_up(LISTED_ENTRIES // k, library.list_rows), []
    for row in range(0, m, height):
        job = Job(min(height, m - row), k, 0, *tiling)
        values, index, starts = arrays = [
            np.zeros(shape, f"f{library.itemsize}" if dtype == "real" else dtype)
            for shape, dtype in ROW_LISTS.arrays(library, tiling, job.m, k)
        ]
        job.a, job.packed_a = a.native(), Packed(*map(address, arrays))
        job.a.rows_first, job.a.cols_first = row, depths.start
        run_step(library, policy.pool, ROW_LISTS.step, job, policy.threads)
        used = np.arange(values.shape[-1]) < starts.max(axis=-1, keepdims=True)
        pieces.append((values[used], index[used], starts.reshape(-1, starts.shape[-1])))
    values, index, starts = map(np.concatenate, zip(*pieces, strict=True))
    starts[1:] += starts.max(axis=-1).cumsum(dtype=starts.dtype)[:-1, None]
    return values, index, starts


def kept_lists(a: Operand, tiling: Tiling, policy: Policy) -> Lists:
    """Of B's transpose. They may be from an earlier product, with another depth of tile."""
    assert a.kept is not None
    if policy.library not in a.kept.lists:
        k, step = a.shape[1], slab_depth(a.shape[1])
        slabs = [
            _compact_lists(a, range(k)[d : d + step], tiling, policy) for d in range(0, k, step)
        ]
        a.kept.lists.setdefault(policy.library, Lists(tiling.depth, slabs))
        a.kept.programs.clear()  # a few rows may now do better
    return a.kept.lists[policy.library]
