import json
import sys
import time

import numpy as np
import pytest
from helpers import run

import mmm
from mmm._bench import instructions, planner, rivals, timing
from mmm._bench.command import SUITES
from mmm._cli import main

pytestmark = pytest.mark.release
EXTRAS = {
    "dask": "distributed",
    "reading": "torch",
    **dict.fromkeys(
        ("t5", "generation", "bits", "thresholds", "experts", "mixture"), "transformers"
    ),
}
SIMULATED = ("cores", "token_cores")


def test_info_as_text_and_json():
    assert json.loads(run(sys.executable, "-m", "mmm", "info", "--json").stdout) == mmm.info()
    assert "generic  runs" in run(sys.executable, "-m", "mmm", "info").stdout


def test_bench_needs_numpy_alone():
    hide = "; ".join(
        f"sys.modules['{m}'] = None"
        for m in ("scipy", "torch", "tqdm", "threadpoolctl", "matplotlib")
    )
    code = f"import sys; {hide}; from mmm._cli import main; main(sys.argv[1:])"
    text = run(sys.executable, "-c", code, "bench", "quick", "kinds", "--size", 64).stdout
    assert f"back end {mmm.available_backends()[0]}" in text
    assert "absent rivals: torch dense, torch CSR, SciPy CSR" in text
    assert "x   error" in text


@pytest.mark.slow
@pytest.mark.parametrize(
    "suite", [name for name in SUITES if name not in ("instructions", "token", *SIMULATED)]
)
def test_each_suite_writes_figures_and_a_plot(tmp_path, suite):
    pytest.importorskip("matplotlib", reason="needs the bench extra")
    pytest.importorskip(EXTRAS.get(suite, "numpy"), reason="needs another extra")
    report = tmp_path / "report.json"
    small = ["--size=32", "--rounds=1", "--model=google-t5/t5-small"]
    main(["bench", suite, *small, f"--json={report}", f"--plots={tmp_path}"])
    found = json.loads(report.read_text())
    assert {"cpu", "versions", "threads", "backend"} <= found.keys()
    assert found["suites"][suite]
    for case in (x for x in found["suites"][suite] if "summary" not in x):
        # In one round, every speed-up is one baseline's time over the contender's own.
        results = case["results"].values()
        baselines = [r["speedup"] * r["seconds"] for r in results]
        assert baselines == pytest.approx([baselines[0]] * len(results))
        assert any(r["speedup"] == 1 for r in results)
        assert any("mmm" in name for name in case["results"])
    assert (tmp_path / f"{suite}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_parts_of_a_token_add_up(tmp_path):
    pytest.importorskip("matplotlib", reason="needs the bench extra")
    pytest.importorskip("transformers", reason="needs the torch extra")
    report, small = tmp_path / "report.json", ["--size=256", "--model=google-t5/t5-small"]
    main(["bench", "token", *small, f"--json={report}", f"--plots={tmp_path}"])
    (case,) = json.loads(report.read_text())["suites"]["token"]
    shares = [part["share"] for part in case["results"].values()]
    assert (len(shares), sum(shares)) == (3, pytest.approx(1))
    assert min(shares) > 0
    assert (tmp_path / "token.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize("suite", SIMULATED)
def test_simulated_figures_are_labelled_and_stand_beside_real_ones(tmp_path, capsys, suite):
    pytest.importorskip("matplotlib", reason="needs the bench extra")
    pytest.importorskip("transformers", reason="needs the torch extra")
    report, small = tmp_path / "report.json", ["--size=128", "--rounds=1", "--threads=2"]
    main(["bench", suite, *small, f"--json={report}", f"--plots={tmp_path}"])
    *cases, _ = json.loads(report.read_text())["suites"][suite]
    assert [case["case"]["threads"] for case in cases] == [1, 2, 4, 8, 16, 32, 64]
    names = [set(case["results"]) for case in cases]
    assert names == [{"mmm simulated", "mmm real"}] * 2 + [{"mmm simulated"}] * 5
    assert all(0 < x["results"]["mmm simulated"]["bandwidth_share"] <= 1 for x in cases)
    assert "simulated bandwidth, GB/s: 200" in capsys.readouterr().out


def test_the_sweep_counts_bad_choices(monkeypatch, capsys):
    def slowed(a, b, **options):
        def run():
            time.sleep(0 if options else 0.02)
            return mmm.matmul(a, b, **options)

        return timing.Contender(run)

    monkeypatch.setattr(planner, "ours", slowed)
    main(["bench", "planner", "--size=32", "--rounds=1"])
    assert (
        "products: 3\nover 20% behind the best: 3\nunder 0.85x numpy: 3" in capsys.readouterr().out
    )


def test_instructions_are_read_from_a_counter(monkeypatch, capsys):
    counter = instructions.open_counter() or instructions.open_counter((1, 1))  # or the task clock
    if counter is None:
        pytest.skip("this kernel does not allow perf_event_open")
    monkeypatch.setattr(instructions, "open_counter", lambda: counter)
    main(["bench", "instructions", "--size=64"])
    assert "counted by CPU" in capsys.readouterr().out


def test_a_wrong_product_stops_the_benchmark():
    x = np.ones((4, 4))
    contenders = rivals.field(x, x, ("numpy",)) | {"liar": timing.Contender(lambda: x)}
    with pytest.raises(timing.WrongProductError, match="liar"):
        timing.race(contenders, 1, 0, 0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nothing"], "choose from quick"),
        (["--backend=sse"], "avx2"),
        (["--threads=0"], "at least 1"),
        (["--size=0"], "--size"),
        ([f"--json={__file__}/report.json"], "--json"),
    ],
)
def test_bad_arguments_get_one_plain_line(arguments, message):
    with pytest.raises(SystemExit, match=message):
        main(["bench", *arguments])


@pytest.mark.parametrize("arguments", [["--threads=1"], []])
def test_rivals_get_the_thread_count_that_is_reported(monkeypatch, arguments):
    threadpoolctl, seen = pytest.importorskip("threadpoolctl"), set()

    def look(options):
        pools = [p for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"]
        seen.update(p["num_threads"] for p in pools if "scipy.libs" not in p["filepath"])
        if torch := rivals.optional("torch"):
            seen.add(torch.get_num_threads())
        yield from ()

    monkeypatch.setitem(SUITES, "kinds", look)
    monkeypatch.setenv("MMM_NUM_THREADS", "1")
    main(["bench", "kinds", *arguments])
    assert seen == {1}
