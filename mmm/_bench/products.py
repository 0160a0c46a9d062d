"""Suites that time one product: the paper's experiments, and other shapes."""

import itertools
from collections.abc import Iterator

import numpy as np

from .._api.plan import plan
from .._native.loader import available_backends
from .._settings.config import get_config
from .case import Options, Record, everyone_on
from .inputs import KINDS, matrix, pair
from .rivals import DENSE, RIVALS, field, ours


def quick(options: Options) -> Iterator[Record]:
    """Beside numpy at four sparsities; needs no extra."""
    for zeros in (0.6, 0.8, 0.9, 0.95):
        a, b = pair(options.size, zeros, zeros)
        contenders = {"numpy": RIVALS["numpy"][1](a, b), "mmm": ours(a, b)}
        yield options.race(contenders, size=options.size, zeros=zeros, method=plan(a, b).method)


def _every_rival(options: Options, a_zeros: float, b_zeros: float) -> Record:
    """Timed once in a run, so that suites agree on the cases that they share."""
    if (a_zeros, b_zeros) not in options.shared:
        names = tuple(RIVALS) if a_zeros >= 0.5 else DENSE
        names = tuple(name for name in names if b_zeros or name != "MKL sparse-sparse")
        contenders = field(*pair(options.size, a_zeros, b_zeros), names)
        options.shared[a_zeros, b_zeros] = options.race(contenders)
    return options.shared[a_zeros, b_zeros]


def sparsity(options: Options) -> Iterator[Record]:
    """Every rival, against the share of zeros in both operands."""
    for zeros in (0.0, 0.3, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99):
        yield _every_rival(options, zeros, zeros) | {"case": {"zeros": zeros}}


def heatmap(options: Options) -> Iterator[Record]:
    """Every rival, over the zeros of A and of B."""
    levels = (0.6, 0.8, 0.9, 0.95)
    for a_zeros, b_zeros in itertools.product(levels, (0.0, *levels)):
        case = {"a_zeros": a_zeros, "b_zeros": b_zeros}
        yield _every_rival(options, a_zeros, b_zeros) | {"case": case}


def sizes(options: Options) -> Iterator[Record]:
    """Sizes from 256 to 8192, at 80% zeros."""
    for size in map(options.scaled, (256, 512, 1024, 2048, 4096, 8192)):
        yield options.race(field(*pair(size, 0.8, 0.8), DENSE), size=size)


def threads(options: Options) -> Iterator[Record]:
    """Thread scaling, at 80% zeros."""
    contenders = field(*pair(options.size, 0.8, 0.8), DENSE)
    for count in doubling(get_config()["threads"]):
        with everyone_on(count):
            record = options.race(contenders, threads=count)
        yield record


def doubling(most: int) -> list[int]:
    return sorted({most, *(1 << power for power in range(most.bit_length()))})


def variants(options: Options) -> Iterator[Record]:
    """float32 and float64 on each back end."""
    for dtype, zeros in itertools.product(("float32", "float64"), (0.8, 0.9)):
        a, b = pair(options.size, zeros, zeros, dtype)
        contenders = {name: c for name, c in field(a, b, DENSE).items() if c.baseline}
        for backend in available_backends():
            contenders[f"mmm {backend}"] = ours(a, b, backend=backend)
            contenders[f"mmm pattern {backend}"] = ours(a, b, backend=backend, method="pattern")
        yield options.race(contenders, dtype=dtype, zeros=zeros)


def kinds(options: Options) -> Iterator[Record]:
    """The paper's four kinds of sparsity in both operands, at 80% zeros."""
    shape = (options.size, options.size)
    for kind in KINDS:
        yield options.race(
            field(matrix(shape, 0.8, kind), matrix(shape, 0.8, kind, seed=1)), kind=kind
        )


def dejavu(options: Options) -> Iterator[Record]:
    """Deja Vu's second product: 8192 neurons, 88% of them off, to 2048 outputs."""
    hidden = options.scaled(8192)
    weights = matrix((hidden, options.size), 0)
    for tokens in (1, 16, options.scaled(512), options.size):
        a = matrix((tokens, hidden), 0.88, "random column", seed=1)
        names = (*DENSE, "numpy gather", "MKL sparse-dense")
        yield options.race(field(a, weights, names), tokens=tokens)


def shapes(options: Options) -> Iterator[Record]:
    """One sparse operand, transposed operands, rows of uneven density, and few rows."""
    n = options.size
    a, b = pair(n, 0.9, 0.9)
    full = matrix((n, n), 0, seed=2)
    wide, few = matrix((4 * n, 2 * n), 0, seed=3), matrix((32, 4 * n), 0.9, "random", seed=4)
    cases = {
        "A dense, B 90%": (full, b),
        "A dense, B 90% scattered": (full, a),
        "A 90%, B dense": (a, full),
        "90%, A transposed": (np.asfortranarray(a), b),
        "90%, B transposed": (a, np.asfortranarray(b)),
        "a quarter of A's rows dense, else 90%": (np.vstack([full[: n // 4], a[n // 4 :]]), b),
        "8 rows at 90%, B dense": (few[:8], wide),
        "32 rows at 90%, B dense": (few[:32], wide),
    }
    for name, (x, y) in cases.items():
        yield options.race(field(x, y, ("numpy",)), operands=name)
