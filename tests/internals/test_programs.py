"""Programs as such: their steps, slots, buffers, threads and pauses."""

import ctypes
import platform

import numpy as np
import pytest
from helpers import NATIVE, assert_equal, integers, operands, real_operands

import mmm
from mmm._native import abi, loader, program, steps
from mmm._native.memory import address
from mmm._native.program import Builder, Pool
from mmm._operands.operand import NO_EPILOGUE, Operand, Product
from mmm._run.product import multiply
from mmm._settings import policy as policies
from mmm._settings.policy import resolve

Parallel = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
Number = ctypes.CFUNCTYPE(ctypes.c_int)


@pytest.fixture
def pauses(monkeypatch):
    """Each program that is built from now on pauses after every task. Lists the pauses."""
    monkeypatch.setattr(program, "SLICE_NANOSECONDS", 0)
    library, seen = loader.Library(mmm.get_config()["backend"], 4), []  # which has no program yet
    monkeypatch.setattr(library, "resume", lambda x, go=library.resume: seen.append(1) or go(x))
    monkeypatch.setattr(loader, "load", lambda *_: library)
    policies._resolve.cache_clear()
    yield seen
    policies._resolve.cache_clear()


def transposing_chain(x, count, threads, pool=None):
    """Each step reads what all tasks of the one before it wrote. The last address is the result."""
    policy = resolve(x.itemsize)
    builder, source = Builder(policy.library, pool or policy.pool, count + 1), abi.slot(0)
    for step in range(count):
        target = abi.slot(step + 1) if step % 2 or step == count - 1 else builder.buffer(x.nbytes)
        output = NO_EPILOGUE.output(Operand(x).native(target))
        builder.add("copy", steps.Copy(*x.shape, Operand(x.T).native(source), output), threads)
        source = target
    return builder.finish()


def run_chain(chain, x):
    results = np.full((len(chain.steps), *x.shape), np.nan, x.dtype)
    assert chain.run(address(x), *map(address, results)) == abi.DONE
    return results[-1]


@pytest.mark.parametrize("threads", [1, 2, 5, 9, 64, 100])
def test_each_step_waits_for_the_last_and_binds_its_own_slots(backend, dtype, rng, threads):
    x = integers(rng, (300, 300), dtype)
    assert_equal(run_chain(transposing_chain(x, 41, threads), x), x.T)


@pytest.mark.parametrize("arrivals", [1, 3, 9])
def test_a_program_enters_its_threads_once_and_needs_none_of_them(rng, arrivals):
    """Here they come one after another, so a barrier would never open."""
    x, entries, numbers = integers(rng, (300, 300)), [], iter([3, 0, 7, 1, 2, 4, 5, 6, 8])

    @Parallel
    def one_by_one(work, argument, threads, flags):
        entries.append(threads)
        for _ in range(arrivals):
            ctypes.CFUNCTYPE(None, ctypes.c_void_p)(work)(argument)

    number = Number(lambda: next(numbers))
    chain = transposing_chain(x, 7, 4, Pool.of(one_by_one, number))
    chain.native.slice_nanoseconds = 1 << 60
    assert_equal(run_chain(chain, x), x.T)
    assert entries == [4]


def test_helpers_round_as_the_caller_does(rng):
    libm, upward = ctypes.CDLL("libm.so.6"), {"x86_64": 0x800, "aarch64": 0x400000}
    (a, b), modes = real_operands(rng, 300, 300, 300), []

    @Parallel
    def helper_alone(work, argument, threads, flags):
        callers = libm.fegetround()
        libm.fesetround(0)
        ctypes.CFUNCTYPE(None, ctypes.c_void_p)(work)(argument)
        modes.append(libm.fegetround())
        libm.fesetround(callers)

    pool = Pool.of(helper_alone, loader.runtime().mmm_pool_thread_number, 2)
    policy, helped = resolve(4, "rows", threads=2).replace(pool=pool), np.empty((300, 300), "f")
    libm.fesetround(upward[platform.machine()])
    try:
        alone = mmm.matmul(a, b, method="rows", threads=1)
        multiply(Product(Operand(a), Operand(b)), helped, policy)
    finally:
        libm.fesetround(0)
    assert set(modes) == {0}
    assert_equal(helped, alone)
    assert not np.array_equal(alone, mmm.matmul(a, b, method="rows"))


