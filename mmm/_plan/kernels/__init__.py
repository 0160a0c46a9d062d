"""The table of native kernels. Each has a file here, and one in kernels/multiply/."""

from . import column_dots, dots, gemm, gemv, gemv_by_rows, pattern, rows, stream, strips, tiles

_FILES = pattern, strips, rows, tiles, stream, gemv, gemv_by_rows, dots, column_dots, gemm
KERNELS = [k for file in _FILES for k in file.VARIANTS]
METHODS = ("auto", "dense", *dict.fromkeys(kernel.name for kernel in KERNELS))
BY_ROLE = {kernel.role: kernel for kernel in KERNELS if kernel.role}
