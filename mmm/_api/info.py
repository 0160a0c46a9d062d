"""What mmm found on this machine."""

from typing import Any

from .._native import loader
from .._native.backends import BACKENDS
from .._native.cpu import this_cpu
from .._settings import prices
from .._settings.config import get_config
from .._version import __version__


def _describe(backend: str) -> dict[str, Any]:
    reason = loader.unavailable_reason(backend)
    sizes = {} if reason else loader.ITEM_SIZES
    libraries = {dtype: str(loader.library_path(backend, size)) for dtype, size in sizes.items()}
    return {"available": reason is None, "libraries": libraries, "reason": reason}


def info() -> dict[str, Any]:
    """The CPU, each back end's libraries or the reason it cannot run, the settings in force,
    and whether the planner's prices are those of `mmm tune`.

    A setting that cannot be met is reported under `config["error"]`, not raised.
    """
    cpu = this_cpu()
    try:
        config = get_config()
    except (ValueError, loader.BackendError) as error:
        config = {"error": str(error)}
    return {
        "version": __version__,
        "cpu": {
            "name": cpu.name,
            "machine": cpu.machine,
            "l1_bytes": cpu.l1_bytes,
            "l2_bytes": cpu.l2_bytes,
            "l3_bytes": cpu.l3_bytes,
        },
        "backends": {name: _describe(name) for name in BACKENDS},
        "config": config,
        "prices": None if "error" in config else prices.describe(config["backend"]),
    }
