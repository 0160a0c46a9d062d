import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import (
    NATIVE,
    assert_equal,
    integers,
    operands,
    real_operands,
    run_on_two_cpus,
    run_python,
    with_product,
)

import mmm
from mmm._native.program import Program
from mmm._plan import schedule


def test_python_threads_share_a_prepared(backend, rng):
    a, b = real_operands(rng, 200, 300, 260)
    jobs = [(a[i:], NATIVE[i % len(NATIVE)]) for i in range(24)]
    serial = [mmm.matmul(x, b, method=method, threads=1) for x, method in jobs]
    prepared = mmm.prepare(b)

    def multiply(job):
        return mmm.matmul(job[0], prepared, method=job[1], backend=backend, threads=4)

    with ThreadPoolExecutor(8) as pool:
        for result, expected in zip(pool.map(multiply, jobs), serial, strict=True):
            assert_equal(result, expected)


@pytest.fixture
def eager_threads(monkeypatch):
    """The planner takes a thread for next to no work. Lists the threads of each program."""
    monkeypatch.setattr(schedule, "NANOSECONDS_PER_THREAD", 1)
    monkeypatch.setattr(schedule, "_fastest", lambda ways, x: schedule.on_threads(*ways[0], x, 64))
    seen, run = [], Program.run
    monkeypatch.setattr(
        Program, "run", lambda x, *at: seen.append(x.native.busy_threads) or run(x, *at)
    )
    with mmm.config_context(
        threads=65, reproducible=True
    ):  # so that no other test gets these plans
        yield seen


@pytest.mark.parametrize("method", NATIVE)
def test_64_threads_for_three_callers_at_once(eager_threads, rng, method):
    a, b = operands(rng, 600, 130, 1100)
    with ThreadPoolExecutor(3) as pool:
        options = {"method": method, "threads": 65, "reproducible": True}
        for c in pool.map(lambda _: mmm.matmul(a, b, **options), range(6)):
            assert_equal(c, a @ b)
    assert max(eager_threads) >= 48


def test_64_threads_on_stacks_picks_and_planes(eager_threads, rng):
    a, b, index = integers(rng, (200, 9, 70)), integers(rng, (200, 70, 40)), rng.permutation(200)
    x, w = integers(rng, (2, 4096)), mmm.prepare(integers(rng, (4096, 1100)), storage="int4x2")
    eager_threads.clear()
    assert_equal(mmm.matmul(a, b), a @ b)
    assert_equal(mmm.gather_matmul(a[:, 0], b, index), np.einsum("ik,ikn->in", a[:, 0], b[index]))
    np.testing.assert_allclose(x @ w, x @ w.toarray(), atol=10)
    assert min(eager_threads[:3]) >= 64


@pytest.mark.release
def test_a_small_job_wakes_only_the_helpers_that_it_can_use():
    code = """
        import os, time
        from mmm._native.program import run_step
        from mmm._native.steps import Copy
        from mmm._operands.operand import NO_EPILOGUE, Operand
        from mmm._settings.policy import resolve
        def copy(threads):
            x, y = np.ones((2, 4096, 512), "f")
            step = Copy(*x.shape, Operand(x).native(), NO_EPILOGUE.output(Operand(y).native()))
            run_step(resolve(4).library, resolve(4).pool, "copy", step, threads)
        def switches():
            time.sleep(0.5)
            texts = {t: open(f"/proc/self/task/{t}/status").read() for t in helpers}
            return {t: text.partition("voluntary_ctxt_switches")[2] for t, text in texts.items()}
        others = set(os.listdir("/proc/self/task"))
        copy(64)
        helpers = set(os.listdir("/proc/self/task")) - others
        while (before := switches()) != switches():
            pass
        copy(3)
        print(len(helpers), sum(x != before[t] for t, x in switches().items()))
    """
    assert run_python(with_product(code), timeout=120) == "63 2"


@pytest.mark.racy
def test_the_gil_is_released(rng):
    a, b = operands(rng, 512, 512, 512, live=1)
    out, interval = np.full((512, 512), np.nan, "f"), sys.getswitchinterval()
    states = set()
    sys.setswitchinterval(1e-5)
    try:
        for _ in range(20):
            out[...] = np.nan
            worker = threading.Thread(
                target=mmm.matmul,
                args=(a, b),
                kwargs={"method": "pattern", "threads": 1, "out": out},
            )
            worker.start()
            while worker.is_alive():
                states.add((np.isnan(out[0, 0]), np.isnan(out[-1, -1])))
            if (False, True) in states:
                break
    finally:
        sys.setswitchinterval(interval)
    assert (False, True) in states  # Python saw the result half written


