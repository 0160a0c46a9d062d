"""How near one token's product comes to the speed at which memory can be read."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._api.prepared import prepare
from .case import Options, Record, require
from .contest import take_turns
from .timing import SETTLE_SECONDS, WrongProductError

SHAPES = ((2048, 8192), (8192, 2048), (2048, 2048), (1536, 576))
TOTAL_WEIGHTS = 400 << 20  # in all copies of a matrix, so that no cache holds them
# By name: the options of `prepare`, the bits that are read with the scales', and the most error.
STORAGES: dict[str, tuple[dict[str, Any], float, float]] = {
    "float32": ({}, 32, 1e-4),
    "int8": ({"storage": "int8"}, 8.25, 0.02),
    "int4x2, 8 bits": ({"storage": "int4x2"}, 8.25, 0.02),
    "int4x2, 4.5 bits": ({"storage": "int4x2", "bits": 4.5}, 4.75, 0.2),
}


def _turn(calls: list[Callable[[], object]], each_bytes: float, settle: float) -> dict[str, float]:
    time.sleep(settle)
    calls[-1]()
    start = time.perf_counter()
    for call in calls:
        call()
    seconds = (time.perf_counter() - start) / len(calls)
    return {"seconds": seconds * 1e9 / each_bytes, "call_seconds": seconds}  # the first for a GB


def reading(options: Options) -> Iterator[Record]:
    """The bytes a second that one token's product reads, against a plain sum of memory."""
    torch, rng = require("torch", "torch"), np.random.default_rng(0)
    total, settle = options.scaled(options.scaled(TOTAL_WEIGHTS)), SETTLE_SECONDS / 4
    memory = torch.from_numpy(np.ones(total // 4, "f"))  # numpy asks for huge pages
    for k, n in ((options.scaled(k), options.scaled(n)) for k, n in SHAPES):
        w, x = rng.standard_normal((k, n), dtype="f"), rng.laplace(size=k).astype("f")
        expected = x.astype("d") @ w
        turns = {"a plain read": functools.partial(_turn, [memory.sum], memory.nbytes, settle)}
        for name, (own, bits, most_error) in STORAGES.items():
            first = prepare(w, **own)
            if not np.linalg.norm(x @ first - expected) < most_error * np.linalg.norm(expected):
                raise WrongProductError(f"{name} gave a wrong product")
            copies = [prepare(first) for _ in range(total // first.nbytes + 1)]
            calls: Any = [functools.partial(copy.__rmatmul__, x) for copy in copies]
            turns[f"mmm {name}"] = functools.partial(_turn, calls, k * n * bits / 8, settle)
        yield {"case": {"k": k, "n": n}, "results": take_turns(turns, options.rounds)}
