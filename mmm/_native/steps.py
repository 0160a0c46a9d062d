"""The parameters of the native steps. Each mirrors the C++ struct of its name, where the meanings
are written, and the loader holds the two equal."""

from ctypes import Structure, c_double, c_int64, c_void_p

from .abi import MAX_PLANS, Matrix, fields


class Output(Structure):
    _fields_ = (
        ("matrix", Matrix),
        *fields(c_int64, "transposed gated accumulate bypass_cache"),
        ("bias", c_void_p),
        *fields(c_int64, "bias_storage activation"),
        ("status", c_void_p),
    )


class Packed(Structure):
    _fields_ = (*fields(c_void_p, "values index counts"), ("compact", c_int64))


class Job(Structure):
    """Of every kernel and packing pass."""

    _fields_ = (
        *fields(c_int64, "m k n tile_rows tile_depth tile_cols base by_columns reads_when_due"),
        *fields(c_int64, "block_cells a_in_place b_in_place threads"),
        *fields(Packed, "packed_a packed_b"),
        *fields(Matrix, "a b"),
        ("c", Output),
    )


class PlanesJob(Structure):
    _fields_ = (("job", Job), *fields(c_void_p, "parts units"), ("fused", c_int64))


class Batching(Structure):
    _fields_ = (
        *fields(c_int64, "picks repeats matrices"),
        ("index", c_void_p),
        *fields(c_int64, "index_is_real plans"),
        ("heights", c_int64 * MAX_PLANS),
        ("costs", c_double * MAX_PLANS),
        *fields(c_void_p, "table status"),
    )


class Gathered(Structure):
    _fields_ = (
        *fields(c_int64, "picks n"),
        *fields(Matrix, "a b"),
        ("c", Output),
        *fields(c_int64, "matrix_bytes scales_bytes bias_itemsize"),
        ("programs", c_void_p * MAX_PLANS),
        ("widths", c_int64 * MAX_PLANS),
        *fields(c_int64, "tasks scratch_bytes"),
        ("table", c_void_p),
    )


class Copy(Structure):
    _fields_ = (*fields(c_int64, "m n"), ("a", Matrix), ("c", Output))


class Pages(Structure):
    _fields_ = (("data", c_void_p), ("bytes", c_int64))


class BlasMatrix(Structure):
    _fields_ = (("data", c_void_p), *fields(c_int64, "row_stride col_stride"))


class Blas(Structure):
    _fields_ = (
        *fields(c_int64, "m k n threads"),
        *fields(BlasMatrix, "a b c"),
        *fields(c_void_p, "gemm gemv enter leave status"),
    )


class Cutoffs(Structure):
    _fields_ = (*fields(c_int64, "m k top_k"), ("a", Matrix))


class LiveDepths(Structure):
    _fields_ = (*fields(c_int64, "m k"), ("a", Matrix), ("live", c_void_p))


RANK = 4  # of an elementwise step


class Strided(Structure):
    _fields_ = (
        ("data", c_void_p),
        ("storage", c_int64),
        ("value", c_double),
        ("strides", c_int64 * RANK),
    )


class Elementwise(Structure):
    _fields_ = (("shape", c_int64 * RANK), *fields(Strided, "out a b c"), ("task_entries", c_int64))


class Reduce(Structure):
    _fields_ = (
        *fields(c_int64, "outer count inner"),
        *fields(c_void_p, "a out"),
        ("factor", c_double),
    )


class Top(Structure):
    _fields_ = (
        *fields(c_int64, "rows count top sorted first_of_equals"),
        *fields(c_void_p, "a values places"),
    )


class Picking(Structure):
    _fields_ = (
        *fields(c_int64, "rows count picks width wraps"),
        *fields(c_void_p, "places whole picked status"),
    )


class Past(Structure):
    _fields_ = (
        ("data", c_void_p),
        *fields(c_int64, "storage heads width"),
        *fields(c_void_p, "capacity_slot length_slot"),
    )


class Append(Structure):
    _fields_ = (("past", Past), ("tokens", c_int64), ("states", c_void_p))


class Term(Structure):
    _fields_ = (
        *fields(c_void_p, "data rows"),
        *fields(c_int64, "storage fills when"),
        ("value", c_double),
    )


class Attend(Structure):
    _fields_ = (
        *fields(Past, "keys values"),
        *fields(c_int64, "head_rows task_rows"),
        *fields(c_void_p, "queries out weights"),
        ("weights_storage", c_int64),
        *fields(c_void_p, "log_totals sinks"),
        *fields(c_double, "scale cap floor"),
        *fields(Term, "first second third"),
        *fields(c_void_p, "status partial"),
        ("parts", c_int64),
    )
