"""The steps of a product whose threads share out the depths: gemv_parts or planes, and a total."""

from collections.abc import Callable
from ctypes import Structure
from typing import NamedTuple

from .._native import abi
from .._native.program import Builder
from .._native.steps import Job, Output, PlanesJob
from .._operands.formats import ceil_div, round_up
from .._plan.decoding import threads_for_total


class Total(NamedTuple):
    """The step that adds up the parts, and the room in which it finds them."""

    name: str
    parameters: Structure
    room: int
    nbytes: int


def add_parts(
    builder: Builder,
    name: str,
    job: Job,
    threads: int,
    room: Callable[[int], int],
    *,
    waits: bool = True,
) -> Total | None:
    """If it returns a total, that must follow. With one part, the step writes C itself."""
    parts, total = ceil_div(job.k, job.tile_depth), None
    step: Job | PlanesJob
    if name == "planes":
        step = PlanesJob(job, fused=builder.library.fuses_products)
        if parts > 1:
            nbytes = job.m * (parts * round_up(job.n, abi.SCALE_RUN) * 4 + 8)
            step.parts = room(nbytes)
            step.units = step.parts + nbytes - 8 * job.m
            total = Total("planes_total", step, step.parts, nbytes)
    else:
        step = Job.from_buffer_copy(job)
        if parts > 1:
            nbytes = parts * job.m * job.n * 4
            job.a = abi.Matrix(room(nbytes), job.n, 0, None, 0, 1, 1)
            step.c = Output(job.a, status=abi.STATUS_SLOT)
            total = Total("gemv_total", job, job.a.data, nbytes)
    builder.add(name, step, threads, waits=waits)
    return total


def add_total(builder: Builder, total: Total, threads: int, follows: Total | None = None) -> None:
    """It may run beside the total that it follows, if both are shared out."""
    if (own := threads_for_total(total.nbytes, threads)) == 1:
        return builder.add_small(total.name, total.parameters)
    beside = follows is not None and threads_for_total(follows.nbytes, threads) > 1
    builder.add(total.name, total.parameters, own, waits=not beside)
