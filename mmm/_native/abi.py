"""kernels/abi.h in ctypes, field for field. The meanings are written there."""

import ctypes
from ctypes import Structure, c_double, c_int64, c_void_p
from enum import IntEnum, auto
from typing import Any

ABI_VERSION = 2
MAX_BANDS = 16


class Mask(IntEnum):
    NONE = 0
    KEEP = auto()
    POSITIVE = auto()
    THRESHOLD = auto()
    TOP_OF_ROWS = auto()
    TOP_OF_COLUMNS = auto()


class Step(IntEnum):
    SKIP = 0
    PACK_BLOCKED_ROWS = auto()
    PACK_COLUMN_LISTS = auto()
    PACK_ROW_LISTS = auto()
    PACK_ROW_GROUPS = auto()
    PACK_PATTERNS = auto()
    PACK_LIVE_VECTORS = auto()
    PACK_PANELS = auto()
    PATTERN = auto()
    STRIPS = auto()
    ROWS = auto()
    TILES = auto()
    STREAM = auto()
    STREAM_EXACT = auto()
    STREAM_FUSED = auto()
    DOTS = auto()
    DOTS_UNORDERED = auto()
    COPY = auto()
    FIND_LIVE_DEPTHS = auto()
    FIND_CUTOFFS = auto()


ACTIVATIONS = {"relu": 1, "gelu": 2, "gelu_tanh": 3}


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Matrix(Structure):
    """With its two axes spelled out, since ctypes builds nested structs slowly."""

    _fields_ = (
        ("data", c_void_p),
        *_fields(c_int64, "row_stride first_row"),
        ("row_select", c_void_p),
        *_fields(c_int64, "row_keep_stride row_block col_stride first_col"),
        ("col_select", c_void_p),
        *_fields(c_int64, "col_keep_stride col_block mask"),
        ("keep", c_void_p),
        ("threshold", c_double),
    )


class Packed(Structure):
    _fields_ = _fields(c_void_p, "values index counts")


class Job(Structure):
    _fields_ = (
        *_fields(c_int64, "pack_a pack_b step m k n tile_rows tile_depth tile_cols base"),
        *_fields(c_int64, "by_columns threads scratch_bytes"),
        ("parallel", c_void_p),
        ("team", c_int64),
        ("scratch", c_void_p),
        *_fields(Packed, "packed_a packed_b"),
        *_fields(Matrix, "a b c"),
        *_fields(c_int64, "accumulate bypass_cache"),
        ("bias", c_void_p),
        *_fields(c_int64, "activation top_k"),
        ("live_depths", c_void_p),
        *_fields(c_int64, "found_nan started"),
    )


class Estimate(Structure):
    _fields_ = (
        *_fields(c_double, "a depths b"),
        ("b_vectors", c_double * 3),
        ("bands", c_double * MAX_BANDS),
    )


# name: (result, arguments)
Functions = dict[str, tuple[Any, list[Any]]]
RUNTIME_FUNCTIONS: Functions = {
    "mmm_signature": (c_int64, []),
    "mmm_cpu_supports": (c_int64, [ctypes.c_char_p]),
    "mmm_cpu_model": (c_int64, []),
    "mmm_pool_place": (None, [ctypes.c_char_p, c_int64]),
    "mmm_pool_run": (None, [c_void_p, c_void_p, ctypes.c_uint, ctypes.c_uint]),
}
KERNEL_FUNCTIONS: Functions = {
    "mmm_signature": (c_int64, []),
    "mmm_run": (c_int64, [ctypes.POINTER(Job)]),
    "mmm_sample": (None, [*[ctypes.POINTER(Matrix)] * 2, *[c_int64] * 5, ctypes.POINTER(Estimate)]),
}


def signature(vector_bytes: int, item_bytes: int) -> int:
    struct_bytes = ctypes.sizeof(Job) + ctypes.sizeof(Estimate)
    return ABI_VERSION << 32 | struct_bytes << 16 | vector_bytes << 8 | item_bytes
