import itertools

import numpy as np
import pytest
from helpers import NATIVE, assert_equal, integers, operands

import mmm
from mmm._formats import ceil_div
from mmm._native import cpu, loader, memory
from mmm._native.abi import Step
from mmm._plan.choice import Rules, choose
from mmm._plan.problem import Problem, this_machine
from mmm._run import blas, native


@pytest.fixture
def ran(monkeypatch):
    """The kernels that have run, with their threads."""
    seen, run = set(), loader.Library.run

    def run_and_note(library, job):
        if Step(job.step).name.lower() in NATIVE:
            seen.add((Step(job.step).name.lower(), job.threads))
        run(library, job)

    monkeypatch.setattr(loader.Library, "run", run_and_note)
    for name, dense in (("multiply", blas.multiply), ("small_product", blas.small_product)):
        monkeypatch.setattr(blas, name, lambda *a, f=dense: seen.add(("dense", None)) or f(*a))
    return seen


@pytest.mark.parametrize("sizes", [(8, 8, 8), (2, 2000, 2000), (300, 500, 700)])
@pytest.mark.parametrize("live", [0.05, 0.4, 1.0])
def test_plan_says_what_matmul_does(backend, method, rng, ran, sizes, live):
    a, b = operands(rng, *sizes, live=live)
    plan = mmm.plan(a, b, method=method)
    mmm.matmul(a, b, method=method)
    assert ran == {(plan.method, None if plan.method == "dense" else plan.threads)}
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
    a, b = operands(rng, 256, 4096, 512, live=1)
    a[:, rng.random(4096) < 0.9] = 0
    plan = mmm.plan(a, b)
    assert "depths are dead" in str(plan)
    assert plan.work == pytest.approx(0.1, abs=0.02)
    assert_equal(mmm.matmul(a, b), a @ b)


def test_a_depth_that_the_sample_missed_is_kept(backend, rng):
    a, b = np.zeros((512, 2048), "f"), integers(rng, (2048, 512))
    assert not mmm.matmul(a, b).any()
    a[317, 1234] = 2
    assert_equal(mmm.matmul(a, b), a @ b)


def test_uneven_bands_get_different_kernels(rng, ran):
    a, b = operands(rng, 2000, 1024, 1024, live=0.03)
    a[512:1024], b = integers(rng, (512, 1024)), integers(rng, b.shape, live=0.4, block=16)
    assert "rows 512:1024: tiles" in str(mmm.plan(a, b))
    assert_equal(mmm.matmul(a, b), a @ b)
    assert len({name for name, _ in ran}) == 2


@pytest.mark.parametrize(
    "problem",
    [
        Problem(4096, 4096, 4096, a=0.2, b=0.2),
        Problem(2048, 2048, 2048, a=0.05),
        Problem(2048, 2048, 2048, b=0.1),
        Problem(8192, 4096, 64, a=0.2, b=0.2),
        Problem(16, 8192, 2048, a=0.12),
        Problem(1, 32768, 8192, a=0.12, depths=0.12),
    ],
)
def test_work_splits_for_64_cores(backend, problem):
    library = loader.load(backend, 4)
    choice = choose(problem, this_machine(library, 64), Rules("auto", reproducible=True))
    rows = native.lay_out(library, choice, *problem[:3], True).slab_rows
    tasks = ceil_div(rows, choice.tiling.rows) * ceil_div(problem.n, choice.tiling.cols)
    assert choice.threads >= 32
    assert tasks / (ceil_div(tasks, choice.threads) * choice.threads) >= 0.8


def test_a_small_product_wakes_few_threads(rng):
    assert mmm.plan(*operands(rng, 32, 32, 32), method="rows", threads=64).threads == 1


@pytest.mark.parametrize(
    ("l1", "l2"), [(16 << 10, 128 << 10), (48 << 10, 2 << 20), (1 << 17, 1 << 24)]
)
def test_tiles_follow_the_caches_and_stay_right(backend, dtype, monkeypatch, rng, l1, l2):
    a, b = operands(rng, 1030, 600, 520, dtype, live=0.1)
    machine = this_machine(loader.load(backend, dtype.itemsize), 1)
    other = machine._replace(l1_bytes=l1, l2_bytes=l2)
    pairs = [
        [choose(Problem(2048, 2048, 2048), m, Rules(n)) for m in (machine, other)] for n in NATIVE
    ]
    assert other == machine or any(first.tiling != second.tiling for first, second in pairs)
    monkeypatch.setattr("mmm._plan.route.this_machine", lambda *_: other)
    for method, y in itertools.product(NATIVE, (b, np.asfortranarray(b))):
        assert_equal(mmm.matmul(a, y, method=method), a @ b)


@pytest.mark.parametrize(
    ("name", "m", "n"), [("dots", 1024, 256), ("strips", 512, 128), ("tiles", 240, 512)]
)
def test_the_largest_tiles_stay_inside_their_scratch(backend, dtype, monkeypatch, rng, name, m, n):
    machine = this_machine(loader.load(backend, dtype.itemsize), 1)
    roomy = machine._replace(l1_bytes=1 << 17, l2_bytes=1 << 24)
    monkeypatch.setattr("mmm._plan.route.this_machine", lambda *_: roomy)
    ends, run = [], loader.Library.run

    def run_before_a_margin(library, job):
        scratch = memory.Buffer(2 * job.scratch_bytes)
        job.scratch = scratch.address
        run(library, job)
        ends.append(scratch.bytes[job.scratch_bytes :])

    monkeypatch.setattr(loader.Library, "run", run_before_a_margin)
    a, b = operands(rng, m, 512, n, dtype, live=1)
    assert_equal(mmm.matmul(a, b, method=name, threads=1), a @ b)
    assert [end.any() for end in ends] == [False]  # fresh pages are zeros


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


def test_blas_in_pieces_is_the_same_product(rng):
    a, b = operands(rng, 100, 30, 170)
    for pieces in (2, 7, 1000):
        c = np.full((100, 170), np.nan, "f")
        blas.multiply(a, b, c, 2, pieces * blas.PIECE_NANOSECONDS)
        assert_equal(c, a @ b)
