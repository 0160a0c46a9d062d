import dataclasses
import itertools

import numpy as np
import pytest
from helpers import NATIVE, assert_equal, integers, kernel_runs, operands
from machines import scaled

import mmm
from mmm._native import blas as native_blas
from mmm._native import cpu
from mmm._operands.formats import ceil_div, round_up
from mmm._operands.operand import Operand, Product
from mmm._plan import route, schedule
from mmm._plan.kernels import KERNELS
from mmm._plan.problem import Problem
from mmm._plan.schedule import choose, dropping_depths_pays, on_threads, useful_threads, ways_to_do
from mmm._plan.slabs import cut_into_slabs
from mmm._run import blas
from mmm._run.product import multiply
from mmm._settings.policy import resolve

pytestmark = pytest.mark.usefixtures("reference_machine")


@pytest.fixture
def ran(monkeypatch):
    """A function that gives the methods that have run, with their threads."""
    runs, dense, call = kernel_runs(monkeypatch, "blas"), set(), native_blas.call
    monkeypatch.setattr(native_blas, "call", lambda *a: dense.add(("dense", None)) or call(*a))

    def methods(run):
        return {(name, run.program.threads) for name in run.methods} or {("dense", None)}

    return lambda: dense.union(*map(methods, runs))


@pytest.mark.parametrize("sizes", [(8, 8, 8), (2, 2000, 2000), (300, 500, 700)])
@pytest.mark.parametrize("live", [0.05, 0.4, 1.0])
def test_plan_says_what_matmul_does(backend, method, rng, ran, sizes, live):
    a, b = operands(rng, *sizes, live=live)
    plan = mmm.plan(a, b, method=method)
    mmm.matmul(a, b, method=method)
    assert ran() == {(plan.method, None if plan.method == "dense" else plan.threads)}
    assert plan.backend == backend
    assert plan.a_density == pytest.approx(np.mean(a != 0), abs=0.15 if len(a) < 9 else 0.02)


def test_plan_reports_densities_after_masks(backend, rng):
    a, b = operands(rng, 1024, 1024, 1024, live=0.2)
    plan = mmm.plan(a, b, a_mask=mmm.Positive(), method="strips")
    assert (plan.a_density, plan.b_density) == pytest.approx((0.1, 0.2), abs=0.02)
    assert plan.work == pytest.approx(0.02, abs=0.005)
    assert plan.speedup > 2
    assert "strips" in str(plan)


def test_plan_hints_at_zeros_that_are_not_in_blocks(rng):
    a, b = integers(rng, (256, 256), live=0.2), integers(rng, (256, 256), live=0.2)
    assert "not in blocks" in str(mmm.plan(a, b))
    assert "hint" not in str(mmm.plan(*operands(rng, 256, 256, 256)))


@pytest.mark.parametrize(
    ("m", "a_live", "b_live", "expected"),
    [
        (1024, 1, 1, "dense"),
        (1024, 0.1, 0.1, "strips"),
        (1024, 0.1, 1, "rows"),
        (1024, 1, 0.1, "tiles"),
        (1, 0.1, 1, "stream"),
    ],
)
def test_each_regime_gets_its_kernel(rng, m, a_live, b_live, expected):
    a, b = integers(rng, (m, 2048), live=a_live), integers(rng, (2048, 2048), live=b_live, block=16)
    assert mmm.plan(a, b).method == expected


def test_reproducible_never_uses_blas(backend, rng):
    for size in (2, 300):
        assert (
            mmm.plan(*operands(rng, size, size, size, live=1), reproducible=True).method in NATIVE
        )


def test_dead_depths_are_dropped(backend, rng):
    a, b = operands(rng, 512, 4096, 2048, live=1)
    a[:, rng.random(4096) < 0.9] = 0
    plan = mmm.plan(a, b)
    assert "depths are dead" in str(plan)
    assert plan.work == pytest.approx(0.1, abs=0.02)
    assert_equal(mmm.matmul(a, b), a @ b)


