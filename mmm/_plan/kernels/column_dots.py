"""Column dots: dots for a few rows, over the columns of B in their own storage."""

import math

from ..._native.abi import SCALE_RUN
from ..._operands.formats import Tiling, ceil_div, round_up
from ..._settings.policy import Policy
from .. import passes
from ..bill import Bill, outgrows
from ..problem import UNPACKED_SLAB_DEPTH, Kernel, Problem, Role, stands_in_for_blas
from ..tiling import cut

MOST_ROWS = 32  # the bits of a row set
WIDEST = 2048  # columns whose sums and lists stay in L2
ROWS_TOGETHER = 4  # that share a load of B


def _tiling(p: Problem, policy: Policy) -> Tiling:
    _, cols = cut(p, policy.threads, (p.m, WIDEST), (p.m, policy.library.band))
    return Tiling(p.m, p.k, cols)


def _count(bill: Bill, p: Problem, tiling: Tiling) -> None:
    library, across = bill.library, ceil_div(p.n, tiling.cols)
    step = SCALE_RUN if p.b_bytes < 1 else library.lanes
    columns, vectors = p.n * (1 - (1 - p.kept) ** p.m), round_up(p.k, step) / library.lanes
    rows = p.m * p.kept * p.n / columns  # of each
    entries = columns * (rows if rows <= 2 else round_up(math.ceil(rows), ROWS_TOGETHER))
    far = outgrows(p.m * p.k * library.itemsize, bill.policy.cpu.l1_bytes)
    bill.add(
        "column_dots",
        terms=entries * vectors,
        far_terms=entries * vectors * far,
        loads=columns * vectors,
        widened=columns * vectors * (p.b_bytes < 1),
        entries=entries,
        ends=columns * ceil_div(math.ceil(rows), ROWS_TOGETHER) * bool(p.k % SCALE_RUN),
        last_terms=entries * (p.k % SCALE_RUN) / library.lanes,
        columns=p.n,
        copied=across * p.m * vectors,
    )
    passes.read(bill, passes.side_a(p), times=across)
    bill.move("gemv_loads", columns * p.k * p.b_bytes * library.itemsize, cold=p.b_cold)
    passes.write(bill, p, tiling)


def _suits(p: Problem, policy: Policy) -> bool:
    fits = p.b_columns_in_place and p.m <= MOST_ROWS and p.k <= UNPACKED_SLAB_DEPTH
    return fits and (policy.any_order or stands_in_for_blas(p, policy))


VARIANTS = [
    Kernel(
        "dots",
        "column_dots",
        _tiling,
        _count,
        lambda p: p.kept,
        suits=_suits,
        flips=True,
        role=Role.FEW_ROWS_BY_COLUMNS,
    )
]
