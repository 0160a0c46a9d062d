"""What the planner knows about a product, and what it must know about a kernel."""

from collections.abc import Callable
from typing import NamedTuple

from .._operands.formats import NOTHING, Format, Tiling, ceil_div
from .._settings.policy import Policy

# Packed operands hold at most this many depths at a time, which bounds their size, the scratch of
# a task and the time it takes.
SLAB_DEPTH = 4096


# Up to this many rows of A share one pass over B, whatever their zeros.
FEW_ROWS = 8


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
    b_prepared: bool = False  # it keeps its packed forms
    b_bytes: float = 1  # of an entry, as a share of what the product computes in
    b_in_place: bool = False  # row-major, with no mask and all its columns

    @property
    def slab(self) -> int:
        return ceil_div(self.k, ceil_div(self.k, SLAB_DEPTH))


class Kernel(NamedTuple):
    name: str  # the method
    step: str  # as its C++ file registers it
    tiling: Callable[[Problem, Policy], Tiling]  # of C, into tasks
    price: Callable[[Problem, Policy, Tiling], float]  # nanoseconds of one core
    work: Callable[[Problem], float]  # the share of dense multiply-adds that it does
    a_format: Format = NOTHING
    b_format: Format = NOTHING
    # Whether it is a candidate for "auto", or for its method.
    suits: Callable[[Problem, Policy], bool] = lambda p, policy: True
