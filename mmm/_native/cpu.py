"""What py-cpuinfo and Linux say about this CPU."""

import builtins
import contextlib
import functools
import importlib.machinery
import importlib.util
import os
import platform
import threading
from collections.abc import Collection
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

CPUINFO_FILE = Path("/proc/cpuinfo")
CPU_FOLDER = Path("/sys/devices/system/cpu")
SKYLAKE_SERVER = 6 << 8 | 85  # the model of Cascade Lake and Cooper Lake too
_USUAL_CACHE_BYTES = {1: 32 << 10, 2: 512 << 10, 3: 8 << 20}

# py-cpuinfo imports modules, and a child forked meanwhile would wait for those imports for good.
_asking = threading.RLock()
os.register_at_fork(
    before=_asking.acquire, after_in_parent=_asking.release, after_in_child=_asking.release
)


class Cpu(NamedTuple):
    name: str
    machine: str
    flags: frozenset[str]  # empty when py-cpuinfo could not tell
    model: int  # family << 8 | model, of the CPU that has these flags
    l1_bytes: int
    l2_bytes: int
    l3_bytes: int

    @property
    def prefetches_stall_loads(self) -> bool:
        """Whether a loop that is bound by loads from L2 loses more by prefetching from memory than
        the prefetches save. Measured on a Skylake server; on Zen 3 they pay."""
        return self.model == SKYLAKE_SERVER


def _private_cpuinfo() -> Any:
    """A copy of py-cpuinfo that starts no process. A plain import runs `file` and `uname`, by way
    of `platform`, and patching that module would show in other threads."""
    quiet = SimpleNamespace(**vars(platform))
    quiet.architecture, quiet.uname = lambda: ("64bit", ""), lambda: ("",) * 6

    def quiet_import(name: str, *args: Any) -> Any:
        return quiet if name == "platform" else __import__(name, *args)

    package: Any = importlib.util.find_spec("cpuinfo")
    folders = package.submodule_search_locations
    spec: Any = importlib.machinery.PathFinder.find_spec("cpuinfo.cpuinfo", folders)
    module: Any = importlib.util.module_from_spec(spec)
    module.__builtins__ = vars(builtins) | {"__import__": quiet_import}
    spec.loader.exec_module(module)
    module.DataSource.cat_proc_cpuinfo = lambda: (0, CPUINFO_FILE.read_text(errors="replace"))
    return module


def _ask_cpuinfo() -> dict[str, Any]:
    try:
        # The public call starts a second interpreter and takes over a second.
        with _asking:
            return dict(_private_cpuinfo()._get_cpu_info_from_proc_cpuinfo())
    except Exception:  # py-cpuinfo raises plain Exception; the native check can decide alone
        return {}


def cache_sizes(folder: Path) -> dict[int, int]:
    """Data cache bytes by level, as one core sees them. py-cpuinfo sums them over cores."""
    sizes, caches = dict(_USUAL_CACHE_BYTES), []
    with contextlib.suppress(OSError):
        caches = list(folder.glob("index*"))
    for cache in caches:
        with contextlib.suppress(OSError, ValueError):
            level, kind, size = ((cache / name).read_text() for name in ("level", "type", "size"))
            kibibytes = int(size.strip().removesuffix("K"))
            if kind.strip() != "Instruction" and kibibytes > 0:
                sizes[int(level)] = kibibytes << 10
    return sizes


def smallest_caches(cpus: Collection[int]) -> dict[int, int]:
    """A chip with two kinds of core numbers one kind first."""
    ends = [cache_sizes(CPU_FOLDER / f"cpu{cpu}" / "cache") for cpu in {min(cpus), max(cpus)}]
    return {level: min(sizes[level] for sizes in ends) for level in _USUAL_CACHE_BYTES}


@functools.cache
def _siblings(cpu: int) -> str:
    """The same for all hyperthreads of one core."""
    try:
        return (CPU_FOLDER / f"cpu{cpu}" / "topology" / "thread_siblings_list").read_text()
    except (OSError, ValueError):
        return f"only {cpu}"


def count_cores(cpus: Collection[int]) -> int:
    return len(set(map(_siblings, cpus)))


@functools.cache
def this_cpu() -> Cpu:
    found = _ask_cpuinfo()
    caches = smallest_caches(os.sched_getaffinity(0))
    return Cpu(
        found.get("brand_raw") or "unknown",
        platform.machine(),
        frozenset(found.get("flags") or ()),
        found.get("family", 0) << 8 | found.get("model", 0),
        caches[1],
        caches[2],
        caches[3],
    )
