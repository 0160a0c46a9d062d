"""The planner's prices: those that `mmm tune` stored for this kind of CPU, or the built-in ones.

A file has a table for each back end and one for each BLAS that it was tuned with. A table gives, by
group and name, the nanoseconds of each count that mmm/_plan/ makes.
"""

import dataclasses
import functools
import json
import os
import re
import warnings
import zlib
from pathlib import Path
from typing import Any

from .._native import blas, loader
from .._native.cpu import this_cpu

Table = dict[str, dict[str, float]]
Document = dict[str, Any]

BUILT_IN = Path(__file__).with_name("prices.json")
MOST_BYTES = 1 << 20
FARTHEST = 1000  # times a built-in price, either way; one beyond that is absurd

# The built-in tables stand for other kernels too, by the size of the vectors that they multiply.
_BLAS_BY_BYTES = {64: "OpenBLAS SkylakeX", 32: "OpenBLAS Haswell", 16: "OpenBLAS Nehalem"}
_OPENBLAS_BYTES = {"skylakex": 64, "cooperlake": 64, "sapphirerapids": 64, "haswell": 32, "zen": 32}


@dataclasses.dataclass(frozen=True, eq=False)
class Prices:
    native: Table
    blas: Table
    blas_vector_bytes: int
    tuned: bool = False


class UnusableError(ValueError):
    """Says what is wrong with a file."""


@functools.cache
def built_in() -> Document:
    document: Document = json.loads(BUILT_IN.read_text())
    return document


def _blas_vector_bytes() -> int:
    core = blas.identity().partition(" ")[2].lower()
    is_x86 = core and this_cpu().machine == "x86_64"
    return _OPENBLAS_BYTES.get(core, 16) if is_x86 else loader.widest_vector_bytes()


def built_in_blas() -> str:
    """The name of the table that stands for numpy's."""
    return _BLAS_BY_BYTES[_blas_vector_bytes()]


def built_in_prices(backend: str) -> Prices:
    tables = built_in()["backends"][backend], built_in()["blas"][built_in_blas()]
    return Prices(*tables, _blas_vector_bytes())


def tuned_path() -> Path:
    """Its name tells CPUs apart by all that prices follow, which the number of cores is not."""
    cpu, home = this_cpu(), os.environ.get("XDG_CACHE_HOME", "")
    folder = Path(home if os.path.isabs(home) else os.path.expanduser("~/.cache"))
    model = loader.runtime().mmm_cpu_model() or zlib.crc32(" ".join(sorted(cpu.flags)).encode())
    name = "-".join(re.findall("[a-z0-9]+", cpu.name.lower()))[:80]
    kind = f"{cpu.machine}-{name}-{model:x}-{cpu.l1_bytes >> 10}k-{cpu.l2_bytes >> 10}k"
    return folder / "mmm" / f"{kind}.json"


def _check_table(table: Any, like: Table) -> None:
    if {group: set(own) for group, own in table.items()} != {g: set(x) for g, x in like.items()}:
        raise UnusableError("is damaged: it lacks some prices, or has unknown ones")
    for group, own in like.items():
        for name, usual in own.items():
            price = table[group][name]
            if type(price) not in (int, float) or not usual / FARTHEST <= price <= usual * FARTHEST:
                raise UnusableError(f"has an absurd price, for {group} {name}")


def read(path: Path) -> Document | None:
    """None if there is no such file."""
    if not os.path.exists(path):
        return None
    try:
        if not path.is_file() or path.stat().st_size > MOST_BYTES:
            raise UnusableError("is not a file of prices")
        document: Document = json.loads(path.read_bytes())
        if document["version"] != built_in()["version"]:
            raise UnusableError("is from another version of mmm")
        for backend, table in document["backends"].items():
            _check_table(table, built_in()["backends"][backend])
        for table in document["blas"].values():
            _check_table(table, built_in_prices("generic").blas)
    except OSError as error:
        raise UnusableError(f"cannot be read ({error.strerror})") from None
    except UnusableError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise UnusableError("is damaged") from None
    return document


@functools.cache
def _tuned() -> tuple[Path, Document | None, str | None]:
    """The file, what it holds, and what is wrong with it. A process reads it once."""
    path = tuned_path()
    try:
        return path, read(path), None
    except UnusableError as error:
        return path, None, f"{path} {error}"


_warned = False


@functools.cache
def prices_in_use(backend: str) -> Prices:
    global _warned
    _, document, problem = _tuned()
    if problem and not _warned:
        _warned = True
        message = f"{problem}, so mmm is using its built-in prices; run `mmm tune`, or delete it"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    if document and backend in document["backends"] and blas.identity() in document["blas"]:
        tables = document["backends"][backend], document["blas"][blas.identity()]
        return Prices(*tables, _blas_vector_bytes(), tuned=True)
    return built_in_prices(backend)


def describe(backend: str) -> dict[str, Any]:
    """For `mmm.info`."""
    (path, document, reason), tuned = _tuned(), prices_in_use(backend).tuned
    if not (tuned or reason):
        lacks = f"has none for {backend} with {blas.identity()}" if document else "does not exist"
        reason = f"{path} {lacks}"
    return {"tuned": tuned, "path": str(path), "blas": blas.identity(), "reason": reason}
