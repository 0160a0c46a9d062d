"""Random operands with the paper's four kinds of sparsity."""

import numpy as np

from .._native.backends import BACKENDS
from .._native.memory import Array
from .._settings.config import get_config

KINDS = ("random", "block random", "random column", "block random column")


def lanes(dtype: str = "float32") -> int:
    return BACKENDS[get_config()["backend"]].vector_bytes // np.dtype(dtype).itemsize


def random_keep(shape: tuple[int, int], zeros: float, block: tuple[int, int], seed: int) -> Array:
    grid = [-(-size // side) for size, side in zip(shape, block, strict=True)]
    keep = np.random.default_rng(seed).random(grid, np.float32) >= zeros
    return keep.repeat(block[0], 0).repeat(block[1], 1)[: shape[0], : shape[1]]


def matrix(
    shape: tuple[int, int],
    zeros: float,
    kind: str = "random",
    dtype: str = "float32",
    seed: int = 0,
) -> Array:
    """A block is one vector of the back end in force."""
    block = (shape[0] if "column" in kind else 1, lanes(dtype) if "block" in kind else 1)
    values = np.random.default_rng(seed + 1000).standard_normal(shape, np.dtype(dtype))
    values[~random_keep(shape, zeros, block, seed)] = 0
    return values


def pair(n: int, a_zeros: float, b_zeros: float, dtype: str = "float32") -> tuple[Array, Array]:
    """The paper's main input: single zeros in A, and whole vectors of them in B."""
    return matrix((n, n), a_zeros, dtype=dtype), matrix((n, n), b_zeros, "block random", dtype, 1)
