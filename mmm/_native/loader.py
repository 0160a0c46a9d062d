"""Picks and loads libraries. py-cpuinfo proposes, the runtime's CPUID check can veto, and only
then is a kernel library opened."""

import ctypes
import functools
import struct
import warnings
from pathlib import Path

from . import abi
from .backends import BACKENDS
from .cpu import this_cpu

FOLDER = Path(__file__).resolve().parent / "lib"
ITEM_SIZES = {"float32": 4, "float64": 8}


class BackendError(RuntimeError):
    """A back end cannot run here."""

    __module__ = "mmm"


def _is_whole(path: Path) -> bool:
    """dlopen dies of SIGBUS on a truncated file. An ELF file ends with its section headers."""
    with path.open("rb") as file:
        header = file.read(64)
    if len(header) < 64 or not header.startswith(b"\x7fELF"):
        return False
    offset, entry_bytes, entries = struct.unpack_from("<Q10xHH", header, 40)
    return bool(path.stat().st_size >= offset + entry_bytes * entries)


def _open(path: Path, functions: abi.Functions, signature: int) -> ctypes.CDLL:
    try:
        if _is_whole(path):
            library = ctypes.CDLL(str(path))
            for name, (result, arguments) in functions.items():
                function = getattr(library, name)
                function.restype, function.argtypes = result, arguments
            if library.mmm_signature() == signature:
                return library
            problem = "is from another version of mmm"
        else:
            problem = "is damaged"
    except FileNotFoundError:
        problem = "is missing"
    except (OSError, AttributeError) as error:
        problem = f"did not load ({error})"
    raise BackendError(f"{path} {problem}; reinstall mmm, or in a checkout run build_kernels.py")


@functools.cache
def runtime() -> ctypes.CDLL:
    return _open(FOLDER / "libmmm_runtime.so", abi.RUNTIME_FUNCTIONS, abi.signature(0, 0))


def library_path(backend: str, itemsize: int) -> Path:
    return FOLDER / f"libmmm_{backend}_f{8 * itemsize}.so"


class Library:
    """The kernels of one back end and dtype."""

    def __init__(self, backend: str, itemsize: int) -> None:
        self.backend = backend
        self.itemsize = itemsize
        self.vector_bytes = BACKENDS[backend].vector_bytes
        self.lanes = self.vector_bytes // itemsize
        signature = abi.signature(self.vector_bytes, itemsize)
        native = _open(library_path(backend, itemsize), abi.KERNEL_FUNCTIONS, signature)
        self.sample = native.mmm_sample
        self._run = native.mmm_run
        self.pool = (ctypes.cast(runtime().mmm_pool_run, ctypes.c_void_p).value, 0)
        # These two mirror kernels/tuning.h.
        self.panel_cols = (4 if backend == "avx512" else 8) * self.lanes
        self.group_rows = 16 if backend == "avx512" or this_cpu().machine == "aarch64" else 12

    def run(self, job: abi.Job) -> None:
        """Run a job to its end. It pauses now and then, all threads idle, for signal handlers."""
        job.started = 0
        while not self._run(job):
            pass


@functools.cache
def _cpu_obstacle(backend: str) -> str | None:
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
    reason = _cpu_obstacle(backend)
    if reason:
        raise BackendError(reason)
    return {itemsize: Library(backend, itemsize) for itemsize in ITEM_SIZES.values()}


def obstacle(backend: str) -> str | None:
    """Why a back end cannot run here, or None if it can."""
    try:
        _libraries(backend)
    except BackendError as error:
        return str(error)
    return None


def available_backends() -> list[str]:
    """The names of the back ends that run here, best first."""
    return [name for name in BACKENDS if obstacle(name) is None]


@functools.cache
def best_backend() -> str:
    runtime()
    broken: list[str] = []
    for name in BACKENDS:
        reason = obstacle(name)
        if reason is None:
            for message in broken:
                warnings.warn(f"mmm is using {name}, not {message}", RuntimeWarning, stacklevel=2)
            return name
        if _cpu_obstacle(name) is None:
            broken.append(f"{name}: {reason}")
    raise BackendError(f"no back end can run here. {'. '.join(broken)}")


@functools.cache
def widest_vector_bytes() -> int:
    """Of this CPU, whichever back end is named: what numpy's BLAS will use."""
    return next(b.vector_bytes for name, b in BACKENDS.items() if _cpu_obstacle(name) is None)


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
