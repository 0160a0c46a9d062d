"""The three settings. Strongest first: keyword, config_context, set_config, environment."""

import contextlib
import operator
import os
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any

import numpy as np

from .._native import loader
from .._native.backends import BACKENDS
from . import threads

MAX_THREADS = 1024
_TRUTHS = dict.fromkeys(("1", "true", "yes", "on"), True)
_TRUTHS |= dict.fromkeys(("0", "false", "no", "off"), False)


def parse_name(value: object, known: tuple[str, ...], source: str) -> str:
    """One of the known names, in any case and with any spaces, hyphens or underscores."""
    if not isinstance(value, str):
        raise TypeError(f"{source} must be a string, one of {', '.join(known)}; got {value!r}")
    if value in known:
        return value
    typed = "".join(value.lower().replace("-", " ").replace("_", " ").split())
    for name in known:
        if typed == name.replace("_", ""):
            return name
    raise ValueError(f"{source} is {value!r}, which is unknown; choose from {', '.join(known)}")


def _parse_backend(value: object, source: str) -> str:
    return parse_name(value, ("auto", *BACKENDS), source)


def _parse_threads(value: Any, source: str) -> int | str:
    message = f"{source} must be a whole number of at least 1, or 'auto'; got {value!r}"
    if isinstance(value, str):
        if value.strip().lower() == "auto":
            return "auto"
        value = int(value) if value.strip().isdecimal() else 0
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(message)
    if value < 1:
        raise ValueError(message)
    return min(operator.index(value), MAX_THREADS)


def _parse_reproducible(value: object, source: str) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    truth = _TRUTHS.get(str(value).strip().lower())
    if truth is None:
        raise ValueError(f"{source} must be true or false (1 or 0); got {value!r}")
    return truth


# name: (environment variable, parser, default)
_SETTINGS: dict[str, tuple[str, Callable[[Any, str], Any], Any]] = {
    "backend": ("MMM_BACKEND", _parse_backend, "auto"),
    "threads": ("MMM_NUM_THREADS", _parse_threads, "auto"),
    "reproducible": ("MMM_REPRODUCIBLE", _parse_reproducible, False),
}


class Layer:
    """The settings of set_config or of a config_context. Never changed, so it can be a key."""

    def __init__(self, values: dict[str, Any]) -> None:
        self.values = values


_process = _NO_SETTINGS = Layer({})
_context = ContextVar("mmm_config", default=_NO_SETTINGS)

# os.environ's own dict, which is twenty times as fast to miss in. Else the slow way.
_variables: Mapping[bytes, bytes] = getattr(os.environ, "_data", os.environb)


def state() -> tuple[object, ...]:
    """All that the settings depend on besides keywords and CPU affinity, cheaply."""
    get = _variables.get
    return (
        _context.get(),
        _process,
        get(b"MMM_BACKEND"),
        get(b"MMM_NUM_THREADS"),
        get(b"MMM_REPRODUCIBLE"),
        get(b"OMP_NUM_THREADS"),
        threads.limit,
    )


def setting(name: str, keyword: object = None) -> Any:
    """The value in force, with "auto" not yet resolved."""
    variable, parse, default = _SETTINGS[name]
    if keyword is not None:
        return parse(keyword, name)
    for layer in (_context.get(), _process):
        if name in layer.values:
            return layer.values[name]
    text = os.environ.get(variable, "").strip()
    return parse(text, variable) if text else default


def thread_count(keyword: object = None) -> int:
    return threads.allowed(setting("threads", keyword))


def _checked(**given: object) -> dict[str, Any]:
    values = {name: setting(name, value) for name, value in given.items() if value is not None}
    if values.get("backend", "auto") != "auto":
        loader.load(values["backend"], 4)
    return values


def set_config(
    *,
    backend: str | None = None,
    threads: int | str | None = None,
    reproducible: bool | None = None,
) -> None:
    """Change settings for the whole process. None leaves one as it is; "auto" lets mmm choose."""
    global _process
    values = _checked(backend=backend, threads=threads, reproducible=reproducible)
    _process = Layer(_process.values | values)


@contextlib.contextmanager
def config_context(
    *,
    backend: str | None = None,
    threads: int | str | None = None,
    reproducible: bool | None = None,
) -> Iterator[None]:
    """Change settings inside a `with` block, for this thread or asyncio task only."""
    values = _checked(backend=backend, threads=threads, reproducible=reproducible)
    token = _context.set(Layer(_context.get().values | values))
    try:
        yield
    finally:
        _context.reset(token)


def get_config() -> dict[str, Any]:
    """The settings in force, with "auto" resolved."""
    return {
        "backend": loader.load(setting("backend"), 4).backend,
        "threads": thread_count(),
        "reproducible": setting("reproducible"),
    }
