"""The CPUs that a product may use, and keeping the pool's helpers on them."""

import contextlib
import ctypes
import os
import re
import time
from pathlib import Path
from typing import NamedTuple

from . import loader
from .cpu import count_cores

_BINDING_VARIABLES = ("OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY", "KMP_AFFINITY")
LOOK_SECONDS = 0.002  # for which a brief product trusts the last look at the affinity


class Cpus(NamedTuple):
    logical: int
    cores: int  # that those are hyperthreads of


_last: tuple[set[int], Cpus] = (set(), Cpus(0, 0))  # an affinity, and what it stands for
_trusted_until = 0.0


def _openmp_places() -> list[set[int]]:
    """Of every OpenMP runtime that is loaded."""
    places = []
    with contextlib.suppress(OSError, AttributeError):
        maps = Path("/proc/self/maps").read_bytes()
        for path in set(re.findall(rb" (/.*/lib[gi]?omp[^/]*\.so[^/]*?)$", maps, re.MULTILINE)):
            openmp = ctypes.CDLL(os.fsdecode(path), os.RTLD_NOLOAD)
            for place in range(openmp.omp_get_num_places()):
                cpus = (ctypes.c_int * openmp.omp_get_place_num_procs(place))()
                openmp.omp_get_place_proc_ids(place, cpus)
                places.append(set(cpus))
    return places


def usable_cpus(brief: bool = False) -> Cpus:
    """The caller's affinity; or, if OpenMP has bound the caller to one place, all of its places."""
    global _last, _trusted_until
    (seen, found), now = _last, time.monotonic()
    if brief and now < _trusted_until:  # asking takes microseconds, and more with more CPUs
        return found
    cpus = affinity = os.sched_getaffinity(0)
    _trusted_until = now + LOOK_SECONDS
    if affinity == seen:
        return found
    if len(affinity) != os.cpu_count() and any(map(os.environ.get, _BINDING_VARIABLES)):
        places = _openmp_places()
        cpus = affinity.union(*places) if affinity in places else affinity
    bits = sum(1 << cpu for cpu in cpus).to_bytes(max(cpus) // 8 + 1, "little")
    with contextlib.suppress(loader.BackendError):  # the first product reports it
        loader.runtime().mmm_pool_place(bits, len(bits))
    _last = affinity, (found := Cpus(len(cpus), count_cores(cpus)))
    return found
