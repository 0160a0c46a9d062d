"""Masked matrix multiplication: `a @ b` on the CPU, skipping the zeros it finds at run time.

Attributes:
    METHODS: The names that `method` takes: "auto", "dense", and each native kernel's.
    __version__: The release, as a string.
"""

from . import _names
from ._api.gather import gather_matmul
from ._api.info import info
from ._api.matmul import matmul
from ._api.mlp import MLP
from ._api.plan import Plan, plan
from ._api.prepared import Prepared, prepare
from ._native.loader import BackendError, available_backends
from ._operands.masks import BlockMask, Positive, Threshold, TopK
from ._plan.kernels import METHODS
from ._settings.config import config_context, get_config, set_config
from ._settings.config import thread_count as _thread_count
from ._settings.threads import register_with_threadpoolctl as _register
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
    "gather_matmul",
    "get_config",
    "info",
    "matmul",
    "plan",
    "prepare",
    "set_config",
]

_names.publish(__name__, __all__)
_register(_thread_count)
