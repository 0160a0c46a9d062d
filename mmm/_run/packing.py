"""Where packed operands lie in a workspace, and the packed forms that a Prepared keeps."""

import functools
from typing import NamedTuple

from .._context import Context
from .._formats import NOTHING, PATTERNS, Format, Tiling, ceil_div, round_up
from .._native import memory
from .._native.abi import Job, Packed
from .._native.loader import Library
from .._operand import Operand
from .._plan.choice import Choice
from .._plan.problem import SLAB_DEPTH
from .._plan.tiling import SCRATCH_BYTES

# A is packed some rows at a time, into less than its own size and within these bounds. Many
# threads need more rows to share, and raise the upper bound to the size of their scratch.
A_BYTES = (8 << 20, 32 << 20)

# Kernels that pack nothing take deeper slabs; these only keep a task short.
UNPACKED_SLAB_DEPTH = 16384


class Layout(NamedTuple):
    job: Job  # to copy
    slab_rows: int
    slab_depth: int
    a_offsets: list[int]
    b_offsets: list[int]
    nbytes: int


def slab_depth(k: int, deepest: int = SLAB_DEPTH) -> int:
    return k if k <= deepest else round_up(ceil_div(k, ceil_div(k, deepest)), 16)


def packed_at(start: int, offsets: list[int]) -> Packed:
    return Packed(start + offsets[0], start + offsets[1], start + offsets[2])


@functools.lru_cache(maxsize=1024)
def lay_out(library: Library, choice: Choice, m: int, k: int, n: int, packs_b: bool) -> Layout:
    """The workspace: each thread's scratch, then a slab of A, then a slab of B."""
    kernel, tiling = choice.kernel, choice.tiling
    assert kernel is not None
    depth = slab_depth(k, UNPACKED_SLAB_DEPTH if kernel.a_format is NOTHING else SLAB_DEPTH)
    tile_bytes = kernel.a_format.offsets(library, tiling, tiling.rows, depth)[-1]
    most = max(A_BYTES[1], choice.threads * SCRATCH_BYTES)
    budget = min(max(m * k * library.itemsize * 7 // 8, A_BYTES[0]), most)
    tiles = ceil_div(m, tiling.rows)
    slabs = ceil_div(tiles, max(1, budget // tile_bytes)) if tile_bytes else 1
    rows = min(m, ceil_div(tiles, slabs) * tiling.rows)

    start = choice.threads * SCRATCH_BYTES
    a_offsets = [start + at for at in kernel.a_format.offsets(library, tiling, rows, depth)]
    b_format = kernel.b_format if packs_b else NOTHING
    b_offsets = [a_offsets[-1] + at for at in b_format.offsets(library, tiling, n, depth)]
    job = Job(kernel.a_format.step, 0, kernel.step, 0, 0, n, *tiling, choice.threads, SCRATCH_BYTES)
    return Layout(job, rows, depth, a_offsets, b_offsets, b_offsets[-1])


class PackedSlab(NamedTuple):
    buffer: memory.Buffer
    arrays: Packed


def pack_b(b: Operand, form: Format, tiling: Tiling, context: Context) -> list[PackedSlab]:
    """B in buffers of its own, one per slab of depths."""
    k, n = b.shape
    job = Job(0, form.step, 0, 0, 0, n, *tiling, context.threads, SCRATCH_BYTES, *context.pool)
    workspace = memory.borrow(context.threads * SCRATCH_BYTES)
    job.scratch, job.b = workspace.address, b.native
    slabs = []
    for first in range(0, k, slab_depth(k)):
        job.b.first_row, job.k = first, min(slab_depth(k), k - first)
        offsets = form.offsets(context.library, tiling, n, job.k)
        buffer = memory.Buffer(offsets[-1])
        job.packed_b = arrays = packed_at(buffer.address, offsets)
        context.library.run(job)
        slabs.append(PackedSlab(buffer, arrays))
    memory.give_back(workspace, context.threads)
    return slabs


class PackCache:
    """Packs an unchanging B once per format. Threads that race pack twice, and one copy is kept."""

    def __init__(self) -> None:
        self._packed: dict[tuple[Library, int, int], list[PackedSlab]] = {}

    def get(self, b: Operand, form: Format, tiling: Tiling, context: Context) -> list[PackedSlab]:
        key = (context.library, form.step, tiling.base if form is PATTERNS else 0)
        slabs = self._packed.get(key)
        return slabs or self._packed.setdefault(key, pack_b(b, form, tiling, context))

    @property
    def nbytes(self) -> int:
        return sum(slab.buffer.size for slabs in self._packed.copy().values() for slab in slabs)