@pytest.mark.parametrize("threads", [1, 3, 20])
@pytest.mark.parametrize("method", NATIVE)
def test_a_product_goes_on_after_it_pauses(backend, pauses, rng, method, threads):
    a, b = operands(rng, 70, 17000, 70)
    assert_equal(mmm.matmul(a, b, method=method, threads=threads), a @ b)
    assert pauses


@pytest.mark.parametrize("threads", [1, 3, 20])
def test_a_long_stack_goes_on_after_it_pauses(backend, pauses, rng, threads):
    a, b = integers(rng, (30, 1, 9, 512)), integers(rng, (2, 512, 64))
    assert_equal(mmm.matmul(a, b, method="rows", threads=threads), a @ b)
    assert len(pauses) >= 60 // threads - 1


def test_buffers_start_on_cache_lines_and_freed_room_is_used_again():
    policy = resolve(4)
    builder = Builder(policy.library, policy.pool)
    first, second = builder.buffer(65), builder.buffer(1000)
    builder.free(second)
    assert (second - first, builder.buffer(1)) == (128, second)
    assert builder.finish().native.buffer_bytes == 128 + 1024


@pytest.mark.parametrize(
    "wrong",
    [
        {"a": abi.Matrix(mask=99)},
        {"a": abi.Matrix(storage=-1)},
        {"a": abi.Matrix(abi.slot(2))},
        {"c": steps.Output(activation=99)},
        {"c": steps.Output(bias_storage=99)},
    ],
)
def test_an_unknown_mask_storage_slot_or_activation_is_an_error(backend, wrong):
    policy = resolve(4)
    for parameters, is_known in (({"a": abi.Matrix(abi.slot(1))}, True), (wrong, False)):
        builder = Builder(policy.library, policy.pool, 2)
        builder.add("copy", steps.Copy(**parameters), 1)
        if is_known:
            assert builder.finish().run(0, 0) == abi.DONE
        else:
            with pytest.raises(mmm.BackendError, match="lacks"):
                builder.finish()


@pytest.mark.parametrize(("name", "parameters"), [("cubes", steps.Copy()), ("copy", steps.Job())])
def test_an_unknown_step_or_anothers_parameters_are_an_error(name, parameters):
    policy = resolve(4)
    with pytest.raises(mmm.BackendError, match=f"knows no '{name}'"):
        Builder(policy.library, policy.pool).add(name, parameters, 1)


def test_swapped_fields_and_renumbered_enums_are_refused(backend, monkeypatch):
    fields = [({"m": "k", "k": "m"}.get(name, name), kind) for name, kind in steps.Job._fields_]
    storages = mmm._native.storages
    for module, name, value, fact in (
        (steps, "Job", type("Job", (ctypes.Structure,), {"_fields_": fields}), "struct.Job.k"),
        (abi, "ACTIVATIONS", abi.ACTIVATIONS | {"relu": 2, "gelu": 1}, "MMM_GELU"),
        (storages, "NARROW", storages.NARROW | {storages.FLOAT16: 2}, "storage.float16"),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(module, name, value)
            with pytest.raises(mmm.BackendError, match=f"{fact} differs"):
                loader.Library(backend, 4)


@pytest.mark.parametrize("threads", [1, 5])
def test_small_steps_in_a_row_are_one_task_and_run_in_order(rng, threads):
    x, policy = integers(rng, (300, 300)), resolve(4)
    builder, source = Builder(policy.library, policy.pool, 2), abi.slot(0)
    for step in range(9):
        target = abi.slot(1) if step == 8 else builder.buffer(x.nbytes)
        output = NO_EPILOGUE.output(Operand(x).native(target))
        copy, source = steps.Copy(*x.shape, Operand(x.T).native(source), output), target
        builder.add("copy", copy, threads) if step in (0, 4) else builder.add_small("copy", copy)
    chain, result = builder.finish(), np.empty_like(x)
    tasks = [step.end_task - step.first_task for step in chain.native.steps[:9]]
    assert tasks == [tasks[0], 1, 0, 0, tasks[0], 1, 0, 0, 0]
    assert tasks[0] > 1
    assert chain.run(address(x), address(result)) == abi.DONE
    assert_equal(result, x.T)
