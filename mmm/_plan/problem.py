"""What the planner knows about a product, and what it must know about a kernel."""

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import TYPE_CHECKING, NamedTuple

from .._operands.formats import NOTHING, Format, Tiling, ceil_div, round_up
from .._settings.policy import Policy

if TYPE_CHECKING:
    from .bill import Bill

# Packed operands hold at most this many depths at a time, which bounds their size, the scratch of
# a task and the time it takes.
SLAB_DEPTH = 4096

# Kernels that pack nothing take deeper slabs; these only keep a task short.
UNPACKED_SLAB_DEPTH = 16384

# Up to this many rows of A share one pass over B, whatever their zeros.
FEW_ROWS = 8

# With more entries, it matters whether the rows of C's transpose fill whole cache lines too.
LARGE_RESULT = 1 << 19

# A float32 sum drifts as it grows. Longer ones are made in blocks of this many depths, counted
# before any is dropped, and the blocks are added in float64.
SUM_BLOCK = 1 << 16


def is_long_sum(k: int, itemsize: int) -> bool:
    return k > SUM_BLOCK and itemsize == 4


def slab_depth(k: int, deepest: int = SLAB_DEPTH) -> int:
    return k if k <= deepest else round_up(ceil_div(k, ceil_div(k, deepest)), 16)


def round_share(share: float, steps: int = 16) -> float:
    """To so many steps in a doubling."""
    return math.pow(2, round(steps * math.log2(max(share, 1e-3))) / steps)


def _rough_size(size: int, exact_up_to: int) -> int:
    """Upwards, to four steps in a doubling."""
    return size if size <= exact_up_to else round_up(size, 1 << size.bit_length() - 3)


def _rough_width(size: int, exact_up_to: int) -> int:
    """It fills whole cache lines, or is a round number, only if the size does."""
    rough = _rough_size(size, exact_up_to)
    return rough if rough == size else rough - (1 if size % 16 else 16)


class Problem(NamedTuple):
    """Densities are shares from 0 to 1."""

    m: int
    k: int
    n: int
    a: float = 1  # entries of A that are live
    depths: float = 1  # columns of A that are live
    b: float = 1  # vectors of B that are live
    b_entries: float = 1  # live ones, if far fewer than `b` says
    a_vectors: float = 1  # down A's columns, that are live; known only then
    b_depths: float = 1  # rows of B that are live, if its live vectors fall at random
    base: int = 1  # the best number of vectors per pattern bit
    kept: float = 1  # entries of the result that its mask keeps
    kept_tiles: float = 1  # register tiles that hold one of those
    a_by_rows: bool = True
    b_by_rows: bool = True
    a_plain: bool = True  # no mask and no selection
    b_plain: bool = True
    b_prepared: bool = False  # it keeps its packed forms
    b_bytes: float = 1  # of an entry, as a share of what the product computes in
    b_in_place: bool = False  # row-major, with no mask and all its columns
    b_whole_rows: bool = True  # none is left out by a selection
    b_columns_in_place: bool = False  # column-major, with no mask and all its rows
    a_columns_in_place: bool = False
    a_rows_in_place: bool = False
    a_whole_columns: bool = True
    a_bytes: float = 1
    a_cold: bool = False  # weights take turns, so are never in a cache
    b_cold: bool = False
    a_listed: bool = False  # its row lists are kept
    b_listed: bool = False  # those of its transpose can be
    gram: bool = False  # B is A's transpose, so BLAS does half of the result
    transposed: bool = False  # this is B.T @ A.T, of the product that was asked for
    # Of a gathered product: C's rows lie apart, and B takes turns with others.
    is_batch: bool = False

    def flipped(self) -> "Problem":
        return Problem(
            self.n,
            self.k,
            self.m,
            a=min(self.b_entries, self.b),
            depths=max(self.b_depths, min(self.b_entries, self.b)),
            b=self.a_vectors,
            a_by_rows=not self.b_by_rows,
            b_by_rows=not self.a_by_rows,
            a_plain=self.b_plain,
            b_plain=self.a_plain,
            b_bytes=self.a_bytes,
            b_in_place=self.a_columns_in_place,
            b_whole_rows=self.a_whole_columns,
            b_columns_in_place=self.a_rows_in_place,
            a_bytes=self.b_bytes,
            a_cold=self.b_cold,
            a_listed=self.b_listed,
            transposed=True,
        )

    def roughly(self) -> "Problem":
        """One that is much like it and no smaller, so that many share a choice of kernel."""
        m = (_rough_width if self.m * self.n > LARGE_RESULT else _rough_size)(self.m, 64)
        k, n = _rough_size(self.k, 256), _rough_width(self.n, 256)
        a, b_entries, b, b_depths = (
            round_share(x, 8) for x in (self.a, self.b_entries, self.b, self.b_depths)
        )
        depths, a_vectors = max(a, round_share(self.depths, 3)), round_share(self.a_vectors, 3)
        return Problem(m, k, n, a, depths, b, b_entries, a_vectors, b_depths, *self[9:])

    @property
    def slab(self) -> int:
        return slab_depth(self.k)


def stands_in_for_blas(p: Problem, policy: Policy) -> bool:
    """Whether BLAS might take the operands as they are, and so no order of sums is expected."""
    return policy.may_choose_blas and p.a_plain and p.b_plain and not (p.a_cold or p.b_cold)


class Role(Enum):
    """What a kernel is taken for without a price, and so there is one kernel for each."""

    FEW_ROWS_BY_ROWS = auto()  # reads the live rows of a row-major B once, where they lie
    FEW_ROWS_BY_COLUMNS = auto()  # the same for the kept columns of a column-major B
    EXACT = auto()  # multiplies no zero, of either operand
    EXACT_AND_FUSED = auto()  # and rounds as FMA does, on any CPU


class Kernel(NamedTuple):
    name: str  # the method
    step: str  # as its C++ file registers it
    tiling: Callable[[Problem, Policy], Tiling]  # of C, into tasks
    charge: Callable[["Bill", Problem, Tiling], None]  # with what its own step does
    work: Callable[[Problem], float]  # the share of dense multiply-adds that it does
    a_format: Format = NOTHING
    b_format: Format = NOTHING
    # Whether it is a candidate for "auto", or for its method.
    suits: Callable[[Problem, Policy], bool] = lambda p, policy: True
    # Whether it might win on any CPU. Others are not priced, since planning takes time too.
    promises: Callable[[Problem], bool] = lambda p: True
    flips: bool = False  # it may run transposed, to skip single zeros of B, or for a narrow C
    # Whether it reads nothing of B at a depth that is dead in all of A.
    passes_dead_depths: Callable[[Problem, Tiling], bool] = lambda p, tiling: False
    splits_depths: bool = False  # each tile_depth is a task of its own
    role: Role | None = None
    # Of a slab, by the columns of B, if it packs no A.
    deepest: Callable[[int], int] = lambda n: UNPACKED_SLAB_DEPTH

    def slab_depth(self, k: int, n: int) -> int:
        return slab_depth(k, self.deepest(n) if self.a_format is NOTHING else SLAB_DEPTH)
