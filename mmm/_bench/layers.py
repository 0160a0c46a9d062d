"""Suites for masks, the MLP, a real transformer and Dask."""

import copy
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._api.mlp import MLP
from .._native import blas
from .._native.memory import Array
from .._operands.masks import BlockMask, Positive, Threshold, TopK
from .._settings.config import get_config, set_config
from .case import Options, Record, everyone_on, require
from .inputs import lanes, matrix, pair, random_keep
from .rivals import field, ours
from .text import english
from .timing import Contender


def masks(options: Options) -> Iterator[Record]:
    """Masks on both operands at 90% zeros, against operands that are already zeroed."""
    n, width = options.size, lanes()
    a, b = pair(n, 0.9, 0.9)
    negative = [np.where(x == 0, np.float32(-1), np.abs(x)) for x in (a, b)]
    small = [np.where(x == 0, np.float32(0.5), x + np.sign(x)) for x in (a, b)]
    full = [matrix((n, n), 0, seed=seed) for seed in (2, 3)]
    blocks = BlockMask(b[:, ::width] != 0, (1, width))
    cases: dict[str, tuple[list[Array], Any, Any]] = {
        "Positive": (negative, Positive(), Positive()),
        "Threshold": (small, Threshold(1), Threshold(1)),
        "BlockMask": (full, BlockMask(a[::4] != 0, (4, 1)), blocks),
        "array": (full, a != 0, b != 0),
        "TopK": (full, TopK(n // 10), blocks),
    }
    for name, ((x, y), a_mask, b_mask) in cases.items():
        zeroed = [v * (m(v) if callable(m) else m) for v, m in ((x, a_mask), (y, b_mask))]
        contenders = {
            "mmm, zeroed before": ours(*zeroed)._replace(baseline=True),
            "mmm": ours(x, y, a_mask=a_mask, b_mask=b_mask),
        }
        yield options.race(contenders, mask=name)


def outmask(options: Options) -> Iterator[Record]:
    """Dense operands, with 90% of the result off."""
    n = options.size
    a, b = pair(n, 0, 0)
    for name, block in {"columns": (n, 1), "blocks": (32, 32), "entries": (1, 1)}.items():
        keep = random_keep((n, n), 0.9, block, seed=2)
        mask = BlockMask(keep[:: block[0], :: block[1]], block)
        contenders = {
            "numpy": Contender(functools.partial(_masked_in_place, a, b, keep), baseline=True),
            "mmm": ours(a, b, out_mask=mask),
        }
        yield options.race(contenders, off=name)


def _masked_in_place(a: Array, b: Array, keep: Array) -> Array:
    c: Array = a @ b
    c *= keep
    return c


def _mlp_contenders(x: Array, w1: Array, w2: Array, sets: list[Any]) -> dict[str, Contender]:
    """Each call gets the next set of neurons, and returns the first set's result for the check."""
    layer, w1_rows = MLP(w1, w2), np.ascontiguousarray(w1.T)

    def dense(on: Array | None) -> Any:
        hidden = np.maximum(x @ w1, 0)
        return (hidden if on is None else np.multiply(hidden, on, out=hidden)) @ w2

    def gather(on: Array) -> Any:
        return np.maximum(x @ w1_rows[on].T, 0) @ w2[on]

    def cycling(function: Any, baseline: bool = False) -> Contender:
        first, upcoming = function(sets[0]), itertools.cycle(sets)
        return Contender(lambda: (function(next(upcoming)), first)[1], baseline=baseline)

    contenders = {"numpy": cycling(dense, baseline=True)}
    if np.ndim(sets[0]) == 1:
        contenders["numpy gather"] = cycling(gather)
    return contenders | {"mmm": cycling(functools.partial(layer, x))}


def mlp(options: Options) -> Iterator[Record]:
    """OPT-1.3b's MLP with 88% of its neurons off, and a new set on every call."""
    d, hidden, rng = options.size, options.scaled(8192), np.random.default_rng(0)
    w1, w2 = matrix((d, hidden), 0), matrix((hidden, d), 0, seed=1)
    for tokens in (1, 16, options.scaled(512)):
        x = matrix((tokens, d), 0, seed=2)
        shapes = {"one set": (hidden,), "per token": (tokens, hidden), "all on": None}
        for name, shape in shapes.items():
            if tokens > 1 or name != "per token":
                sets = [shape and rng.random(shape) >= 0.88 for _ in range(16)]
                yield options.race(_mlp_contenders(x, w1, w2, sets), tokens=tokens, neurons=name)


def t5(options: Options) -> Iterator[Record]:
    """google-t5/t5-small on English text, stock and accelerated; downloads the model."""
    torch, transformers = require("torch", "torch"), require("transformers", "torch")
    from ..torch import accelerate

    tokenizer = transformers.AutoTokenizer.from_pretrained("google-t5/t5-small")
    stock = transformers.T5ForConditionalGeneration.from_pretrained("google-t5/t5-small").eval()
    text = english(options.scaled(16))
    batch = tokenizer(text, max_length=128, truncation=True, padding=True, return_tensors="pt")
    fast = copy.deepcopy(stock)
    accelerate(fast, **batch, decoder_input_ids=batch.input_ids)

    products: list[tuple[Array, Array]] = []
    hooks = [
        block.layer[-1].DenseReluDense.wo.register_forward_pre_hook(
            lambda wo, args: products.append(
                (args[0].flatten(0, 1).numpy(), wo.weight.detach().numpy().T)
            )
        )
        for block in stock.encoder.block
    ]
    with torch.inference_mode():
        memory = stock.encoder(batch.input_ids[:1])
        products.clear()
        stock.encoder(**batch)
    for hook in hooks:
        hook.remove()
    for layer, (a, b) in enumerate(products):
        zeros = round(float(np.mean(a == 0)), 3)
        yield options.race(
            field(a, b, ("numpy", "torch dense")), part=f"product {layer}", zeros=zeros
        )

    start = torch.zeros((1, 1), dtype=torch.long)
    parts = {
        "encoder": lambda model: model.encoder(**batch).last_hidden_state,
        "one token": lambda model: model(encoder_outputs=memory, decoder_input_ids=start).logits,
    }
    for name, part in parts.items():
        run = torch.inference_mode()(part)
        contenders = {
            "torch": Contender(functools.partial(run, stock), baseline=True),
            "mmm": Contender(functools.partial(run, fast)),
        }
        yield options.race(contenders, part=name)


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
    with distributed.Client(n_workers=workers, **settings) as client:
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
