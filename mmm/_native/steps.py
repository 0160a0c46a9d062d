"""The parameters of the native steps. Each mirrors the C++ struct of its name, where the meanings
are written, and the loader holds the two equal."""

from ctypes import Structure, c_int64, c_void_p

from .abi import Matrix, fields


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
        *fields(c_int64, "m k n tile_rows tile_depth tile_cols base by_columns"),
        *fields(Packed, "packed_a packed_b"),
        *fields(Matrix, "a b"),
        ("c", Output),
    )


class Copy(Structure):
    _fields_ = (*fields(c_int64, "m n"), ("a", Matrix), ("c", Output))


class Cutoffs(Structure):
    _fields_ = (*fields(c_int64, "m k top_k"), ("a", Matrix))


class LiveDepths(Structure):
    _fields_ = (*fields(c_int64, "m k"), ("a", Matrix), ("live", c_void_p))
