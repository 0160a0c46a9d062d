"""Finds the programs of an earlier product that was laid out alike.

A program checks natively that the operands are as dense as those it was planned for.
"""

from collections.abc import Hashable

from .._native.abi import FIRST_KEY
from .._native.cache import ProgramCache
from .._native.memory import Array
from .._native.program import Program
from .._operands.operand import Product, Slot
from .._plan.sample import Sample
from .._settings.policy import Policy

MOST_DENSITIES = 64  # the rounded samples that one layer meets

# Beside the native statuses. With the first, the caller has to call BLAS itself.
USE_BLAS, UNPLANNED = -1, -2


class Programs:
    """Those of one layout, by the key of the sample that each was planned for."""

    def __init__(self, last: Program | None = None) -> None:
        self.by_key = ProgramCache(MOST_DENSITIES)
        self.last = last

    @property
    def always_numpy(self) -> bool:
        return self.last is not None and not (self.last.steps or self.last.native.key)

    @property
    def ended_in_blas(self) -> bool:
        return self.last is not None and all(name == "blas" for name, _ in self.last.steps)

    def add(self, program: Program, found: Sample | None) -> None:
        if found:
            native = program.native
            native.key, native.sampling = found.estimate.key, found.sampling
            native.sampling.a.data, native.sampling.b.data = Slot.A, Slot.B
            native.sampling.b.scales = Slot.SCALES
            self.by_key.keep(native.key, program)
        self.last = program

    def run(self, a: int, b: int, c: int, bias: int, scales: int) -> int:
        program = self.last
        if program is None:
            return UNPLANNED
        status = program.run(a, b, c, bias, scales)
        if status >= FIRST_KEY:
            program = self.by_key.get(status)
            if program is None or (status := program.run(a, b, c, bias, scales)) >= FIRST_KEY:
                return UNPLANNED
            self.last = program
        return status if program.steps else USE_BLAS


def programs_for(product: Product, c: Array, policy: Policy, kind: Hashable = None) -> Programs:
    """`kind` tells apart programs that do more than this one product."""
    key, cache = product.key(c, policy, kind), product.b.programs
    programs: Programs = cache.get(key) or cache.keep(key, Programs())
    return programs
