"""Times contenders in turns, so that a noisy machine slows them all alike, and checks each."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# Idle threads of OpenBLAS and of OpenMP spin for up to this long, on the next contender's cores.
SETTLE_SECONDS = 0.2

# A contender this many times slower than dense is timed in the first round only.
HOPELESS = 3

CONVERTED = ", conversion free"


class WrongProductError(Exception):
    pass


class Contender(NamedTuple):
    run: Callable[..., Any]  # takes what `convert` returns
    convert: Callable[[], tuple[Any, ...]] | None = None
    baseline: bool = False  # speed-ups are against the fastest of these
    expected: Any = None  # its own right result, if that is not the first contender's
    rest: float = 0  # seconds before its turn, beside those that all get


class Figure(NamedTuple):
    seconds: float  # the median of the rounds' best times
    speedup: float  # the median of the rounds' ratios
    error: float  # against the first contender's result, relative to its largest entry


def _call(contender: Contender) -> tuple[Any, float, float]:
    start = time.perf_counter()
    converted = contender.convert() if contender.convert else ()
    middle = time.perf_counter()
    result = contender.run(*converted)
    end = time.perf_counter()
    return result, end - start, end - middle


def _turn(contender: Contender, settle: float, seconds: float) -> tuple[Any, float, float]:
    """The result, and the best times with and without conversion."""
    time.sleep(settle + contender.rest)
    result, *first = _call(contender)
    times = [tuple(first)]
    spent = first[0]
    while spent < (1 if len(times) < 3 else seconds):
        del result
        result, *again = _call(contender)
        times.append(tuple(again))
        spent += again[0]
    return result, min(whole for whole, _ in times), min(bare for _, bare in times)


def check(name: str, result: Any, expected: Any) -> float:
    result, expected = np.asarray(result), np.asarray(expected)
    error = float(np.abs(result - expected).max() / (np.abs(expected).max() or 1))
    if not error <= 1000 * np.finfo(expected.dtype).eps:
        raise WrongProductError(f"{name} gave a wrong product: relative error {error:.2g}")
    return error


def race(
    contenders: dict[str, Contender], rounds: int, settle: float, turn: float
) -> dict[str, Figure]:
    """A turn lasts `turn` seconds, after `settle` seconds for idle threads to fall asleep."""
    times: dict[str, list[float]] = {}
    ratios: dict[str, list[float]] = {}
    errors: dict[str, float] = {}
    expected = None
    for _ in range(rounds):
        now = {}
        for name, contender in contenders.items():
            result, now[name], bare = _turn(contender, settle, turn)
            if contender.convert:
                now[name + CONVERTED] = bare
            if name not in errors:
                expected = result if expected is None else expected
                own = expected if contender.expected is None else contender.expected
                errors[name] = errors[name + CONVERTED] = check(name, result, own)
            del result
        baseline = min(now[name] for name, c in contenders.items() if c.baseline)
        for name, seconds in now.items():
            times.setdefault(name, []).append(seconds)
            ratios.setdefault(name, []).append(baseline / seconds)
        contenders = {
            name: contender
            for name, contender in contenders.items()
            if name == "mmm"
            or contender.rest
            or now.get(name + CONVERTED, now[name]) < HOPELESS * baseline
        }
    return {
        name: Figure(statistics.median(times[name]), statistics.median(ratios[name]), errors[name])
        for name in times
    }
