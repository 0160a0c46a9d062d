"""Plays a program's measured tasks through a model of kernels/team.h, on cores that are not here.

The cores are alike, and share one memory of a stated bandwidth. A core's caches hold the inputs of
one task, and serve no other core. So a task reads its inputs from memory once, but for the packed
rows of A that the core's last task read too. Tasks that want more than the bandwidth between them
all slow down alike. The call is a repeated one, so it clears no new pages. NUMA, hyperthreads and
falling clocks are not modelled.
"""

import math
from collections.abc import Iterator
from ctypes import Structure
from typing import NamedTuple

import numpy as np

from .._native.memory import Array
from .._native.program import Program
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
    task_bytes: float  # that each moves to or from memory, on a core that holds none of them
    row_tasks: int = 1  # so many in a row read the same rows of A
    row_bytes: float = 0  # of those, packed


Phase = list[Step]


class Played(NamedTuple):
    nanoseconds: float
    bytes_moved: float


class _Task(NamedTuple):
    step: Step
    number: int  # within it

    def bytes_after(self, last: "_Task | None") -> float:
        step, row = self.step, self.number // self.step.row_tasks
        is_held = last is not None and last.step is step and last.number // step.row_tasks == row
        return step.task_bytes - is_held * step.row_bytes


def _step(name: str, parameters: Structure, times: Array, whole: Problem, itemsize: int) -> Step:
    """Those whose bytes are not counted here move few."""
    users = [x for x in KERNELS if name in (x.step, x.a_format.step, x.b_format.step)]
    if not users:
        return Step(times, 0)
    job, kernel = parameters, users[0]
    p, tiling = whole._replace(m=job.m, k=job.k, n=job.n), Tiling(0, 0, job.tile_cols)
    a, b = p.m * p.k * itemsize, p.k * p.n * p.b_bytes * itemsize
    packed_a, packed_b = (
        size if form is NOTHING else packed_bytes(form, p, itemsize, tiling)
        for size, form in ((a, kernel.a_format), (b, kernel.b_format))
    )
    if name != kernel.step:
        moved = a + packed_a if name == kernel.a_format.step else b + packed_b
        return Step(times, moved / len(times))
    across, down = ceil_div(p.n, job.tile_cols), ceil_div(p.m, job.tile_rows)
    each = (packed_a * across + packed_b * down + p.m * p.n * itemsize) / len(times)
    if kernel.a_format is NOTHING or job.by_columns:
        return Step(times, each)
    return Step(times, each, across, packed_a / down)


def phases_of(program: Program, nanoseconds: Array, p: Problem) -> list[Phase]:
    """`p` gives the densities and B's storage."""
    phases: list[Phase] = []
    natives = program.native.steps[: program.native.count]
    for (name, parameters), step in zip(program.steps, natives, strict=True):
        if step.end_task > step.first_task:
            if step.waits or not phases:
                phases.append([])
            times = nanoseconds[step.first_task : step.end_task]
            phases[-1].append(_step(name, parameters, times, p, program.library.itemsize))
    return phases


def _claims(seat: int, shares: list[list[_Task]]) -> Iterator[tuple[float, float]]:
    """The time and the bytes of a seat's own tasks, then its group's, then the other groups'."""
    groups, last = ceil_div(len(shares), GROUP_SEATS), None
    for turn in range(groups):
        first = (seat // GROUP_SEATS + turn) % groups * GROUP_SEATS
        size = min(GROUP_SEATS, len(shares) - first)
        for other in (first + (seat % GROUP_SEATS + index) % size for index in range(size)):
            while shares[other]:
                task = shares[other].pop(0)
                nanoseconds = max(float(task.step.nanoseconds[task.number]), 1)
                yield nanoseconds + LINE_NANOSECONDS * (other != seat), task.bytes_after(last)
                last = task


def _play_phase(phase: Phase, seats: int) -> Played:
    shares: list[list[_Task]] = [[] for _ in range(seats)]
    for step in phase:
        for number in range(tasks := len(step.nanoseconds)):
            shares[number * seats // tasks].append(_Task(step, number))
    claims = [_claims(seat, shares) for seat in range(seats)]
    left, rates, clock, moved = np.zeros(seats), np.zeros(seats), 0.0, 0.0
    # Those with a share of their own start on it before another can come for it.
    free = sorted(range(seats), key=lambda seat: not shares[seat])
    while True:
        for seat in free:
            left[seat], nbytes = next(claims[seat], (math.inf, 0))
            rates[seat], moved = nbytes / left[seat], moved + nbytes
        if math.isinf(left.min()):
            return Played(clock, moved)
        speeds = np.where(rates > 0, min(1, BYTES_PER_NANOSECOND / max(rates.sum(), 1)), 1)
        passed = float((left / speeds).min())
        left, clock = left - passed * speeds, clock + passed
        free = np.flatnonzero(left < 1e-3).tolist()


def play(phases: list[Phase], seats: int) -> Played:
    """One call, whose helpers are all asleep at its start."""
    total, moved = map(sum, zip(*(_play_phase(phase, seats) for phase in phases), strict=True))
    if seats == 1:
        return Played(total, moved)
    # A group's threads take turns at its count, the groups at the call's, and then all read that.
    meeting = LINE_NANOSECONDS * (min(seats, GROUP_SEATS) + ceil_div(seats, GROUP_SEATS) + 1)
    waking = WAKE_NANOSECONDS * math.ceil(math.log(seats, INVITED + 1))
    return Played(total + meeting * len(phases) + waking, moved)
