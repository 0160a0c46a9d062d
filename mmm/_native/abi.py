"""kernels/abi.h in ctypes, field for field. The meanings are written there."""

import ctypes
import re
import struct
from ctypes import Structure, c_double, c_int64, c_void_p
from enum import IntEnum, auto
from typing import Any

ABI_VERSION = 5
MAX_BANDS = 16
SLOT_SHIFT = 60
HEADER_BYTES = 4096
SCALE_RUN = 64
FULL, FLOAT16, BFLOAT16, INT8 = range(4)
DONE, FOUND_NAN, OVERFLOWED, PAUSED, UNKNOWN, FIRST_KEY = 0, 1, 2, 4, 8, 16
ACTIVATIONS = {"relu": 1, "gelu": 2, "gelu_tanh": 3, "silu": 4, "relu2": 5}


class Mask(IntEnum):
    NO_MASK = 0
    KEEP = auto()
    POSITIVE = auto()
    THRESHOLD = auto()
    TOP_OF_ROWS = auto()
    TOP_OF_COLUMNS = auto()


class Slot(IntEnum):
    """Each stands where a pointer does, for the address that a call binds to it."""

    FIXED = 0 << SLOT_SHIFT
    BUFFERS = 1 << SLOT_SHIFT
    A = 2 << SLOT_SHIFT
    B = 3 << SLOT_SHIFT
    C = 4 << SLOT_SHIFT
    BIAS = 5 << SLOT_SHIFT
    SCALES = 6 << SLOT_SHIFT


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Matrix(Structure):
    """With its two axes spelled out, since ctypes builds nested structs slowly."""

    _fields_ = (
        ("data", c_void_p),
        *_fields(c_int64, "rows_stride rows_first"),
        ("rows_select", c_void_p),
        *_fields(c_int64, "rows_keep_stride rows_block cols_stride cols_first"),
        ("cols_select", c_void_p),
        *_fields(c_int64, "cols_keep_stride cols_block mask"),
        ("keep", c_void_p),
        ("threshold", c_double),
        ("storage", c_int64),
        ("scales", c_void_p),
        ("pitch", c_int64),
    )


class Cutoff(Structure):
    _fields_ = _fields(c_int64, "bits last_tie")


class Packed(Structure):
    _fields_ = _fields(c_void_p, "values index counts")


class Job(Structure):
    _fields_ = (
        *_fields(c_int64, "pack_a pack_b step m k n tile_rows tile_depth tile_cols base"),
        *_fields(c_int64, "by_columns threads"),
        *_fields(Packed, "packed_a packed_b"),
        *_fields(Matrix, "a b c"),
        *_fields(c_int64, "transposed compact gated accumulate bypass_cache"),
        ("bias", c_void_p),
        *_fields(c_int64, "bias_storage activation top_k"),
        ("live_depths", c_void_p),
        ("status", c_int64),
    )


class StackAxis(Structure):
    _fields_ = (("size", c_int64), *_fields(c_int64 * 3, "data_strides keep_strides"))


class Stack(Structure):
    _fields_ = (("axes", ctypes.POINTER(StackAxis)), ("rank", c_int64))


class Sampling(Structure):
    _fields_ = (
        *_fields(c_int64, "m k n band_rows probes"),
        *_fields(Matrix, "a b"),
        ("stack", Stack),
    )


class Estimate(Structure):
    _fields_ = (
        *_fields(c_double, "a b b_vectors a_vectors"),
        ("bands", c_double * MAX_BANDS),
        *_fields(
            c_double, "rounded_a rounded_depths rounded_b_vectors rounded_b rounded_a_vectors"
        ),
        *_fields(c_int64, "base uneven key"),
    )


class Program(Structure):
    _fields_ = (
        ("jobs", ctypes.POINTER(Job)),
        ("count", c_int64),
        ("parallel", c_void_p),
        *_fields(c_int64, "team scratch_bytes buffers_offset key"),
        ("sampling", Sampling),
        ("stack", Stack),
        *_fields(c_int64, "stack_threads buffer_bytes"),
    )


class Call(Structure):
    _fields_ = _fields(c_void_p, "program workspace a b c bias scales")


# A Call's bytes, which ctypes passes as a pointer. Much faster to make than the Structure.
pack_call = struct.Struct(f"{len(Call._fields_)}Q").pack

# name: (result, arguments)
Functions = dict[str, tuple[Any, list[Any] | None]]
RUNTIME_FUNCTIONS: Functions = {
    "mmm_fact": (ctypes.c_char_p, [c_int64, ctypes.POINTER(c_int64)]),
    "mmm_cpu_supports": (c_int64, [ctypes.c_char_p]),
    "mmm_cpu_model": (c_int64, []),
    "mmm_pool_place": (None, [ctypes.c_char_p, c_int64]),
    "mmm_pool_run": (None, [c_void_p, c_void_p, ctypes.c_uint, ctypes.c_uint]),
}
KERNEL_FUNCTIONS: Functions = {
    "mmm_fact": RUNTIME_FUNCTIONS["mmm_fact"],
    **dict.fromkeys(("mmm_run", "mmm_resume"), (c_int64, None)),
    "mmm_scratch_bytes": (c_int64, [c_void_p]),
    "mmm_sample": (None, [ctypes.POINTER(Sampling), ctypes.POINTER(Estimate)]),
}


def expected_facts() -> dict[str, int]:
    """What a kernel library must say of its structs and enums, in the names of describe.h."""
    values = {name: x for name, x in globals().items() if name.isupper() and type(x) is int}
    values |= {name.upper(): number for name, number in {"identity": 0, **ACTIVATIONS}.items()}
    values |= Mask.__members__ | {slot.name: slot >> SLOT_SHIFT for slot in Slot}
    facts = {f"MMM_{name}": value for name, value in values.items()}
    for kind in (Matrix, Cutoff, Packed, Job, StackAxis, Stack, Sampling, Estimate, Program, Call):
        name = "mmm" + re.sub("(?=[A-Z])", "_", kind.__name__).lower()
        facts[name] = ctypes.sizeof(kind)
        facts |= {f"{name}_{field}": getattr(kind, field).offset for field, *_ in kind._fields_}
    return facts
