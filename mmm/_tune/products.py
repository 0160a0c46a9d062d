"""Random products of any shape, layout and sparsity, for tuning the planner and for judging it."""

import math
from typing import NamedTuple

import numpy as np

from .._native.memory import Array

LONGEST = 8192  # side
MOST_ENTRIES = 1 << 24  # of a matrix
POOL = 1 << 20  # random numbers that all matrices are cut from


class Matrix(NamedTuple):
    shape: tuple[int, int]
    zeros: float
    kind: str  # they are "single", or fill "vectors" along the rows, or whole "columns"
    order: str

    def __str__(self) -> str:
        zeros = f"{self.zeros:.0%} {self.kind}" if self.zeros else "dense"
        return zeros + (", transposed" if self.order == "F" else "")


class Recipe(NamedTuple):
    a: Matrix
    b: Matrix
    dtype: str

    @property
    def sizes(self) -> tuple[int, int, int]:
        return *self.a.shape, self.b.shape[1]


class RandomProducts:
    def __init__(self, seed: int, terms: tuple[float, float], skew: float = 1) -> None:
        """The logarithm of the multiply-adds is even over their range. A skew above 1 favours
        small products."""
        self.rng, self._terms, self._skew = np.random.default_rng(seed), terms, skew
        self._ones: dict[str, Array] = {}
        self._values = self.rng.standard_normal(POOL, np.float32)

    def chance(self, share: float) -> bool:
        return self.rng.random() < share

    def _sizes(self) -> tuple[int, int, int]:
        """Some are round, as users' are."""
        fewest, most = map(math.log, self._terms)
        terms = fewest + (most - fewest) * self.rng.random() ** self._skew
        while True:
            sides = self.rng.uniform(0, math.log(LONGEST), 2)
            if 0 <= (third := terms - sides.sum()) <= math.log(LONGEST):
                sizes = np.exp(self.rng.permutation([*sides, third]))
                rounded = 2 ** np.log2(sizes).round() if self.chance(0.25) else sizes.round()
                m, k, n = map(int, rounded)
                if max(m * k, k * n, m * n) <= MOST_ENTRIES:
                    return m, k, n

    def _matrix(self, shape: tuple[int, int], kinds: dict[str, float]) -> Matrix:
        kind = str(self.rng.choice(list(kinds), p=list(kinds.values())))
        live = self.rng.uniform(0.05, 0.7) if self.chance(0.6) else 10 ** self.rng.uniform(-2, -0.8)
        order = "F" if self.chance(0.2) else "C"
        return Matrix(shape, 0 if kind == "dense" else round(1 - live, 2), kind, order)

    def recipe(self) -> Recipe:
        m, k, n = self._sizes()
        a = self._matrix((m, k), {"dense": 0.25, "single": 0.65, "columns": 0.1})
        b = self._matrix((k, n), {"dense": 0.45, "vectors": 0.35, "single": 0.2})
        return Recipe(a, b, "float64" if self.chance(0.25) else "float32")

    def _make(self, x: Matrix, dtype: str, lanes: int) -> Array:
        (rows, cols), start = x.shape, self.rng.integers(POOL // 2)
        values = np.resize(self._values[start : start + rows * cols], x.shape)
        if x.zeros:
            width = lanes if x.kind == "vectors" else 1
            grid = (1 if x.kind == "columns" else rows, -(-cols // width))
            keep = self.rng.integers(1 << 16, size=grid, dtype=np.uint16) >= x.zeros * (1 << 16)
            values *= keep.repeat(width, 1)[:, :cols] if width > 1 else keep
        return np.asfortranarray(values, dtype) if x.order == "F" else np.asarray(values, dtype)

    def operands(self, recipe: Recipe, vector_bytes: int) -> tuple[Array, Array]:
        lanes = vector_bytes // np.dtype(recipe.dtype).itemsize
        return self._make(recipe.a, recipe.dtype, lanes), self._make(recipe.b, recipe.dtype, lanes)

    def dense_operands(self, recipe: Recipe) -> tuple[Array, Array]:
        """Without the zeros, and so made in no time."""
        if recipe.dtype not in self._ones:
            self._ones[recipe.dtype] = np.ones(2 * MOST_ENTRIES, recipe.dtype)
        ones, sizes = self._ones[recipe.dtype], [math.prod(x.shape) for x in (recipe.a, recipe.b)]
        a, b = ones[: sizes[0]], ones[-sizes[1] :]
        return _shaped(a, recipe.a), _shaped(b, recipe.b)


def _shaped(entries: Array, x: Matrix) -> Array:
    return entries.reshape(x.shape[::-1]).T if x.order == "F" else entries.reshape(x.shape)
