"""The table of native kernels. Each has a file here, and one in kernels/multiply/."""

from . import dots, pattern, rows, stream, strips, tiles

KERNELS = [k for file in (pattern, strips, rows, tiles, stream, dots) for k in file.VARIANTS]
METHODS = ("auto", "dense", *dict.fromkeys(kernel.name for kernel in KERNELS))
