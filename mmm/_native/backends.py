"""The one table of back ends. build_kernels.py reads it too, so it imports nothing of ours."""

from typing import NamedTuple


class Backend(NamedTuple):
    features: tuple[str, ...]  # each is compiled with -m<feature>, and checked for before loading
    vector_bytes: int
    machines: tuple[str, ...]
    extra: str = ""  # a feature that sums of whole numbers use, if the CPU has it


# Best first.
BACKENDS = {
    "avx512": Backend(
        ("avx2", "fma", "f16c", "avx512f", "avx512vl", "avx512bw", "avx512dq"),
        64,
        ("x86_64",),
        "avx512vnni",
    ),
    "avx2": Backend(("avx2", "fma", "f16c"), 32, ("x86_64",), "avxvnni"),
    "generic": Backend((), 16, ("x86_64", "aarch64")),
}
