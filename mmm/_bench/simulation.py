"""Plays a program's measured tasks through a model of kernels/team.h, on cores that are not here.

The cores are alike, and share one memory of a stated bandwidth. No cache beyond a core's own is
modelled: a task reads all its inputs from memory, once. Tasks that want more than the bandwidth
between them all slow down alike. Nor are NUMA, hyperthreads or falling clocks modelled.
"""

import math
from collections.abc import Iterator
from ctypes import Structure
from typing import NamedTuple

import numpy as np

from .._native.memory import Array
from .._native.program import Program
from .._native.steps import Pages
from .._operands.formats import NOTHING, Tiling, ceil_div
from .._plan.kernels import KERNELS
from .._plan.passes import packed_bytes
from .._plan.problem import Problem

BYTES_PER_NANOSECOND = 200  # eight channels of DDR4-3200
LINE_NANOSECONDS = 100  # to move a cache line from one core to another
WAKE_NANOSECONDS = 50_000  # of a sleeping helper
GROUP_SEATS, INVITED = 8, 8  # as in kernels/workspace.h and kernels/runtime/pool.cpp


class Step(NamedTuple):
    nanoseconds: Array  # of each task, alone on the machine
    task_bytes: float  # that each moves to or from memory


Phase = list[Step]


def _traffic(name: str, parameters: Structure, whole: Problem, itemsize: int) -> float:
    """Of all of a step's tasks. Those that are not counted here move little."""
    if isinstance(parameters, Pages):
        return float(parameters.bytes)
    users = [x for x in KERNELS if name in (x.step, x.a_format.step, x.b_format.step)]
    if not users:
        return 0
    job, kernel = parameters, users[0]
    p, tiling = whole._replace(m=job.m, k=job.k, n=job.n), Tiling(0, 0, job.tile_cols)
    a, b = p.m * p.k * itemsize, p.k * p.n * p.b_bytes * itemsize
    packed_a, packed_b = (
        size if form is NOTHING else packed_bytes(form, p, itemsize, tiling)
        for size, form in ((a, kernel.a_format), (b, kernel.b_format))
    )
    if name != kernel.step:
        return float(a + packed_a if name == kernel.a_format.step else b + packed_b)
    across, down = ceil_div(p.n, job.tile_cols), ceil_div(p.m, job.tile_rows)
    return float(packed_a * across + packed_b * down + p.m * p.n * itemsize)


def phases_of(program: Program, nanoseconds: Array, p: Problem) -> list[Phase]:
    """`p` gives the densities and B's storage."""
    phases: list[Phase] = []
    natives = program.native.steps[: program.native.count]
    for (name, parameters), step in zip(program.steps, natives, strict=True):
        if tasks := step.end_task - step.first_task:
            if step.waits or not phases:
                phases.append([])
            traffic = _traffic(name, parameters, p, program.library.itemsize)
            phases[-1].append(Step(nanoseconds[step.first_task : step.end_task], traffic / tasks))
    return phases


def _claims(seat: int, shares: list[list[tuple[float, float]]]) -> Iterator[tuple[float, float]]:
    """A seat's own tasks, then its group's, then the other groups'."""
    groups = ceil_div(len(shares), GROUP_SEATS)
    for turn in range(groups):
        first = (seat // GROUP_SEATS + turn) % groups * GROUP_SEATS
        size = min(GROUP_SEATS, len(shares) - first)
        for other in (first + (seat % GROUP_SEATS + index) % size for index in range(size)):
            while shares[other]:
                nanoseconds, nbytes = shares[other].pop(0)
                yield nanoseconds + LINE_NANOSECONDS * (other != seat), nbytes


def _play_phase(phase: Phase, seats: int) -> float:
    shares: list[list[tuple[float, float]]] = [[] for _ in range(seats)]
    for times, nbytes in phase:
        for task, nanoseconds in enumerate(times.tolist()):
            shares[task * seats // len(times)].append((max(nanoseconds, 1), nbytes))
    claims = [_claims(seat, shares) for seat in range(seats)]
    left, rates, clock = np.zeros(seats), np.zeros(seats), 0.0
    # Those with a share of their own start on it before another can come for it.
    free = sorted(range(seats), key=lambda seat: not shares[seat])
    while True:
        for seat in free:
            left[seat], nbytes = next(claims[seat], (math.inf, 0))
            rates[seat] = nbytes / left[seat]
        if math.isinf(left.min()):
            return clock
        speeds = np.where(rates > 0, min(1, BYTES_PER_NANOSECOND / max(rates.sum(), 1)), 1)
        passed = float((left / speeds).min())
        left, clock = left - passed * speeds, clock + passed
        free = np.flatnonzero(left < 1e-3).tolist()


def play(phases: list[Phase], seats: int) -> float:
    """The nanoseconds of one call, whose helpers are all asleep at its start."""
    total = sum(_play_phase(phase, seats) for phase in phases)
    if seats == 1:
        return total
    # A group's threads take turns at its count, the groups at the call's, and then all read that.
    meeting = LINE_NANOSECONDS * (min(seats, GROUP_SEATS) + ceil_div(seats, GROUP_SEATS) + 1)
    return (
        total + meeting * len(phases) + WAKE_NANOSECONDS * math.ceil(math.log(seats, INVITED + 1))
    )


def bytes_moved(phases: list[Phase]) -> float:
    return sum(len(step.nanoseconds) * step.task_bytes for phase in phases for step in phase)
