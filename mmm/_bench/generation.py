"""Suites in which real language models generate text."""

import contextlib
import copy
import functools
import gc
import importlib.util
import mmap
import multiprocessing
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._native.memory import Array
from .._native.program import Program
from .._settings.config import get_config, set_config
from .case import Options, Record, require
from .engines import ENGINES, Engine, InTorch, load_model
from .rivals import optional
from .text import quality, token_rows
from .timing import SETTLE_SECONDS

GPT2, SMOL = "openai-community/gpt2", "HuggingFaceTB/SmolLM2-135M-Instruct"
MODELS = ("google-t5/t5-small", "google-t5/t5-base", GPT2, SMOL, SMOL.replace("135M", "1.7B"))
LARGE = 10**9  # parameters; since all contenders are in memory together, these are then left out:
NOT_FOR_LARGE = ("mmm float32", "mmm bfloat16", "mmm int8, compiled", "torchao int8")
SHORT_PROMPT = 8
RECORDED_TOKENS = 4  # after which a frozen model replays
LEAVING_SECONDS = 10  # for a contender's process to end by itself
TOKEN_PARTS = ("the native call", "guards, prelude and cache", "generate's own loop")
SHARES = (0.2, 0.35, 0.5)  # of weights, that thresholds skip


class Script(NamedTuple):
    """What every contender is given."""

    rows: list[list[int]]  # to score: the first half of each is a prompt
    samples: list[list[int]]  # other text
    new_tokens: int

    @classmethod
    def of(cls, name: str, options: Options) -> "Script":
        tokenizer = require("transformers", "torch").AutoTokenizer.from_pretrained(name)
        scored, length = min(options.scaled(6), 6), min(max(options.scaled(256), 24), 256)
        rows = token_rows(tokenizer, 3 * scored, length)
        new_tokens = max(2, length // 4)
        return cls(
            [row[: max(24, length * 3 // 8)] for row in rows[:scored]], rows[scored:], new_tokens
        )

    def logits(self, engine: Engine) -> Array:
        halves = [(row[: len(row) // 2], row[len(row) // 2 :]) for row in self.rows]
        return np.concatenate([engine.logits(*pair) for pair in halves])

    def quality(self, expected: Array, logits: Array) -> dict[str, float]:
        return quality(expected, logits, [t for row in self.rows for t in row[len(row) // 2 :]])

    def seconds(self, engine: Engine, long_prompt: bool = True) -> dict[str, float]:
        """For each new token, and for a long prompt."""
        time.sleep(SETTLE_SECONDS)
        start = time.perf_counter()
        engine.generate(self.rows[0][:SHORT_PROMPT], self.new_tokens)
        middle = time.perf_counter()
        times = {"seconds": (middle - start) / self.new_tokens}
        if long_prompt:
            engine.generate(self.samples[0], 1)
            times["prompt_seconds"] = time.perf_counter() - middle
        return times


def _resident_bytes() -> int:
    from ..torch._frozen.pages import return_free_memory

    gc.collect()
    return_free_memory()
    return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE


def _serve(pipe: Any, name: str, model: str, folder: Path, script: Script, config: Any) -> None:
    """Sends its logits and its memory, or why it cannot run; then its times, when asked."""
    set_config(**config)
    optional("torch").set_num_threads(config["threads"])
    _, make, convert = ENGINES[name]
    try:
        if convert:
            convert(model, folder)
        load_model(model, mapped=True)  # so that what it imports is not counted
        before = _resident_bytes()
        engine = make(model, folder, config["threads"])
        engine.generate(script.rows[0][:SHORT_PROMPT], script.new_tokens)
    except NotImplementedError as error:
        pipe.send(str(error))
        return
    resident = _resident_bytes() - before
    script.seconds(engine)
    pipe.send((script.logits(engine), resident))
    while pipe.recv():
        pipe.send(script.seconds(engine))


def _ask(pipe: Any) -> Any:
    pipe.send(True)
    return pipe.recv()


def _dismiss(worker: Any, pipe: Any) -> None:
    with contextlib.suppress(OSError):  # it may have left already
        pipe.send(False)
    worker.join(LEAVING_SECONDS)
    worker.terminate()


def _take_turns(turns: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, dict[str, float]]:
    """Medians of the times, and of each round's ratios to the first contender."""
    timed = [{name: turn() for name, turn in turns.items()} for _ in range(rounds)]
    median, stock = statistics.median, next(iter(turns))
    return {
        name: {key: median(times[name][key] for times in timed) for key in timed[0][name]}
        | {"speedup": median(times[stock]["seconds"] / times[name]["seconds"] for times in timed)}
        for name in turns
    }


def generation(options: Options) -> Iterator[Record]:
    """Frozen models beside stock PyTorch and other engines; downloads the models."""
    require("torch", "torch")
    spawn = multiprocessing.get_context("spawn")
    for model in options.models or MODELS:
        script = Script.of(model, options)
        expected = script.logits(InTorch(load_model(model).float()))
        is_large = load_model(model, mapped=True).num_parameters() > LARGE
        turns: dict[str, Callable[[], Any]] = {}
        figures, absent = {}, {}
        with contextlib.ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            for name, (packages, _, _) in ENGINES.items():
                if missing := [x for x in packages if importlib.util.find_spec(x) is None]:
                    absent[name] = f"{missing[0]} is not installed"
                    continue
                if is_large and name in NOT_FOR_LARGE:
                    absent[name] = "to spare memory"
                    continue
                # A process each, so that memory is counted apart and thread pools do not mix.
                ours, theirs = spawn.Pipe()
                arguments = (theirs, name, model, folder, script, get_config())
                worker = spawn.Process(target=_serve, args=arguments)
                worker.start()
                stack.callback(_dismiss, worker, ours)
                theirs.close()
                try:
                    answer = ours.recv()
                except EOFError:
                    if name.startswith(("stock", "mmm")):
                        raise OSError(f"{name} failed on {model}; its error is above") from None
                    answer = "it failed; its error is above"
                if isinstance(answer, str):
                    absent[name] = answer
                else:
                    turns[name] = functools.partial(_ask, ours)
                    figures[name] = script.quality(expected, answer[0]) | {"bytes": answer[1]}
            times = _take_turns(turns, options.rounds)
        results = {name: times[name] | figures[name] for name in times}
        yield {"case": {"model": model}, "results": results, "absent": absent}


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
    torch = require("torch", "torch")
    from ..torch import Thresholds, calibrate, freeze

    for model in options.models or (GPT2, SMOL):
        script, stock = Script.of(model, options), InTorch(load_model(model))
        expected = script.logits(InTorch(load_model(model).float()))
        batches = []
        for ids in torch.tensor([row[:128] for row in script.samples[:8]]).split(4):
            decoder = {"decoder_input_ids": ids} if stock.model.config.is_encoder_decoder else {}
            batches.append({"input_ids": ids, **decoder})
        levels = {0.0: Thresholds()} | {
            x: calibrate(stock.model, batches, sparsity=x) for x in SHARES
        }
        turns = {"stock": functools.partial(script.seconds, stock, long_prompt=False)}
        figures = {"stock": script.quality(expected, script.logits(stock))}

        def turn(engine: InTorch, cuts: Thresholds, script: Script = script) -> dict[str, float]:
            freeze(engine.model, thresholds=cuts)
            engine.generate(script.rows[0][:SHORT_PROMPT], RECORDED_TOKENS)
            return script.seconds(engine, long_prompt=False)

        for storage in ("float32", "bfloat16", "int8"):
            engine = InTorch(copy.deepcopy(stock.model))
            for share, cuts in levels.items():
                freeze(engine.model, storage=storage, thresholds=cuts)
                name = f"mmm {storage}, {share:.0%} skipped" if share else f"mmm {storage}, exact"
                turns[name] = functools.partial(turn, engine, cuts)
                figures[name] = script.quality(expected, script.logits(engine))
        times = _take_turns(turns, options.rounds)
        yield {"case": {"model": model}, "results": {x: times[x] | figures[x] for x in times}}
