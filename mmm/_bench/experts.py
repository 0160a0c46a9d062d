"""Suites for mixtures of experts, at the size of Granite's 1B model: 8 picks of 32 matrices."""

import copy
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._api.gather import gather_matmul
from .._native.memory import Array
from .case import Options, Record, require
from .contest import contest
from .inputs import matrix
from .timing import Contender

GRANITE = "ibm-granite/granite-3.1-1b-a400m-instruct"
EXPERTS, TOP = 32, 8
MOST_BATCHED_TOKENS = 8  # since batched_mm copies a matrix for each pick


def _by_loop(a: Array, b: Array, index: Array) -> Array:
    c = np.empty((len(a), b.shape[2]), a.dtype)
    for group in np.unique(index):
        rows = index == group
        c[rows] = a[rows] @ b[group]
    return c


def gather(options: Options) -> Iterator[Record]:
    """gather_matmul beside a loop of numpy products, with picks that fall evenly or not."""
    size, rng = options.scaled(1024), np.random.default_rng(0)
    b = matrix((EXPERTS * size, size), 0).reshape(EXPERTS, size, size)
    odds = {"even": np.ones(EXPERTS), "skewed": 0.5 ** np.arange(EXPERTS)}
    for rows, zeros, picks in itertools.product((8, 128, options.size), (0, 0.9), odds):
        index = rng.choice(EXPERTS, rows, p=odds[picks] / odds[picks].sum())
        given = matrix((rows, size), zeros, seed=1), b, index
        contenders = {
            "numpy loop": Contender(functools.partial(_by_loop, *given), baseline=True),
            "mmm": Contender(functools.partial(gather_matmul, *given)),
        }
        yield options.race(contenders, rows=rows, zeros=zeros, picks=picks)


def _experts_modules(width: int) -> dict[str, Any]:
    """By contender. All have the same weights, which int8 holds."""
    torch, transformers = require("torch", "torch"), require("transformers", "torch")
    require("transformers.integrations.moe", "torch")
    from ..torch import freeze

    config = transformers.MixtralConfig(hidden_size=width, intermediate_size=width // 2)
    config.num_local_experts = EXPERTS
    stock = transformers.models.mixtral.modeling_mixtral.MixtralExperts(config)
    for parameter in stock.requires_grad_(False).parameters():
        parameter.normal_(std=width**-0.5, generator=torch.Generator().manual_seed(0))
    freeze(narrow := copy.deepcopy(stock), storage="int8")
    stock.load_state_dict(narrow.state_dict())
    freeze(wide := copy.deepcopy(stock))
    modules = {}
    for name in ("eager", "grouped_mm", "batched_mm"):
        modules[name] = copy.copy(stock)
        modules[name].config = copy.copy(config)
        modules[name].config._experts_implementation = name
    return modules | {"mmm": wide, "mmm int8": narrow}


def experts(options: Options) -> Iterator[Record]:
    """One layer's experts in float32, beside each of transformers' ways to run them on a CPU."""
    torch, width = require("torch", "torch"), options.scaled(1024)
    modules, seeded = _experts_modules(width), torch.Generator().manual_seed(0)
    for tokens in (1, 8, 64, options.scaled(512)):
        shares, index = torch.rand(tokens, EXPERTS, generator=seeded).topk(TOP)
        given = torch.randn(tokens, width, generator=seeded), index, shares
        contenders = {
            name: Contender(functools.partial(module, *given), baseline="mmm" not in name)
            for name, module in modules.items()
            if name != "batched_mm" or tokens <= MOST_BATCHED_TOKENS
        }
        yield options.race(contenders, tokens=tokens)


def mixture(options: Options) -> Iterator[Record]:
    """A pretrained mixture generates text, frozen and not; downloads the model."""
    names = "stock", "stock, eager experts", "mmm int8 with thresholds", "mmm int4x2"
    for model in options.models or (GRANITE,):
        yield contest(model, names, options, times_prompt=True)
