"""Picks and loads libraries. py-cpuinfo proposes, the runtime's CPUID check can veto, and only
then is a kernel library opened."""

import ctypes
import functools
import struct
import warnings
from collections.abc import Mapping
from pathlib import Path

from . import abi, steps
from .backends import BACKENDS
from .cpu import this_cpu
from .memory import CACHE_LINE
from .storages import storage_facts

FOLDER = Path(__file__).resolve().parent / "lib"
ITEM_SIZES = {"float32": 4, "float64": 8}
REBUILD = "reinstall mmm, or in a checkout run build_kernels.py"


class BackendError(RuntimeError):
    """A back end cannot run here."""


def _is_whole(path: Path) -> bool:
    """dlopen dies of SIGBUS on a truncated file. An ELF file ends with its section headers."""
    with path.open("rb") as file:
        header = file.read(64)
    if len(header) < 64 or not header.startswith(b"\x7fELF"):
        return False
    offset, entry_bytes, entries = struct.unpack_from("<Q10xHH", header, 40)
    return bool(path.stat().st_size >= offset + entry_bytes * entries)


def _read_facts(library: ctypes.CDLL) -> dict[str, str]:
    text = ctypes.create_string_buffer(library.mmm_describe(None, 0) + 1)
    library.mmm_describe(text, len(text))
    words = text.value.decode().split()
    return dict(zip(words[::2], words[1::2], strict=True))


def _first_difference(facts: dict[str, str], expected: Mapping[str, object]) -> str | None:
    ours = {name: str(value) for name, value in expected.items()}
    for name, value in facts.items():
        if name.startswith("step.") and f"struct.{value}" not in ours and hasattr(steps, value):
            own = abi.struct_facts(getattr(steps, value))
            ours |= {field: str(offset) for field, offset in own.items()}
    shared = {name for name in facts if name.startswith(("MMM_", "struct.", "storage."))}
    return min((n for n in shared | ours.keys() if facts.get(n) != ours.get(n)), default=None)


def _open(
    path: Path, functions: abi.Functions, expected: Mapping[str, object]
) -> tuple[ctypes.CDLL, dict[str, str]]:
    problem = "is damaged"
    try:
        if _is_whole(path):
            library = ctypes.CDLL(str(path))
            for name, (result, arguments) in functions.items():
                function = getattr(library, name)
                function.restype, function.argtypes = result, arguments
            facts = _read_facts(library)
            wrong = _first_difference(facts, expected)
            if not wrong:
                return library, facts
            problem = f"is from another version of mmm ({wrong} differs)"
    except FileNotFoundError:
        problem = "is missing"
    except AttributeError:
        problem = "is from another version of mmm"
    except OSError as error:
        problem = f"did not load ({error})"
    raise BackendError(f"{path} {problem}; {REBUILD}")


@functools.cache
def runtime() -> ctypes.CDLL:
    version = {"MMM_ABI_VERSION": abi.ABI_VERSION}
    return _open(FOLDER / "libmmm_runtime.so", abi.RUNTIME_FUNCTIONS, version)[0]


def library_path(backend: str, itemsize: int) -> Path:
    return FOLDER / f"libmmm_{backend}_f{8 * itemsize}.so"


class Library:
    """The kernels of one back end and dtype. kernels/tuning.h explains the sizes."""

    def __init__(self, backend: str, itemsize: int) -> None:
        self.backend, self.itemsize = backend, itemsize
        self.vector_bytes = BACKENDS[backend].vector_bytes
        self.lanes, self.line_cols = self.vector_bytes // itemsize, CACHE_LINE // itemsize
        sizes = {"vector_bytes": self.vector_bytes, "itemsize": itemsize}
        expected = {**abi.expected_facts(), **storage_facts(), **sizes}
        native, self.facts = _open(library_path(backend, itemsize), abi.KERNEL_FUNCTIONS, expected)
        self.run, self.resume = native.mmm_run, native.mmm_resume
        self.sample, self.prepare = native.mmm_sample, native.mmm_prepare
        self.fuses_products = bool(runtime().mmm_cpu_supports(BACKENDS[backend].extra.encode()))
        size = {name: int(value) for name, value in self.facts.items() if name.isidentifier()}
        self.band, self.block = size["band"], size["block"]
        self.list_rows, self.list_slack = size["list_rows"], size["list_slack"]
        self.list_panel_cols, self.group_rows = size["list_panel_cols"], size["group_rows"]
        self.bitmap_panel_cols = size["bitmap_panel_cols"]
        self.gemm_rows, self.gemm_cols = size["gemm_rows"], size["gemm_cols"]

    def has_step(self, name: str) -> bool:
        return f"step.{name}" in self.facts


@functools.cache
def _cpu_reason(backend: str) -> str | None:
    cpu, needs = this_cpu(), BACKENDS[backend]
    if cpu.machine not in needs.machines:
        return f"it needs {' or '.join(needs.machines)}, and this machine is {cpu.machine}"
    # Under an emulator py-cpuinfo describes the host, which has no say.
    flags = cpu.flags if cpu.model == runtime().mmm_cpu_model() else None
    lacking = [
        feature
        for feature in needs.features
        if (flags and feature not in flags) or not runtime().mmm_cpu_supports(feature.encode())
    ]
    return f"this CPU or its OS lacks {', '.join(lacking)}" if lacking else None


@functools.cache
def _libraries(backend: str) -> dict[int, Library]:
    reason = _cpu_reason(backend)
    if reason:
        raise BackendError(reason)
    return {itemsize: Library(backend, itemsize) for itemsize in ITEM_SIZES.values()}


def unavailable_reason(backend: str) -> str | None:
    """Why a back end cannot run here, or None if it can."""
    try:
        _libraries(backend)
    except BackendError as error:
        return str(error)
    return None


def available_backends() -> list[str]:
    """The names of the back ends that run here, best first."""
    return [name for name in BACKENDS if unavailable_reason(name) is None]


@functools.cache
def best_backend() -> str:
    runtime()
    broken: list[str] = []
    for name in BACKENDS:
        reason = unavailable_reason(name)
        if reason is None:
            for message in broken:
                warnings.warn(f"mmm is using {name}, not {message}", RuntimeWarning, stacklevel=2)
            return name
        if _cpu_reason(name) is None:
            broken.append(f"{name}: {reason}")
    raise BackendError(f"no back end can run here. {'. '.join(broken)}")


@functools.cache
def widest_vector_bytes() -> int:
    """Of this CPU, whichever back end is named: what numpy's BLAS will use."""
    return next(b.vector_bytes for name, b in BACKENDS.items() if _cpu_reason(name) is None)


@functools.cache
def load(backend: str, itemsize: int) -> Library:
    """A known back end's library, or the best one's for "auto"."""
    name = best_backend() if backend == "auto" else backend
    try:
        return _libraries(name)[itemsize]
    except BackendError as error:
        choices = ", ".join(["auto", *available_backends()])
        raise BackendError(
            f"backend {name!r} cannot run here: {error}. Choose from: {choices}"
        ) from None
