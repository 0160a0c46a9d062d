"""kernels/abi.h in ctypes, field for field. The meanings are written there."""

import ctypes
from collections.abc import Iterator
from ctypes import Structure, c_double, c_int64, c_void_p
from enum import IntEnum, auto
from typing import Any

ABI_VERSION = 12
MAX_BANDS = 16
MAX_PLANS = 10
SCALE_RUN = 64
FULL = 0
STATUS, BUFFERS, FIRST_ADDRESS, SLOT_SHIFT = 0, 1, 2, 48
DONE, FOUND_NAN, OVERFLOWED, PAUSED, UNKNOWN, FIRST_KEY = 0, 1, 2, 4, 8, 16
_CONSTANTS = {name: x for name, x in globals().items() if name.isupper() and type(x) is int}
ACTIVATIONS = {"relu": 1, "gelu": 2, "gelu_tanh": 3, "silu": 4, "relu2": 5}


class Mask(IntEnum):
    NO_MASK = 0
    KEEP = auto()
    POSITIVE = auto()
    THRESHOLD = auto()
    TOP_OF_ROWS = auto()
    TOP_OF_COLUMNS = auto()


def slot(index: int) -> int:
    """Stands where a pointer does, for this entry of a call's table of addresses."""
    return 1 << 63 | FIRST_ADDRESS + index << SLOT_SHIFT


STATUS_SLOT, BUFFERS_SLOT = slot(STATUS - FIRST_ADDRESS), slot(BUFFERS - FIRST_ADDRESS)


def fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Matrix(Structure):
    """With its two axes spelled out, since ctypes builds nested structs slowly."""

    _fields_ = (
        ("data", c_void_p),
        *fields(c_int64, "rows_stride rows_first"),
        ("rows_select", c_void_p),
        *fields(c_int64, "rows_keep_stride rows_block cols_stride cols_first"),
        ("cols_select", c_void_p),
        *fields(c_int64, "cols_keep_stride cols_block mask"),
        ("keep", c_void_p),
        ("threshold", c_double),
        ("storage", c_int64),
        ("scales", c_void_p),
        *fields(c_int64, "pitch height"),
    )


class Cutoff(Structure):
    _fields_ = fields(c_int64, "bits last_tie")


class StackAxis(Structure):
    _fields_ = (("size", c_int64), *fields(c_int64 * 3, "data_strides keep_strides"))


class Stack(Structure):
    _fields_ = (("axes", ctypes.POINTER(StackAxis)), ("rank", c_int64))


class Sampling(Structure):
    _fields_ = (
        *fields(c_int64, "m k n band_rows probes"),
        *fields(Matrix, "a b"),
        ("stack", Stack),
    )


class Estimate(Structure):
    _fields_ = (
        *fields(c_double, "a b b_vectors a_vectors"),
        ("bands", c_double * MAX_BANDS),
        *fields(c_double, "rounded_a rounded_depths rounded_b_vectors rounded_b rounded_a_vectors"),
        *fields(c_int64, "base uneven key"),
    )


class Step(Structure):
    _fields_ = (
        ("name", ctypes.c_char * 32),
        ("parameters", c_void_p),
        *fields(c_int64, "waits followers"),
        ("kind", c_void_p),
        *fields(c_int64, "first_task end_task"),
    )


class Pool(Structure):
    _fields_ = (*fields(c_void_p, "parallel thread_number"), ("team", c_int64))


class Program(Structure):
    _fields_ = (
        ("steps", ctypes.POINTER(Step)),
        *fields(c_int64, "count addresses buffer_bytes threads"),
        ("pool", Pool),
        ("slice_nanoseconds", c_int64),
        ("stack", Stack),
        ("key", c_int64),
        ("sampling", Sampling),
        ("task_nanoseconds", c_void_p),
        *fields(c_int64, "busy_threads scratch_bytes workspace_bytes"),
    )


class Call(Structure):
    _fields_ = fields(c_void_p, "program workspace")


class BlasCaller(Structure):
    _fields_ = fields(c_int64, "threads next thread")


# name: (result, arguments)
Functions = dict[str, tuple[Any, list[Any] | None]]
RUNTIME_FUNCTIONS: Functions = {
    "mmm_describe": (c_int64, [ctypes.c_char_p, c_int64]),
    "mmm_cpu_supports": (c_int64, [ctypes.c_char_p]),
    "mmm_cpu_model": (c_int64, []),
    "mmm_pool_place": (None, [ctypes.c_char_p, c_int64]),
    "mmm_pool_run": (None, [c_void_p, c_void_p, ctypes.c_uint, ctypes.c_uint]),
    "mmm_pool_thread_number": (ctypes.c_int, []),
    "mmm_blas_control": (None, [c_void_p, c_void_p]),
    **dict.fromkeys(("mmm_blas_enter", "mmm_blas_leave"), (None, None)),
    "mmm_blas_before_fork": (None, []),
    "mmm_blas_after_fork": (None, [c_int64]),
    "mmm_copy_spans": (None, [c_void_p, c_int64, c_void_p]),
    "mmm_spans_equal": (c_int64, [c_void_p, c_int64, c_void_p]),
}
KERNEL_FUNCTIONS: Functions = {
    "mmm_describe": RUNTIME_FUNCTIONS["mmm_describe"],
    **dict.fromkeys(("mmm_run", "mmm_resume"), (c_int64, None)),
    "mmm_prepare": (c_int64, [c_void_p]),
    "mmm_sample": (None, [ctypes.POINTER(Sampling), ctypes.POINTER(Estimate)]),
}


def _offsets(kind: Any, prefix: str, start: int = 0) -> Iterator[tuple[str, int]]:
    for name, own, *_ in kind._fields_:
        offset = start + getattr(kind, name).offset
        if issubclass(own, Structure):
            yield from _offsets(own, f"{prefix}{name}_", offset)
        else:
            yield prefix + name, offset


def struct_facts(kind: type[Structure]) -> dict[str, int]:
    name = f"struct.{kind.__name__}"
    return {name: ctypes.sizeof(kind), **dict(_offsets(kind, f"{name}."))}


def expected_facts() -> dict[str, int]:
    """What a kernel library must say of these structs and enums, in the names of describe.h."""
    values = {name.upper(): number for name, number in {"identity": 0, **ACTIVATIONS}.items()}
    facts = {f"MMM_{name}": int(x) for name, x in (_CONSTANTS | values | Mask.__members__).items()}
    for kind in (Cutoff, StackAxis, Estimate, Step, Program, Call):
        facts |= struct_facts(kind)
    return facts
