"""What py-cpuinfo and Linux say about this CPU."""

import functools
import platform
from pathlib import Path
from typing import Any, NamedTuple

CACHE_FOLDER = Path("/sys/devices/system/cpu/cpu0/cache")
_USUAL_CACHE_BYTES = {1: 32 << 10, 2: 512 << 10, 3: 8 << 20}


class Cpu(NamedTuple):
    name: str
    machine: str
    flags: frozenset[str]  # empty when py-cpuinfo could not tell
    splits_512_bits: bool  # Zen 4 runs a 512-bit operation as two halves
    l1_bytes: int
    l2_bytes: int
    l3_bytes: int


def _ask_cpuinfo() -> dict[str, Any]:
    try:
        from cpuinfo import cpuinfo

        # The public call starts a second interpreter and takes over a second.
        ask = getattr(cpuinfo, "_get_cpu_info_from_proc_cpuinfo", cpuinfo.get_cpu_info)
        return dict(ask() or {})
    except Exception:  # py-cpuinfo raises plain Exception; the native check can decide alone
        return {}


def cache_sizes(folder: Path) -> dict[int, int]:
    """Data cache bytes by level, as one core sees them. py-cpuinfo sums them over cores."""
    sizes = dict(_USUAL_CACHE_BYTES)
    for cache in folder.glob("index*"):
        try:
            level, kind, size = ((cache / name).read_text() for name in ("level", "type", "size"))
            kibibytes = int(size.strip().removesuffix("K"))
            if kind.strip() != "Instruction" and kibibytes > 0:
                sizes[int(level)] = kibibytes << 10
        except (OSError, ValueError):
            continue
    return sizes


@functools.cache
def this_cpu() -> Cpu:
    found = _ask_cpuinfo()
    caches = cache_sizes(CACHE_FOLDER)
    return Cpu(
        found.get("brand_raw") or "unknown",
        platform.machine(),
        frozenset(found.get("flags") or ()),
        (found.get("vendor_id_raw"), found.get("family")) == ("AuthenticAMD", 25),
        caches[1],
        caches[2],
        caches[3],
    )
