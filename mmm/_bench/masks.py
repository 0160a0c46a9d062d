"""Suites for masks on the operands and on the result."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._native.memory import Array
from .._operands.masks import BlockMask, Positive, Threshold, TopK
from .case import Options, Record
from .inputs import lanes, matrix, pair, random_keep
from .rivals import ours
from .timing import Contender


def masks(options: Options) -> Iterator[Record]:
    """Masks on both operands at 90% zeros, against operands that are already zeroed."""
    n, width = options.size, lanes()
    a, b = pair(n, 0.9, 0.9)
    negative = [np.where(x == 0, np.float32(-1), np.abs(x)) for x in (a, b)]
    small = [np.where(x == 0, np.float32(0.5), x + np.sign(x)) for x in (a, b)]
    full = [matrix((n, n), 0, seed=seed) for seed in (2, 3)]
    blocks = BlockMask(b[:, ::width] != 0, (1, width))
    cases: dict[str, tuple[list[Array], Any, Any]] = {
        "Positive": (negative, Positive(), Positive()),
        "Threshold": (small, Threshold(1), Threshold(1)),
        "BlockMask": (full, BlockMask(a[::4] != 0, (4, 1)), blocks),
        "array": (full, a != 0, b != 0),
        "TopK": (full, TopK(n // 10), blocks),
    }
    for name, ((x, y), a_mask, b_mask) in cases.items():
        zeroed = [v * (m(v) if callable(m) else m) for v, m in ((x, a_mask), (y, b_mask))]
        contenders = {
            "mmm, zeroed before": ours(*zeroed)._replace(baseline=True),
            "mmm": ours(x, y, a_mask=a_mask, b_mask=b_mask),
        }
        yield options.race(contenders, mask=name)


def outmask(options: Options) -> Iterator[Record]:
    """Dense operands, with 90% of the result off."""
    n = options.size
    a, b = pair(n, 0, 0)
    for name, block in {"columns": (n, 1), "blocks": (32, 32), "entries": (1, 1)}.items():
        keep = random_keep((n, n), 0.9, block, seed=2)
        mask = BlockMask(keep[:: block[0], :: block[1]], block)
        contenders = {
            "numpy": Contender(functools.partial(_masked_in_place, a, b, keep), baseline=True),
            "mmm": ours(a, b, out_mask=mask),
        }
        yield options.race(contenders, off=name)


def _masked_in_place(a: Array, b: Array, keep: Array) -> Array:
    c: Array = a @ b
    c *= keep
    return c
