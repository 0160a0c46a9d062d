"""Masked matrix multiplication: `a @ b` on the CPU, skipping the zeros it finds at run time."""

from . import _config, _threads
from ._config import config_context, get_config, set_config
from ._explain import Plan, plan
from ._info import info
from ._masks import BlockMask, Positive, Threshold, TopK
from ._matmul import matmul
from ._mlp import MLP
from ._native.loader import BackendError, available_backends
from ._plan.kernels import METHODS
from ._prepared import Prepared, prepare
from ._version import __version__

__all__ = [
    "METHODS",
    "MLP",
    "BackendError",
    "BlockMask",
    "Plan",
    "Positive",
    "Prepared",
    "Threshold",
    "TopK",
    "__version__",
    "available_backends",
    "config_context",
    "get_config",
    "info",
    "matmul",
    "plan",
    "prepare",
    "set_config",
]

_threads.register_with_threadpoolctl(_config.thread_count)
