import asyncio
import os
import threading

import numpy as np
import pytest

import mmm
from mmm._native import cpu, placement
from mmm._settings import config, threads

BEST = mmm.available_backends()[0]


@pytest.fixture(autouse=True)
def fresh_settings(monkeypatch):
    monkeypatch.setattr(config, "_process", config.Layer({}))
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)


def test_defaults():
    count = min(len(os.sched_getaffinity(0)), np.ceil(threads.cgroup_cores()))
    assert mmm.get_config() == {"backend": BEST, "threads": count, "reproducible": False}


def test_each_source_beats_the_weaker_ones(monkeypatch):
    x = np.ones((512, 512), "f")

    def planned(**keyword):
        return mmm.plan(x, x, method="rows", **keyword).threads

    monkeypatch.setenv("MMM_NUM_THREADS", "3")
    assert planned() == 3
    mmm.set_config(threads=4)
    assert planned() == 4
    with mmm.config_context(threads=5), mmm.config_context(reproducible=True):
        assert (planned(), planned(threads=6)) == (5, 6)
    assert planned() == 4


def test_variables_are_read_as_people_type_them(monkeypatch):
    monkeypatch.setenv("MMM_BACKEND", " Generic ")
    monkeypatch.setenv("MMM_NUM_THREADS", " 7")
    monkeypatch.setenv("MMM_REPRODUCIBLE", "Yes")
    assert mmm.get_config() == {"backend": "generic", "threads": 7, "reproducible": True}
    monkeypatch.setenv("MMM_BACKEND", "")
    assert mmm.get_config()["backend"] == BEST
    assert config.setting("backend", "AVX-512") == config.setting("backend", "avx_512") == "avx512"


@pytest.mark.parametrize("variable", ["MMM_BACKEND", "MMM_NUM_THREADS", "MMM_REPRODUCIBLE"])
def test_a_bad_variable_is_named(monkeypatch, variable):
    monkeypatch.setenv(variable, "-3")
    for x in ([1.0], np.ones((2, 2))):
        with pytest.raises(ValueError, match=variable):
            mmm.matmul(x, x)
    assert variable in mmm.info()["config"]["error"]


def test_a_refused_set_config_changes_nothing():
    before = mmm.get_config()
    with pytest.raises(ValueError, match="threads"):
        mmm.set_config(backend="generic", threads=-1)
    assert mmm.get_config() == before


def test_auto_undoes_a_choice():
    before = mmm.get_config()
    mmm.set_config(backend="generic", threads=9)
    mmm.set_config(backend="auto", threads="auto")
    assert mmm.get_config() == before


def test_a_context_is_for_one_thread_or_task():
    seen = []
    with mmm.config_context(reproducible=True):
        other = threading.Thread(target=lambda: seen.append(mmm.get_config()["reproducible"]))
        other.start()
        other.join()
    assert seen == [False]

    async def task(count):
        with mmm.config_context(threads=count):
            await asyncio.sleep(0)
            return mmm.get_config()["threads"]

    async def both():
        return await asyncio.gather(task(5), task(6))

    assert asyncio.run(both()) == [5, 6]


@pytest.mark.parametrize(
    ("text", "expected"), [("1", 1), ("", 8), ("4,3,2", 4), ("x", 8), ("0", 8), ("99", 8)]
)
def test_threads_follow_openmps_variable(monkeypatch, text, expected):
    monkeypatch.setattr(threads, "usable_cpus", lambda: placement.Cpus(8, 8))
    monkeypatch.setattr(threads, "cgroup_cores", lambda: float("inf"))
    monkeypatch.setenv("OMP_NUM_THREADS", text)
    assert mmm.get_config()["threads"] == expected


@pytest.mark.parametrize(
    ("cpus", "variable", "expected"),
    [(range(16), "", 8), (range(6), "", 6), (range(16), "12", 12), ([0, 8], "", 2), ([30], "", 1)],
)
def test_the_default_is_a_thread_for_each_core(monkeypatch, tmp_path, cpus, variable, expected):
    for number in range(16):
        (folder := tmp_path / f"cpu{number}" / "topology").mkdir(parents=True)
        (folder / "thread_siblings_list").write_text(f"{number % 8},{number % 8 + 8}\n")
    monkeypatch.setattr(cpu, "CPU_FOLDER", tmp_path)
    monkeypatch.setattr(cpu, "_siblings", cpu._siblings.__wrapped__)
    found = placement.Cpus(len(cpus), cpu.count_cores(cpus))
    monkeypatch.setattr(threads, "usable_cpus", lambda: found)
    monkeypatch.setattr(threads, "cgroup_cores", lambda: float("inf"))
    monkeypatch.setenv("OMP_NUM_THREADS", variable)
    assert mmm.get_config()["threads"] == expected


def test_threads_follow_affinity():
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(before)})
    try:
        assert mmm.get_config()["threads"] == 1
    finally:
        os.sched_setaffinity(0, before)


V1 = {"cpu,cpuacct/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/", {"cpu.max": "max 100000\n"}, 8),
        ("0::/a/b", {"a/cpu.max": "200000 100000", "a/b/cpu.max": "max 100000"}, 2),
        ("0::/only/on/the/host", {"cpu.max": "10000 100000"}, 1),
        ("4:cpu,cpuacct:/docker/x\n3:memory:/", V1 | {"cpu,cpuacct/cpu.cfs_quota_us": "400000"}, 4),
        ("4:cpu,cpuacct:/", V1 | {"cpu,cpuacct/cpu.cfs_quota_us": "-1"}, 8),
        ("", {}, 8),
    ],
)
def test_threads_follow_the_cgroup_quota(monkeypatch, tmp_path, groups, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    cores = threads.cgroup_cores(tmp_path)
    monkeypatch.setattr(threads, "usable_cpus", lambda: placement.Cpus(8, 8))
    monkeypatch.setattr(threads, "cgroup_cores", lambda: cores)
    assert mmm.get_config()["threads"] == expected