@pytest.mark.release
@pytest.mark.parametrize("during", [False, True])
def test_parent_and_child_go_on_after_a_fork(during):
    code = f"""
        import os, signal, threading
        check(threads=4)
        busy = {during}
        def keep_multiplying():
            while busy:
                check(threads=4)
        thread = threading.Thread(target=keep_multiplying)
        thread.start()
        statuses = set()
        for _ in range(20):
            if not (child := os.fork()):
                signal.alarm(60)
                check(threads=4)
                os._exit(len(os.listdir("/proc/self/task")) < 2)
            statuses.add(os.waitpid(child, 0)[1])
            check(threads=4)
        busy = False
        thread.join()
        print(statuses)
    """
    assert run_python(with_product(code)) == "{0}"


@pytest.mark.release
def test_threadpool_limits_hold_from_before_the_first_product():
    code = """
        import os, threadpoolctl
        def threads():
            return mmm.plan(a, b, method="dots").threads
        mmm.set_config(threads=3)
        with threadpoolctl.threadpool_limits(1):
            before = len(os.listdir("/proc/self/task"))
            check()
            print(len(os.listdir("/proc/self/task")) - before)
            with threadpoolctl.threadpool_limits(2):
                print(threads())
            print(threads())
        print(threads())
    """
    assert run_python(with_product(code)).split() == ["0", "2", "1", "3"]


@pytest.mark.release
def test_it_goes_on_when_threads_cannot_be_created():
    code = """
        import ctypes, os
        libc, attributes = ctypes.CDLL(None), ctypes.create_string_buffer(128)
        libc.pthread_attr_init(attributes)
        libc.pthread_attr_setstacksize(attributes, ctypes.c_size_t(1 << 60))
        assert libc.pthread_setattr_default_np(attributes) == 0
        before = len(os.listdir("/proc/self/task"))
        check(threads=8)
        print(len(os.listdir("/proc/self/task")) - before)
    """
    assert run_python(with_product(code)) == "0"


@pytest.mark.release
def test_idle_helpers_sleep():
    code = """
        import os, time
        before = set(os.listdir("/proc/self/task"))
        check(threads=3)
        def states():
            helpers = set(os.listdir("/proc/self/task")) - before
            return {open(f"/proc/self/task/{t}/stat").read().split()[2] for t in helpers}
        while states() != {"S"}:
            time.sleep(0.01)
        print("asleep")
    """
    assert run_python(with_product(code), timeout=60) == "asleep"


@pytest.mark.release
def test_helpers_that_never_get_a_core_are_not_waited_for():
    """The helpers share a core with a busy process and have the lowest priority there is."""
    core = max(os.sched_getaffinity(0))
    spin = f"import os; os.sched_setaffinity(0, [{core}])\nwhile True: pass"
    code = f"""
        import os
        before = set(os.listdir("/proc/self/task"))
        check(threads=4)
        for helper in map(int, set(os.listdir("/proc/self/task")) - before):
            os.sched_setaffinity(helper, [{core}])
            os.setpriority(os.PRIO_PROCESS, helper, 19)
        for _ in range(50):
            check(threads=4)
        print("done")
    """
    with subprocess.Popen([sys.executable, "-c", spin]) as busy:
        try:
            assert run_python(with_product(code), timeout=120) == "done"
        finally:
            busy.kill()


@pytest.mark.release
@pytest.mark.parametrize("method", ["dense", *NATIVE])
def test_ctrl_c_stops_a_long_product_and_its_workers(method):
    code = f"""
        import signal, time
        x, y = np.ones((8192, 4096), "f"), np.ones((4096, 8192), "f")
        out = np.zeros((8192, 8192), "f")
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        try:
            mmm.matmul(x, y, method="{method}", out=out, threads=2)
        except KeyboardInterrupt:
            done = np.count_nonzero(out)
            time.sleep(0.1)
            print(done < out.size, done == np.count_nonzero(out))
        check()
    """
    assert run_python(with_product(code), env={"OPENBLAS_NUM_THREADS": "2"}) == "True True"