def test_a_depth_that_the_sample_missed_is_kept(backend, monkeypatch, rng):
    a, b = np.zeros((512, 2048), "f"), integers(rng, (2048, 512))
    scans, scan = [], route.find_live_depths
    monkeypatch.setattr(route, "dropping_depths_pays", lambda *_: True)
    monkeypatch.setattr(route, "find_live_depths", lambda *x: scans.append(scan(*x)) or scans[-1])
    assert not mmm.matmul(a, b).any()
    a[317, 1234] = 2
    assert_equal(mmm.matmul(a, b), a @ b)
    assert [list(depths) for depths in scans] == [[], [1234]]
    assert mmm.plan(a, b).a_density == 0


def test_uneven_bands_get_different_kernels(rng, ran):
    a, b = operands(rng, 2000, 1024, 1024, live=0.03)
    a[512:1024], b = integers(rng, (512, 1024)), integers(rng, b.shape, live=0.4, block=16)
    assert "rows 512:1024: tiles" in str(mmm.plan(a, b))
    assert_equal(mmm.matmul(a, b), a @ b)
    assert len({name for name, _ in ran()}) == 2


@pytest.mark.parametrize(
    "problem",
    [
        Problem(4096, 4096, 4096, a=0.2, b=0.2),
        Problem(2048, 2048, 2048, a=0.05),
        Problem(2048, 2048, 2048, b=0.1),
        Problem(8192, 4096, 64, a=0.2, b=0.2),
        Problem(65536, 4096, 64, a=0.1),
        Problem(16, 8192, 2048, a=0.12),
        Problem(1, 32768, 8192, a=0.12, depths=0.12),
    ],
)
def test_work_splits_for_64_cores(backend, problem):
    """Kernels that cut C into panels have too few tasks for a few rows; others must have enough."""
    policy, busy = resolve(4, threads=64, reproducible=True), {}
    for kernel, p in ways_to_do(problem, policy):
        choice = on_threads(kernel, p, policy, 64)
        rows = cut_into_slabs(policy.library, choice, *p[:3], True).rows
        tasks = ceil_div(rows, choice.tiling.rows) * ceil_div(p.n, choice.tiling.cols)
        busy[kernel.step, p.transposed] = tasks / round_up(tasks, 64)
    assert choose(problem, policy).threads >= 32
    assert (min if problem.m > 64 else max)(busy.values()) >= 0.8, busy


@pytest.mark.parametrize("threads", [2, 4, 8])
@pytest.mark.parametrize("step", ["gemm", "tiles", "list_rows_by_blocks", "bitmap_rows_by_blocks"])
def test_threads_share_no_row_of_c_unless_that_spares_them_a_large_b(backend, step, threads):
    policy = resolve(4, threads=threads)
    (kernel,) = (kernel for kernel in KERNELS if kernel.step == step)

    def tiles_down(p):
        return ceil_div(p.m, on_threads(kernel, p, policy, threads).tiling.rows)

    assert tiles_down(Problem(96 * threads, 4, 4000, a=0.3, b=0.3)) % threads == 0
    assert tiles_down(Problem(96, 4096, 4096, a=0.3, b=0.3)) == 1


def test_only_the_live_part_of_b_counts_against_rows_of_their_own(backend):
    policy = resolve(4, threads=2)
    (kernel,) = (kernel for kernel in KERNELS if kernel.step == "tiles")
    sparse, dense = (
        on_threads(kernel, Problem(192, 128, 4096, b=b), policy, 2) for b in (0.1, 0.8)
    )
    assert (sparse.tiling.rows, dense.tiling.rows) == (96, 192)


