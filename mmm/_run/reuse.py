"""Keeps programs for the next product that is laid out alike.

A program checks natively that the operands are as dense as those it was planned for. The stores
hold no user array and take no lock: each dict operation is atomic, and a full one starts afresh.
"""

from collections.abc import Hashable
from typing import Any

from .._native.abi import FIRST_KEY, Mask, Slot
from .._native.memory import Array
from .._native.program import Program
from .._operands.operand import Product
from .._plan.sample import Sample
from .._settings.policy import Policy

MOST_LAYOUTS = 512  # a few for each kind of layer in a model
MOST_DENSITIES = 64  # the rounded samples that one layer meets

# Beside the native statuses.
USE_BLAS, UNPLANNED = -1, -2

shared_programs: dict[Hashable, Any] = {}  # a Prepared has its own


def remember(store: dict[Any, Any], key: Hashable, value: Any, most: int = MOST_LAYOUTS) -> None:
    if len(store) >= most:
        store.clear()
    store[key] = value


class Programs:
    """Those of one layout, by the key of the sample that each was planned for."""

    def __init__(self, last: Program | None = None) -> None:
        self.by_key: dict[int, Program] = {}
        self.last = last

    @property
    def always_blas(self) -> bool:
        return self.last is not None and not (self.last.threads or self.last.native.key)

    def add(self, program: Program, found: Sample | None) -> None:
        if found:
            native = program.native
            native.key, native.sampling = found.estimate.key, found.sampling
            native.sampling.a.data, native.sampling.b.data = Slot.A, Slot.B
            native.sampling.b.scales = Slot.SCALES
            remember(self.by_key, native.key, program, MOST_DENSITIES)
        self.last = program

    def run(self, a: int, b: int, c: int, bias: int = 0, scales: int = 0) -> int:
        program = self.last
        if program is None:
            return UNPLANNED
        status = program.run(a, b, c, bias, scales)
        if status >= FIRST_KEY:
            program = self.by_key.get(status)
            if program is None or (status := program.run(a, b, c, bias, scales)) >= FIRST_KEY:
                return UNPLANNED
            self.last = program
        return status if program.threads else USE_BLAS


def programs_for(
    product: Product, c: Array, policy: Policy, stack: Hashable = None
) -> Programs | None:
    """None if a program would have to point to a mask or a selection."""
    a, b, out_mask, (bias, activation) = product
    key: list[Hashable] = [
        policy,
        c.strides,
        c.dtype,
        None if bias is None else bias.dtype,
        activation,
        product.is_gram,
        stack,
    ]
    for x in (a, b):
        if (
            out_mask
            or not x.whole
            or (x.mask and x.mask.kind not in (Mask.POSITIVE, Mask.THRESHOLD))
        ):
            return None
        key += x.array.shape, x.array.strides, x.array.dtype, x.mask and (x.mask.kind, x.mask.value)
    key.append(b.scales and b.scales.pitch)
    store = b.kept.programs if b.kept else shared_programs
    programs: Programs | None = store.get(tuple(key))
    if programs is None:
        remember(store, tuple(key), programs := Programs())
    return programs
