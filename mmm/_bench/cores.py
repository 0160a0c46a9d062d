"""Suites that simulate many cores, and check the simulation on those that this machine has."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from .._api.matmul import matmul
from .._native.memory import Array, address
from .._native.program import Program
from .._plan.problem import Problem
from .._settings.config import get_config
from . import simulation
from .case import Options, Record, everyone_on, require
from .inputs import pair
from .products import doubling

MOST_CORES = 64
CALLS_PER_ROUND, WARMING_CALLS = 3, 3  # the second lets a model record its step
CACHED_TOKENS = 256


class _Call(NamedTuple):
    """Of a program."""

    program: Program
    seconds: float
    task_nanoseconds: Array


def _watch(work: Callable[[], object], *, alone: bool) -> _Call:
    """The work's longest program. If it is `alone`, the caller does every thread's tasks."""
    calls, run = [], Program.run

    def timed(program: Program, *addresses: int) -> int:
        native, team = program.native, program.native.pool.team
        times = np.zeros(native.steps[native.count - 1].end_task if native.count else 0, np.int64)
        if alone:
            native.pool.team, native.task_nanoseconds = 1, address(times)
        start = time.perf_counter()
        try:
            return run(program, *addresses)
        finally:
            calls.append(_Call(program, time.perf_counter() - start, times))
            native.pool.team, native.task_nanoseconds = team, None

    with mock.patch.object(Program, "run", timed):
        work()
    return max(calls, key=lambda call: call.seconds)


def _simulate(calls: list[_Call], p: Problem) -> tuple[float, float]:
    """The seconds, and the bytes that are moved. Each task has its best time, or one that another
    process held up here would hold up all cores there."""
    program, times = calls[-1].program, np.min([call.task_nanoseconds for call in calls], axis=0)
    phases = simulation.phases_of(program, times, p)
    played = simulation.play(phases, program.native.busy_threads)
    return played.nanoseconds / 1e9, played.bytes_moved


def _sweep(work: Callable[[], object], p: Problem, options: Options) -> Iterator[Record]:
    """Thread counts take turns, so that a noisy machine slows them all alike."""
    counts, real_cores = doubling(MOST_CORES), get_config()["threads"]
    alone: dict[int, list[_Call]] = {threads: [] for threads in counts}
    real: dict[int, list[_Call]] = {threads: [] for threads in counts if threads <= real_cores}
    for threads in counts * options.rounds:
        with everyone_on(threads):
            for _ in range(WARMING_CALLS):
                _watch(work, alone=threads not in real)
            for _ in range(CALLS_PER_ROUND):
                alone[threads].append(_watch(work, alone=True))
            for _ in range(CALLS_PER_ROUND if threads in real else 0):
                real[threads].append(_watch(work, alone=False))
    outside_tasks = min(x.seconds - int(x.task_nanoseconds.sum()) / 1e9 for x in alone[1])
    seconds, moved = {}, {}
    for threads in counts:
        played, moved[threads] = _simulate(alone[threads], p)
        seconds[threads, "mmm simulated"] = played + outside_tasks
        if threads in real:
            seconds[threads, "mmm real"] = min(call.seconds for call in real[threads])
    for threads in counts:
        results = {
            name: {
                "seconds": own,
                "speedup": seconds[1, name] / own,
                "efficiency": seconds[1, name] / own / threads,
                "bandwidth_share": moved[threads] / own / 1e9 / simulation.BYTES_PER_NANOSECOND,
            }
            for (count, name), own in seconds.items()
            if count == threads
        }
        yield {"case": {"threads": threads}, "results": results}
    yield {"summary": {"simulated bandwidth, GB/s": simulation.BYTES_PER_NANOSECOND}}


def cores(options: Options) -> Iterator[Record]:
    """Simulated: up to 64 cores on a product of 4096 at 80% zeros."""
    a, b = pair(options.scaled(4096), 0.8, 0.8)
    yield from _sweep(lambda: matmul(a, b), Problem(0, 0, 0, a=0.2, b=0.2), options)


def _llama(options: Options) -> Any:
    """Four blocks of Llama-3.2-1B's size, and a quarter of its head, with random weights."""
    transformers, heads = require("transformers", "torch"), max(4, options.scaled(32) // 4 * 4)
    config = transformers.LlamaConfig(
        vocab_size=1000 * heads,
        hidden_size=64 * heads,
        intermediate_size=256 * heads,
        num_hidden_layers=4,
        num_attention_heads=heads,
        num_key_value_heads=heads // 4,
    )
    return transformers.LlamaForCausalLM(config).eval()


def token_cores(options: Options) -> Iterator[Record]:
    """Simulated: up to 64 cores on the native call of one replayed token, in int8."""
    torch = require("torch", "torch")
    from ..torch import freeze

    freeze(model := _llama(options), storage="int8")
    prompt = torch.zeros(1, options.scaled(CACHED_TOKENS), dtype=torch.long)
    with torch.no_grad():
        cache = {name: x for name, x in model(prompt).items() if name != "logits"}

    def step() -> None:
        with torch.no_grad():
            model(prompt[:, :1], **cache)

    yield from _sweep(step, Problem(0, 0, 0, b_bytes=1 / 4), options)
