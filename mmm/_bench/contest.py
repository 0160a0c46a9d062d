"""Times and scores engines on one language model. Each has a process of its own, so that memory is
counted apart and thread pools do not mix."""

import contextlib
import functools
import gc
import importlib.util
import mmap
import multiprocessing
import statistics
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._native.memory import Array
from .._settings.config import get_config, set_config
from .case import Options, Record, require
from .engines import ENGINES, Engine, InTorch, Setup, load_model
from .rivals import optional
from .text import quality, token_rows
from .timing import SETTLE_SECONDS

LARGE = 10**9  # parameters; since all contenders are in memory together, these are then left out:
NOT_FOR_LARGE = ("mmm float32", "mmm bfloat16", "mmm int8, compiled", "torchao int8")
SHORT_PROMPT = 8
RECORDED_TOKENS = 4  # after which a frozen model replays
LEAVING_SECONDS = 10  # for a contender's process to end by itself


class Script(NamedTuple):
    """What every contender is given."""

    rows: list[list[int]]  # to score: the first half of each is a prompt
    samples: list[list[int]]  # other text
    new_tokens: int
    times_prompt: bool = False  # a long one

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

    def refreeze(self, engine: Any, options: Mapping[str, Any]) -> None:
        """With other options of `freeze`, and until it replays again."""
        from ..torch import freeze

        if options:
            freeze(engine.model, **options)
            engine.generate(self.rows[0][:SHORT_PROMPT], RECORDED_TOKENS)

    def seconds(self, engine: Engine) -> dict[str, float]:
        """For each new token, and for a long prompt."""
        time.sleep(SETTLE_SECONDS)
        start = time.perf_counter()
        engine.generate(self.rows[0][:SHORT_PROMPT], self.new_tokens)
        middle = time.perf_counter()
        times = {"seconds": (middle - start) / self.new_tokens}
        if self.times_prompt:
            engine.generate(self.samples[0], 1)
            times["prompt_seconds"] = time.perf_counter() - middle
        return times


def _resident_bytes() -> int:
    from ..torch._frozen.pages import return_free_memory

    gc.collect()
    return_free_memory()
    return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE


def _serve(pipe: Any, name: str, setup: Setup, script: Script, config: Any) -> None:
    """Sends each of its contenders' logits and memory, or why it cannot run; then the times of one,
    when asked."""
    set_config(**config)
    optional("torch").set_num_threads(setup.threads)
    entry = ENGINES[name]
    try:
        if entry.convert:
            entry.convert(setup)
        found = entry.settings(setup) if entry.settings else {}
        load_model(setup.name, mapped=True)  # so that what it imports is not counted
        before = _resident_bytes()
        engine = entry.make(setup)
        engine.generate(script.rows[0][:SHORT_PROMPT], script.new_tokens)
    except NotImplementedError as error:
        pipe.send(str(error))
        return
    resident, answer = _resident_bytes() - before, {}
    settings = {f"{name}, {label}": options for label, options in found.items()} or {name: {}}
    script.seconds(engine)
    for contender, options in settings.items():
        script.refreeze(engine, options)
        answer[contender] = script.logits(engine), resident
    pipe.send(answer)
    while contender := pipe.recv():
        script.refreeze(engine, settings[contender])
        pipe.send(script.seconds(engine))


def _ask(pipe: Any, contender: str) -> Any:
    pipe.send(contender)
    return pipe.recv()


def _dismiss(worker: Any, pipe: Any) -> None:
    with contextlib.suppress(OSError):  # it may have left already
        pipe.send(None)
    worker.join(LEAVING_SECONDS)
    worker.terminate()


def take_turns(turns: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, dict[str, float]]:
    """Medians of the times, and of each round's ratios to the first contender."""
    timed = [{name: turn() for name, turn in turns.items()} for _ in range(rounds)]
    median, stock = statistics.median, next(iter(turns))
    return {
        name: {key: median(times[name][key] for times in timed) for key in timed[0][name]}
        | {"speedup": median(times[stock]["seconds"] / times[name]["seconds"] for times in timed)}
        for name in turns
    }


def _start(name: str, setup: Setup, script: Script, stack: contextlib.ExitStack) -> tuple[Any, Any]:
    """The pipe to an engine's process, and its first answer."""
    spawn = multiprocessing.get_context("spawn")
    ours, theirs = spawn.Pipe()
    worker = spawn.Process(target=_serve, args=(theirs, name, setup, script, get_config()))
    worker.start()
    stack.callback(_dismiss, worker, ours)
    theirs.close()
    try:
        return ours, ours.recv()
    except EOFError:
        if name.startswith(("stock", "mmm")):
            raise OSError(f"{name} failed on {setup.name}; its error is above") from None
        return ours, "it failed; its error is above"


def contest(
    model: str, names: Iterable[str], options: Options, times_prompt: bool = False
) -> Record:
    """Of these ENGINES. Speed-ups are against the first."""
    require("torch", "torch")
    script = Script.of(model, options)._replace(times_prompt=times_prompt)
    expected = script.logits(InTorch(load_model(model).float()))
    is_large = load_model(model, mapped=True).num_parameters() > LARGE
    turns: dict[str, Callable[[], Any]] = {}
    figures, absent = {}, {}
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        setup = Setup(model, folder, get_config()["threads"], script.samples)
        for name in names:
            packages = ENGINES[name].packages
            if missing := [x for x in packages if importlib.util.find_spec(x) is None]:
                absent[name] = f"{missing[0]} is not installed"
                continue
            if is_large and name in NOT_FOR_LARGE:
                absent[name] = "to spare memory"
                continue
            pipe, answer = _start(name, setup, script, stack)
            if isinstance(answer, str):
                absent[name] = answer
                continue
            for contender, (logits, resident) in answer.items():
                turns[contender] = functools.partial(_ask, pipe, contender)
                figures[contender] = script.quality(expected, logits) | {"bytes": resident}
        times = take_turns(turns, options.rounds)
    results = {name: times[name] | figures[name] for name in times}
    return {"case": {"model": model}, "results": results, "absent": absent}