@pytest.mark.parametrize("step", ["tiles", "strips", "list_rows", "bitmap_rows"])
def test_a_small_packed_b_is_billed_for_each_thread_that_reads_it(backend, step):
    policy = resolve(4, threads=4)
    (kernel,) = (kernel for kernel in KERNELS if kernel.step == step)

    def handed(k, bands):
        p = Problem(96, k, k, a=0.3, b=0.3)
        tiling = kernel.tiling(p, policy)._replace(rows=96 // bands, by_columns=False)
        items = schedule.bill_for(kernel, p, policy, tiling).items
        return sum(counts.get("handed_bytes", 0) for _, _, counts in items)

    assert 1.2 * handed(256, 1) < handed(256, 2) < handed(256, 4)
    assert handed(256, 8) == pytest.approx(handed(256, 4))
    assert handed(4096, 4) < 1.1 * handed(4096, 1)


def test_a_job_too_short_to_repay_a_hosts_whole_team_stays_on_the_caller():
    own = resolve(4, threads=64)
    small, large = (own.replace(threads=x, pool=own.pool._replace(team=x)) for x in (4, 64))
    assert [useful_threads(20_000, x) for x in (small, large)] == [4, 1]
    assert useful_threads(1e6, large) == 64


@pytest.mark.parametrize("size", [1147, 1152, 1160, 1264, 1279, 1280])
def test_a_like_size_is_no_smaller_and_no_rounder(size):
    for rough in Problem(size, 3, size).roughly()[:3:2]:
        assert size <= rough <= 1280
        assert (rough % 16 == 0, rough == 1280) == (size % 16 == 0, size == 1280)


def test_like_sizes_share_one_comparison_of_kernels(monkeypatch):
    priced, price = [], schedule.on_threads
    monkeypatch.setattr(schedule, "on_threads", lambda *x: priced.append(1) or price(*x))
    for m in range(1100, 1200):
        choose(Problem(m, 301, 302, a=0.2), resolve(4))
    assert 100 <= len(priced) < 130


def test_a_kernel_that_wins_only_at_the_like_size_is_not_taken():
    p, policy = Problem(5486, 22, 8, a=0.04), resolve(4)
    factors = {"blas": 100, "blas_small": 0}
    table = {g: scaled(policy.prices.blas, factors.get(g, 0.01))[g] for g in policy.prices.blas}
    policy = policy.replace(prices=dataclasses.replace(policy.prices, blas=table))
    assert choose(p.roughly(), policy).kernel is not None
    assert choose(p, policy).kernel is None


@pytest.mark.parametrize("m", [8, 16, 100])
def test_a_transposed_result_is_written_in_runs_and_billed_by_them(backend, m):
    p = Problem(5000, 22, m, b_entries=0.04, a_by_rows=False, b_by_rows=False)
    p, policy = p._replace(a_columns_in_place=True, a_whole_columns=True), resolve(4, threads=2)
    ways = [way for way in ways_to_do(p, policy) if way[1].transposed]
    assert "gemv_by_rows" in {kernel.step for kernel, _ in ways}
    for kernel, own in ways:
        tiling = on_threads(kernel, own, policy, 2).tiling
        assert tiling.rows >= 8, kernel.step
        bill = schedule.bill_for(kernel, own, policy, tiling._replace(rows=4))
        runs = sum(x.get("columns", 0) for group, _, x in bill.items if group == "write")
        assert runs == p.m * m // 4, kernel.step


def test_picking_depths_out_of_columns_does_not_pay():
    p = Problem(1, 8192, 4096, a=0.1, depths=0.1, b_by_rows=False, b_columns_in_place=True)
    assert not dropping_depths_pays(p, resolve(4))


@pytest.mark.parametrize(
    ("p", "threads", "wins"),
    [
        (Problem(1, 1024, 1024), 2, False),
        (Problem(1024, 1024, 1), 2, False),
        (Problem(1, 1024, 1024, a=0.5), 2, True),
        (Problem(1024, 1024, 1, b=0.5, b_entries=0.5), 2, True),
        (Problem(1, 1024, 1024, b_cold=True), 2, True),
        (Problem(2, 1024, 1024), 2, True),
        (Problem(1, 1024, 1024), 3, True),
    ],
)
def test_a_slight_lead_over_blas_is_not_trusted_where_both_read_a_whole_matrix(p, threads, wins):
    policy, own = resolve(4, threads=2), p.flipped() if p.n == 1 else p
    lead = schedule.with_blas(p, policy).nanoseconds / 1.15
    native = choose(own, policy.replace(method="stream", use_blas=False))
    native = native._replace(threads=threads, nanoseconds=lead)
    assert (schedule._or_blas(native, p, policy) is native) == wins


@pytest.mark.parametrize(
    ("wider", "lead", "wins"), [(1, 1.02, False), (1, 1.15, True), (2, 1.15, False), (2, 1.3, True)]
)
def test_a_kernel_must_promise_more_beside_a_blas_with_wider_vectors(wider, lead, wins):
    policy, p = resolve(4), Problem(256, 256, 256, a=0.3)
    width = wider * policy.library.vector_bytes
    policy = policy.replace(prices=dataclasses.replace(policy.prices, blas_vector_bytes=width))
    native = choose(p, policy.replace(method="rows", use_blas=False))
    native = native._replace(nanoseconds=schedule.with_blas(p, policy).nanoseconds / lead)
    assert (schedule._or_blas(native, p, policy) is native) == wins


def test_a_small_product_wakes_few_threads(rng):
    assert mmm.plan(*operands(rng, 32, 32, 32), method="rows", threads=64).threads == 1


@pytest.mark.parametrize(
    ("l1", "l2"), [(16 << 10, 128 << 10), (48 << 10, 2 << 20), (1 << 17, 1 << 24)]
)
def test_tiles_follow_the_caches_and_stay_right(backend, dtype, rng, l1, l2):
    a, b = operands(rng, 1030, 600, 520, dtype, live=0.1)
    own = resolve(dtype.itemsize, threads=1)
    other, square = (
        own.replace(cpu=own.cpu._replace(l1_bytes=l1, l2_bytes=l2)),
        Problem(*[2048] * 3),
    )
    tilings = [[choose(square, p.replace(method=n)).tiling for n in NATIVE] for p in (own, other)]
    assert tilings[0] != tilings[1]
    expected = a @ b
    # A task that outgrew its scratch would stop the process.
    for method, x, y in itertools.product(NATIVE, *((v, np.asfortranarray(v)) for v in (a, b))):
        c = np.empty((len(a), b.shape[1]), dtype)
        multiply(Product(Operand(x), Operand(y)), c, other.replace(method=method))
        assert_equal(c, expected)


def test_cache_sizes_are_one_cores(tmp_path):
    caches = [
        ("1", "Data", "48K"),
        ("1", "Instruction", "64K"),
        ("2", "Unified", "2048K"),
        ("3", "", "?"),
    ]
    for index, texts in enumerate(caches):
        (tmp_path / f"index{index}").mkdir()
        for name, text in zip(("level", "type", "size"), texts, strict=True):
            (tmp_path / f"index{index}" / name).write_text(text + "\n")
    assert cpu.cache_sizes(tmp_path) == {1: 48 << 10, 2: 2 << 20, 3: 8 << 20}


def test_cache_sizes_are_those_of_the_smaller_kind_of_core_in_use(monkeypatch, tmp_path):
    for number, size in enumerate(("48K", "48K", "16K")):
        (folder := tmp_path / f"cpu{number}/cache/index0").mkdir(parents=True)
        for name, text in {"level": "1", "type": "Data", "size": size}.items():
            (folder / name).write_text(text)
    monkeypatch.setattr(cpu, "CPU_FOLDER", tmp_path)
    assert [cpu.smallest_caches(x)[1] >> 10 for x in ({0, 1}, {0, 1, 2}, {2})] == [48, 16, 16]


def test_blas_in_pieces_is_the_same_product(monkeypatch, rng):
    a, b = operands(rng, 100, 30, 170)
    for pieces in (2, 7, 1000):
        c = np.full((100, 170), np.nan, "f")
        monkeypatch.setattr(blas, "PIECE_BYTES", c.nbytes * 30 // pieces)
        blas.multiply(a, b, c, 1)
        assert_equal(c, a @ b)
