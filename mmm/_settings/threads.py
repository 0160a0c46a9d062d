"""How many threads this process should use: cores, affinity, cgroup quota, OpenMP's variable, and
threadpoolctl."""

import contextlib
import functools
import math
import os
from collections.abc import Callable
from pathlib import Path, PurePosixPath

from .._native import loader
from .._native.placement import usable_cpus
from .._version import __version__

# The default is a thread for each core, since hyperthreads share its arithmetic and its caches. But
# a virtual machine with two CPUs often calls them one core, whatever they run on.
FEWEST = 2

limit: int | None = None  # threadpoolctl's


def _quota_in(folder: Path) -> float:
    try:
        if (folder / "cpu.max").exists():
            quota, period = (folder / "cpu.max").read_text().split()
        else:
            quota, period = ((folder / f"cpu.cfs_{n}_us").read_text() for n in ("quota", "period"))
        return int(quota) / int(period) if int(quota) > 0 else math.inf
    except (OSError, ValueError, ZeroDivisionError):  # "max" is no quota
        return math.inf


@functools.cache
def cgroup_cores(root: Path = Path("/")) -> float:
    """The tightest CPU quota on this process's cgroup or any above it, in cores."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except (OSError, ValueError):
        lines = ["0::/", "1:cpu:/"]
    quotas = [math.inf]
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers and "cpu" not in controllers.split(","):
            continue
        # Inside a container the path may not exist, and the mount's root is the container's own.
        group = PurePosixPath(path.lstrip("/"))
        for mount in {controllers, "cpu"} if controllers else {""}:
            top = root / "sys/fs/cgroup" / mount
            quotas += [_quota_in(top / folder) for folder in (group, *group.parents)]
    return min(quotas)


def allowed(wanted: int | str) -> int:
    """The count for a setting, under threadpoolctl's limit."""
    if isinstance(wanted, str):
        cpus, outermost = usable_cpus(), os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
        asked = int(outermost) if outermost.strip().isdecimal() else 0
        wanted = math.ceil(min(asked or max(cpus.cores, FEWEST), cpus.logical, cgroup_cores()))
    return min(wanted, limit or wanted)


class _Count(int):
    """A count that threadpoolctl hands back when it restores, with the limit that was behind it."""

    limit: int | None


def register_with_threadpoolctl(threads_in_force: Callable[[], int]) -> None:
    """threadpoolctl sees only libraries that are loaded, so this loads the runtime, too."""
    try:
        from threadpoolctl import LibController, register
    except ImportError:
        return

    class Controller(LibController):  # type: ignore[misc]
        user_api = "blas"
        internal_api = "mmm"
        filename_prefixes = ("libmmm_runtime",)
        check_symbols = ("mmm_pool_run",)

        def get_num_threads(self) -> int:
            try:
                count = _Count(threads_in_force())
            except ValueError:  # a bad variable, which is for a product to report
                count = _Count(1)
            count.limit = limit
            return count

        def set_num_threads(self, num_threads: int) -> None:
            global limit
            limit = getattr(num_threads, "limit", max(1, int(num_threads)))

        def get_version(self) -> str:
            return __version__

    register(Controller)
    with contextlib.suppress(loader.BackendError):  # the first product reports it
        loader.runtime()
