"""The gathered step: every kernel under it, and how it shares the work out."""

import numpy as np
import pytest
from helpers import NATIVE, assert_equal, integers

import mmm
from mmm._native.cpu import SKYLAKE_SERVER
from mmm._native.program import Program
from mmm._operands.gathered import Gathered
from mmm._operands.operand import Operand
from mmm._plan.gathered import Densities, make_plans
from mmm._run.gathered import multiply_gathered
from mmm._settings.policy import resolve


@pytest.mark.parametrize("method", NATIVE)
@pytest.mark.parametrize("order", "CF")
def test_any_kernel_can_be_aimed_at_a_batch(backend, dtype, method, order, rng, monkeypatch):
    monkeypatch.setattr("mmm._plan.gathered.PACKED_BYTES", 1 << 20)
    a, bias = integers(rng, (90, 4200), dtype, 0.2), integers(rng, (3, 150), dtype)
    b = integers(rng, (3, 4200, 150), dtype, 0.5, 16)
    b = b if order == "C" else np.ascontiguousarray(b.swapaxes(1, 2)).swapaxes(1, 2)
    index = rng.choice(3, 90, p=[0.02, 0.78, 0.2])
    gathered = Gathered(Operand(np.asarray(a, order=order)), b, None, index, False, bias)
    c = np.full((90, 150), np.nan, dtype)
    assert multiply_gathered(gathered, c, resolve(dtype.itemsize, method, threads=3))
    assert_equal(c, (a @ b)[index, np.arange(90)] + bias[index])


@pytest.mark.parametrize("k", [1, 6, 403])
@pytest.mark.parametrize(("model", "when_due"), [(SKYLAKE_SERVER, True), (25 << 8 | 1, False)])
def test_blocks_are_fetched_ahead_except_on_skylake(backend, dtype, rng, k, model, when_due):
    a, b = integers(rng, (70, k), dtype, 0.3), integers(rng, (2, k, 300), dtype)
    index, c = rng.integers(2, size=70), np.full((70, 300), np.nan, dtype)
    gathered = Gathered(Operand(a), b, None, index, False, None)
    own = resolve(dtype.itemsize, "rows")
    policy = own.replace(cpu=own.cpu._replace(model=model))
    plans = make_plans(gathered, Densities(), policy).by_height
    assert {plan.choice.tiling.reads_when_due for plan in plans} == {when_due}
    assert multiply_gathered(gathered, c, policy)
    assert_equal(c, (a @ b)[index, np.arange(70)])


@pytest.mark.parametrize("k", [5, 70000])
def test_picks_out_of_range_are_left_out_and_reported(backend, rng, k):
    a, b, c = integers(rng, (4, k)), integers(rng, (2, k, 3)), np.full((4, 3), 7, "f")
    gathered = Gathered(Operand(a), b, None, np.array([-1, 1, 2, 1 << 62]), True, b[:, 0].copy())
    assert not multiply_gathered(gathered, c, resolve(4))
    assert_equal(c, [[7] * 3, a[1] @ b[1] + b[1, 0], [7] * 3, [7] * 3])


def programs_run(monkeypatch):
    runs, original = [], Program.run
    monkeypatch.setattr(Program, "run", lambda own, *at: runs.append(own) or original(own, *at))
    return runs


def test_it_is_one_program_whatever_the_index(monkeypatch, rng):
    a, b, runs = integers(rng, (64, 30)), integers(rng, (40, 30, 20)), programs_run(monkeypatch)
    for index in (rng.integers(40, size=64), np.zeros(64, int)):
        mmm.gather_matmul(a, b, index)
    assert runs == [runs[0]] * 2
    assert [name for name, _ in runs[0].steps] == ["batches", "gathered"]


def test_tasks_get_like_shares_of_uneven_batches(monkeypatch, reference_machine):
    """Each task is run alone, and what it wrote is priced as the plans price it."""
    heights = [300, 1, 1, 1, 40, 1, 7]
    index, runs = np.repeat(range(7), heights), programs_run(monkeypatch)
    a, b = np.ones((len(index), 64), "f"), np.ones((7, 64, 8192), "f")
    mmm.gather_matmul(a, b, index, threads=4)
    (_, batching), (_, step) = runs[0].steps
    plans = batching.plans
    costs = np.interp(heights, batching.heights[:plans], batching.costs[:plans]) / heights / 8192
    assert step.tasks >= 4

    monkeypatch.undo()
    shares, native = [], runs[0].native
    monkeypatch.setattr(native, "threads", 1)
    monkeypatch.setattr(native, "busy_threads", 1)
    for tasks in range(1, step.tasks + 1):
        monkeypatch.setattr(native.steps[1], "end_task", 1 + tasks)
        c = mmm.gather_matmul(a, b, index, threads=4, out=np.zeros((len(a), 8192), "f"))
        shares.append(np.count_nonzero(c, axis=1) @ costs[index])
    shares = np.diff(shares, prepend=0)
    assert c.all()
    assert shares.max() < 1.5 * shares.mean() < 3 * shares.min()
