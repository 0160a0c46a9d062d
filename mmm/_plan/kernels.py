"""The table of native kernels. A new one takes a row here, a tiling and a cost."""

from collections.abc import Callable
from typing import NamedTuple

from .. import _formats as formats
from .._formats import Format, Tiling
from .._native.abi import Step
from . import costs, tiling
from .problem import Machine, Problem


class Kernel(NamedTuple):
    name: str
    step: Step
    tiling: Callable[[Problem, Machine], Tiling]
    cost: Callable[[Problem, Machine, Tiling], float]
    a_format: Format = formats.NOTHING
    b_format: Format = formats.NOTHING


# fmt: off
KERNELS = {kernel.name: kernel for kernel in (
    Kernel("pattern", Step.PATTERN, tiling.pattern, costs.pattern,
           formats.BLOCKED_ROWS, formats.PATTERNS),
    Kernel("strips", Step.STRIPS, tiling.strips, costs.strips,
           formats.COLUMN_LISTS, formats.LIVE_VECTORS),
    Kernel("rows", Step.ROWS, tiling.rows, costs.rows, formats.ROW_LISTS, formats.PANELS),
    Kernel("tiles", Step.TILES, tiling.tiles, costs.tiles,
           formats.ROW_GROUPS, formats.LIVE_VECTORS),
    Kernel("stream", Step.STREAM, tiling.stream, costs.stream),
    Kernel("dots", Step.DOTS, tiling.dots, costs.dots),
)}
# fmt: on

# Variants that users cannot name.
EXACT = KERNELS["stream"]._replace(step=Step.STREAM_EXACT)
FUSED = KERNELS["stream"]._replace(step=Step.STREAM_FUSED)
UNORDERED_DOTS = KERNELS["dots"]._replace(step=Step.DOTS_UNORDERED, cost=costs.unordered_dots)

METHODS = ("auto", "dense", *KERNELS)