def test_ctrl_c_stops_a_long_gathered_product():
    code = """
        import signal
        x, y = np.ones((8192, 4096), "f"), np.ones((2, 4096, 4096), "f")
        out = np.zeros((8192, 2, 4096), "f")
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        try:
            mmm.gather_matmul(x, y, np.ones((8192, 2), int), out=out, threads=2)
        except KeyboardInterrupt:
            print(np.count_nonzero(out) < out.size / 2)
        check()
    """
    assert run_python(with_product(code)) == "True"


def test_threads_share_a_stack_and_its_program():
    rng = np.random.default_rng(0)
    a, b = integers(rng, (40, 130)), integers(rng, (5, 130, 300))
    stack, indices = mmm.prepare(b), rng.integers(5, size=(12, 40))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda own: mmm.gather_matmul(a, stack, own, threads=3), indices))
    assert_equal(found, (a @ b)[indices, np.arange(40)])


@pytest.mark.release
def test_a_fork_waits_for_products_to_leave_blas():
    code = """
        import mmm, numpy as np
        a, done = np.ones((400, 400), "f"), threading.Event()
        def multiply(x):
            while not done.is_set():
                mmm.matmul(x, x)
        threads = [threading.Thread(target=multiply, args=[x]) for x in (a, a[:120, :120].copy())]
        [thread.start() for thread in threads]
        statuses = set()
        for _ in range(20):
            time.sleep(0.01)
            if not (child := os.fork()):
                signal.alarm(30)
                os._exit(int(mmm.matmul(a, a)[0, 0] != 400))
            statuses.add(os.waitpid(child, 0)[1])
        done.set()
        print(statuses)
    """
    assert run_on_two_cpus(code) == "{0}"


@pytest.mark.release
@pytest.mark.parametrize("shape", [(120, 120), (700, 700), (8, 120, 120)])
def test_one_thread_means_one_in_blas_and_its_count_is_restored(shape):
    code = f"""
        import mmm, numpy as np, threadpoolctl
        a = np.ones({shape}, "f")
        pools = lambda: dict((p["filepath"], p) for p in threadpoolctl.threadpool_info())
        before = pools()  # by path, since their order is a set's
        print(len(busy_threads(lambda: mmm.matmul(a, a.copy(), threads=1, method="dense"))))
        print(pools() == before)
    """
    assert run_on_two_cpus(code).split() == ["1", "True"]


@pytest.mark.release
@pytest.mark.parametrize("imports", ["torch, mmm", "mmm, torch"])
def test_openmp_binding_does_not_confine_mmm_to_one_cpu(imports):
    pytest.importorskip("torch", reason="needs the torch extra")
    code = f"""
        import {imports}, numpy as np
        a = np.ones((700, 700), "f")
        busy = busy_threads(lambda: mmm.matmul(a, a, method="tiles"))
        print(mmm.get_config()["threads"], len(set().union(*map(os.sched_getaffinity, busy))))
    """
    assert run_on_two_cpus(code, OMP_PROC_BIND="true") == "2 2"


@pytest.mark.release
def test_helpers_do_not_keep_the_affinity_of_their_creator():
    code = """
        import mmm, numpy as np
        a, cpus = np.ones((700, 700), "f"), os.sched_getaffinity(0)
        os.sched_setaffinity(0, [min(cpus)])
        mmm.matmul(a, a, method="tiles", threads=2)
        os.sched_setaffinity(0, cpus)
        busy = busy_threads(lambda: mmm.matmul(a, a, method="tiles"))
        print(all(os.sched_getaffinity(thread) == cpus for thread in busy))
    """
    assert run_on_two_cpus(code) == "True"


def test_threadpoolctl_sees_the_count_in_force_and_caps_the_keyword():
    threadpoolctl = pytest.importorskip("threadpoolctl")
    x = np.ones((512, 512), "f")

    def reported():
        return [
            p["num_threads"] for p in threadpoolctl.threadpool_info() if p["internal_api"] == "mmm"
        ]

    with mmm.config_context(threads=5):
        assert reported() == [5]
        with threadpoolctl.threadpool_limits(2, user_api="blas"):
            assert reported() == [2]
            assert mmm.plan(x, x, method="rows", threads=4).threads == 2
        assert mmm.plan(x, x, method="rows", threads=7).threads == 7
