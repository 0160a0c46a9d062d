"""What the planner knows about a product and about the machine. Both are cache keys."""

import functools
from typing import NamedTuple

from .._formats import ceil_div
from .._native.cpu import this_cpu
from .._native.loader import Library, widest_vector_bytes

# Packed operands hold at most this many depths at a time, which bounds their size, the scratch of
# a task and the time it takes.
SLAB_DEPTH = 4096


class Machine(NamedTuple):
    library: Library
    threads: int
    l1_bytes: int
    l2_bytes: int
    blas_bytes: int  # the vectors that BLAS uses, whichever back end is named
    doubled_fma: bool  # two 512-bit multiply-adds per cycle


@functools.lru_cache(maxsize=64)
def this_machine(library: Library, threads: int) -> Machine:
    cpu, widest = this_cpu(), widest_vector_bytes()
    doubled = widest == 64 and not cpu.splits_512_bits
    return Machine(library, threads, cpu.l1_bytes, cpu.l2_bytes, widest, doubled)


class Problem(NamedTuple):
    """Densities are shares from 0 to 1."""

    m: int
    k: int
    n: int
    a: float = 1  # entries of A that are live
    depths: float = 1  # columns of A that are live
    b: float = 1  # vectors of B that are live
    base: int = 1  # the best number of vectors per pattern bit
    kept: float = 1  # entries of the result that its mask keeps
    kept_tiles: float = 1  # register tiles that hold one of those
    a_by_rows: bool = True
    b_by_rows: bool = True
    a_plain: bool = True  # no mask and no selection
    b_plain: bool = True
    b_prepared: bool = False

    @property
    def slab(self) -> int:
        return ceil_div(self.k, ceil_div(self.k, SLAB_DEPTH))
