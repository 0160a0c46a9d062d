"""The model of many cores, on cases that can be worked out by hand."""

import numpy as np
import pytest
from helpers import kernel_runs, operands

import mmm
from mmm._bench import simulation
from mmm._bench.simulation import Step, play
from mmm._native.memory import address
from mmm._plan.problem import Problem

MS = 1e6


@pytest.mark.parametrize(
    ("phases", "seats", "expected"),
    [
        ([[Step(np.full(64, MS), 0)]], 1, 64),
        ([[Step(np.full(64, MS), 0)]], 32, 2),
        ([[Step(np.full(33, MS), 0)]], 32, 2),
        ([[Step(np.full(1, MS), 0)]] * 5, 32, 5),
        ([[Step(np.full(1, MS), 0)] * 5], 32, 1),
        ([[Step(np.repeat([9 * MS, MS], 32), 0)]], 32, 11),  # others come for the long ones at 2
        ([[Step(np.full(64, MS), 25e6)]], 4, 16),
        ([[Step(np.full(64, MS), 25e6)]], 64, 8),  # 1.6 GB at 200 GB/s
    ],
)
def test_known_cases(phases, seats, expected):
    assert play(phases, seats).nanoseconds / MS == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize(("seats", "fetches"), [(1, 4), (4, 4), (8, 8), (32, 32)])
def test_each_core_fetches_the_rows_that_its_tasks_share(seats, fetches):
    step = Step(np.full(32, MS), task_bytes=1100, row_tasks=8, row_bytes=1000)
    assert play([[step]], seats).bytes_moved == 32 * 100 + fetches * 1000


def test_a_real_program_notes_each_task_and_its_traffic_is_counted(monkeypatch, rng):
    (a, b), runs = operands(rng, 512, 512, 512, live=1), kernel_runs(monkeypatch)
    c = mmm.matmul(a, b, method="tiles", threads=1)
    program, addresses = runs[0]
    times = np.zeros(program.native.steps[2].end_task, np.int64)
    monkeypatch.setattr(program.native, "task_nanoseconds", address(times))
    program.run(*addresses[:2], address(c), *addresses[3:])
    assert times.min() > 0
    phases = simulation.phases_of(program, times, Problem(0, 0, 0))
    assert list(map(len, phases)) == [2, 1]
    assert play(phases[:1], 1).bytes_moved == pytest.approx(4 * a.nbytes)
    assert play(phases, 1).nanoseconds == pytest.approx(times.sum())
    (multiply,) = phases[1]
    assert multiply.row_bytes * len(multiply.nanoseconds) / multiply.row_tasks == a.nbytes
