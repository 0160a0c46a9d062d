"""`mmm tune`, and the files of prices that it writes."""

import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import run, run_python, with_product

import mmm
from mmm._cli import main
from mmm._native import blas
from mmm._settings import prices
from mmm._tune.store import store

pytestmark = pytest.mark.release
TUNE = (sys.executable, "-m", "mmm", "tune")
BACKEND = mmm.available_backends()[0]


@pytest.fixture
def path(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return prices.tuned_path()


def write(path, native=1.0, of_blas=1.0, identity=None):
    """The built-in prices, times these."""

    def times(table, factor):
        return {g: {n: factor * x for n, x in own.items()} for g, own in table.items()}

    known = prices.built_in_prices(BACKEND)
    own = {identity or blas.identity(): times(known.blas, of_blas)}
    store(path, {BACKEND: times(known.native, native)}, own)


def seen_by_a_new_process():
    code = """
        import json, warnings
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            check(method="auto"), check(backend="generic"), check()
            found = mmm.info()["prices"] | {"method": mmm.plan(a, b).method}
        x, y = rng.standard_normal((2, 200, 200), "f")
        found["bits"] = mmm.matmul(x * (x > 1), y, reproducible=True).tobytes()[::97].hex()
        print(json.dumps(found | {"warnings": [str(x.message) for x in caught]}))
    """
    return json.loads(run_python(with_product(code)))


def test_it_writes_one_small_file_that_the_next_process_uses(path):
    before = seen_by_a_new_process()
    assert not before["tuned"]
    assert not path.parent.exists()
    done = run(*TUNE, "--seconds=1")
    assert "100%" in done.stderr
    assert f"wrote {path}" in done.stdout
    assert list(path.parent.iterdir()) == [path]
    assert path.stat().st_size < 50_000
    assert prices.read(path)["backends"].keys() == set(mmm.available_backends())
    assert prices.read(path)["backends"][BACKEND] != prices.built_in()["backends"][BACKEND]
    after = seen_by_a_new_process()
    assert (after["tuned"], after["warnings"], after["bits"]) == (True, [], before["bits"])
    assert f"prices: tuned, from {path}" in run(sys.executable, "-m", "mmm", "info").stdout


def test_prices_change_the_choice_and_no_reproducible_bit(path):
    seen = []
    for factors in ((100, 0.01), (0.01, 100)):
        write(path, *factors)
        seen.append(seen_by_a_new_process())
    assert seen[0]["method"] == "dense" != seen[1]["method"]
    assert seen[0]["bits"] == seen[1]["bits"]


def with_price(value):
    def change(document):
        document["backends"][BACKEND]["gemm"]["terms"] = value
        return json.dumps(document)

    return change


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda document: json.dumps(document)[:-99], "damaged"),
        (lambda document: "", "damaged"),
        (lambda document: "[" * 100_000, "damaged"),
        (lambda document: "[1]", "damaged"),
        (lambda document: json.dumps(document | {"blas": 3}), "damaged"),
        (lambda document: json.dumps(document | {"backends": {BACKEND: {}}}), "damaged"),
        (lambda document: json.dumps(document | {"version": -1}), "another version"),
        (lambda document: json.dumps(document) + " " * (2 << 20), "not a file of prices"),
        *((with_price(x), "absurd") for x in (0, -1, 1e30, float("nan"), "1", None, True)),
    ],
)
def test_a_bad_file_is_told_apart(path, change, reason):
    write(path)
    path.write_text(change(prices.read(path)))
    with pytest.raises(prices.UnusableError, match=reason):
        prices.read(path)
    write(path)
    assert prices.read(path)["backends"].keys() == {BACKEND}


@pytest.mark.parametrize("spoil", [lambda x: x.write_bytes(b"\xff{"), os.mkfifo, os.mkdir])
def test_a_bad_file_gives_one_warning_and_the_built_in_prices(path, spoil):
    path.parent.mkdir()
    spoil(path)
    found = seen_by_a_new_process()
    (warning,) = found["warnings"]
    assert str(path) in warning
    assert "mmm tune" in warning
    assert not found["tuned"]


def test_prices_for_another_blas_are_kept_and_not_used(path):
    write(path, identity="another")
    found = seen_by_a_new_process()
    assert (found["tuned"], found["warnings"]) == (False, [])
    write(path)
    assert prices.read(path)["blas"].keys() == {"another", blas.identity()}


def test_each_kind_of_cpu_has_its_own_file(monkeypatch, path):
    cpu, paths = prices.this_cpu(), {path}
    for other in (cpu._replace(name="../A Chip/9"), cpu._replace(l2_bytes=3 << 10)):
        monkeypatch.setattr(prices, "this_cpu", lambda other=other: other)
        paths.add(prices.tuned_path())
    assert len(paths) == 3
    assert {x.parent for x in paths} == {path.parent}


def test_writers_at_once_lose_nothing_and_readers_see_whole_files(path):
    write(path)

    def turn(number):
        write(path, identity=f"BLAS {number}")
        return prices.read(path)

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(turn, range(12)))
    assert len(prices.read(path)["blas"]) == 13
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("home", ["/proc/none", f"{__file__}/below"])
def test_a_home_that_cannot_be_written_is_refused_before_measuring(monkeypatch, capsys, home):
    monkeypatch.setenv("XDG_CACHE_HOME", home)
    with pytest.raises(SystemExit, match=r"cannot write.*XDG_CACHE_HOME"):
        main(["tune"])
    assert capsys.readouterr() == ("", "")
    assert seen_by_a_new_process()["warnings"] == []


def test_ctrl_c_leaves_the_old_file(path):
    write(path)
    before, pipes = path.read_bytes(), {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    heeds = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    code = f"{heeds}; from mmm._cli import main; main(['tune'])"
    with subprocess.Popen([sys.executable, "-c", code], text=True, **pipes) as tuner:
        assert tuner.stdout.readline().startswith("tuning")
        tuner.send_signal(signal.SIGINT)
        assert "Traceback" not in tuner.stderr.read()
    assert tuner.returncode == 130
    assert [x.read_bytes() for x in path.parent.iterdir()] == [before]


@pytest.mark.parametrize("seconds", ["0", "nan", "inf"])
def test_a_time_that_cannot_be_met_is_refused(path, seconds):
    with pytest.raises(SystemExit, match="--seconds"):
        main(["tune", f"--seconds={seconds}"])
