"""The suite for Dask."""

import os
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np

from .._native import blas
from .._settings.config import get_config, set_config
from .case import Options, Record, everyone_on, require
from .inputs import pair
from .timing import Contender


def dask(options: Options) -> Iterator[Record]:
    """8192 at 90% zeros in chunks of 2048, on Dask's threads and on worker processes."""
    da, distributed = require("dask.array", "dask"), require("distributed", "dask")
    from ..dask import matmul

    x, y = (da.from_array(v, options.size) for v in pair(options.scaled(8192), 0.9, 0.9))

    def contenders(x: Any, y: Any) -> dict[str, Contender]:
        return {
            "dask.array": Contender(lambda: da.matmul(x, y).compute(), baseline=True),
            "mmm": Contender(lambda: matmul(x, y).compute()),
        }

    # Either way there is one single-threaded task for each thread.
    workers = get_config()["threads"]
    with require("dask", "dask").config.set(num_workers=workers), everyone_on(1):
        record = options.race(contenders(x, y), scheduler="threads")
    yield record
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    # A cluster sets thread counts in this process's environment, which later suites would inherit.
    with mock.patch.dict(os.environ), distributed.Client(n_workers=workers, **settings) as client:
        client.run(_use_one_thread, get_config()["backend"])
        spread = [_scattered(client, v) for v in (x, y)]
        record = options.race(contenders(*spread), scheduler="LocalCluster")
    yield record


def _use_one_thread(backend: str) -> None:
    blas.control().set(1)
    set_config(backend=backend, threads=1)


def _scattered(client: Any, array: Any) -> Any:
    da = require("dask.array", "dask")

    def send(block: Any) -> Any:
        future = client.scatter(np.ascontiguousarray(block.compute(scheduler="sync")), hash=False)
        return da.from_delayed(future, block.shape, block.dtype)

    down, across = array.numblocks
    return da.block([[send(array.blocks[i, j]) for j in range(across)] for i in range(down)])
