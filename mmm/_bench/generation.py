"""Suites in which real language models generate text."""

import contextlib
import copy
import functools
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._native.program import Program
from .case import Options, Record, require
from .contest import RECORDED_TOKENS, SHORT_PROMPT, Script, contest, take_turns
from .engines import GGUF_KINDS, InTorch, calibrated, load_model

GPT2, SMOL = "openai-community/gpt2", "HuggingFaceTB/SmolLM2-135M-Instruct"
LARGE_SMOL = SMOL.replace("135M", "1.7B")
MODELS = ("google-t5/t5-small", "google-t5/t5-base", GPT2, SMOL, LARGE_SMOL)
TOKEN_PARTS = ("the native call", "guards, prelude and cache", "generate's own loop")


def generation(options: Options) -> Iterator[Record]:
    """Frozen models beside stock PyTorch and other engines; downloads the models."""
    ours = ("float32", "bfloat16", "int8", "int8, no replay", "int8, compiled")
    rivals = ("torchao int8", "CTranslate2 int8", "llama.cpp Q8_0")
    for model in options.models or MODELS:
        yield contest(
            model, ("stock", *(f"mmm {x}" for x in ours), *rivals), options, times_prompt=True
        )


def bits(options: Options) -> Iterator[Record]:
    """Speed against divergence from 8 bits to 4, beside other engines; downloads the models."""
    ours = ("mmm int8 with thresholds", "mmm int4x2")
    rivals = ("CTranslate2 int8", *(f"llama.cpp {kind}" for kind in GGUF_KINDS))
    for model in options.models or (SMOL, LARGE_SMOL):
        yield contest(model, ("stock", *ours, *rivals), options)


@contextlib.contextmanager
def _timing(owner: Any, name: str, seconds: list[float]) -> Iterator[None]:
    """Lists how long each call of that function takes."""
    function = getattr(owner, name)

    @functools.wraps(function)
    def timed(*args: Any, **kwargs: Any) -> Any:
        start = time.perf_counter()
        result = function(*args, **kwargs)
        seconds.append(time.perf_counter() - start)
        return result

    setattr(owner, name, timed)
    try:
        yield
    finally:
        setattr(owner, name, function)


def token(options: Options) -> Iterator[Record]:
    """Where the time of a replayed token goes, in int8; downloads the models."""
    require("torch", "torch")
    from ..torch import freeze, report

    for model in options.models or MODELS:
        script, engine = Script.of(model, options), InTorch(load_model(model, mapped=True))
        freeze(engine.model, storage="int8")
        native, forward, ends = list[float](), list[float](), list[float]()
        count = script.new_tokens + RECORDED_TOKENS

        def note_end(*_: object, ends: list[float] = ends, **__: object) -> bool:
            ends.append(time.perf_counter())
            return False

        with _timing(Program, "run", native), _timing(engine.model, "forward", forward):
            engine.generate(script.rows[0][:SHORT_PROMPT], count, stopping_criteria=[note_end])
        if reason := report(engine.model).step:
            yield {"case": {"model": model}, "results": {}, "absent": {"its step": reason}}
            continue
        times = [np.median(x[-script.new_tokens :]) for x in (native, forward, np.diff(ends))]
        parts = zip(TOKEN_PARTS, np.diff(times, prepend=0), strict=True)
        results = {name: {"seconds": float(x), "share": float(x / times[-1])} for name, x in parts}
        yield {"case": {"model": model}, "results": results}


def thresholds(options: Options) -> Iterator[Record]:
    """Speed against divergence in each storage, for a GELU model and a gated one."""
    require("torch", "torch")

    for model in options.models or (GPT2, SMOL):
        script, stock = Script.of(model, options), InTorch(load_model(model))
        expected = script.logits(InTorch(load_model(model).float()))
        levels = calibrated(stock.model, script.samples)
        turns = {"stock": functools.partial(script.seconds, stock)}
        figures = {"stock": script.quality(expected, script.logits(stock))}

        def turn(engine: InTorch, own: dict[str, Any], script: Script = script) -> dict[str, float]:
            script.refreeze(engine, own)
            return script.seconds(engine)

        for storage in ("float32", "bfloat16", "int8"):
            engine = InTorch(copy.deepcopy(stock.model))
            for label, own in levels.items():
                script.refreeze(engine, own | {"storage": storage})
                name = f"mmm {storage}, {label}"
                turns[name] = functools.partial(turn, engine, own)
                figures[name] = script.quality(expected, script.logits(engine))
        times = take_turns(turns, options.rounds)
        yield {"case": {"model": model}, "results": {x: times[x] | figures[x] for x in times}}
