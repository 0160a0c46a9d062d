"""The steps of a short call on int4x2 weights."""

from collections.abc import Callable

from .._native.abi import SCALE_RUN
from .._native.program import Builder
from .._native.steps import Job, PlanesJob
from .._operands.formats import ceil_div, round_up


def parts_bytes(job: Job) -> int:
    """The room for the sums that its threads leave, and their units; 0 if they write C."""
    parts = ceil_div(job.k, job.tile_depth)
    return 0 if parts == 1 else job.m * (parts * round_up(job.n, SCALE_RUN) * 4 + 8)


def add_planes(
    builder: Builder, job: Job, threads: int, room: Callable[[int], int], *, waits: bool = True
) -> PlanesJob | None:
    """If it returns parameters, a "planes_total" step of those must follow."""
    step, nbytes = PlanesJob(job, fused=builder.library.fuses_products), parts_bytes(job)
    if nbytes:
        step.parts = room(nbytes)
        step.units = step.parts + nbytes - 8 * job.m
    builder.add("planes", step, threads, waits=waits)
    return step if nbytes else None
