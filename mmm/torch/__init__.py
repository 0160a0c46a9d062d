"""PyTorch on sparse activations. Needs the `torch` extra."""

import importlib.util

if importlib.util.find_spec("torch") is None:
    raise ModuleNotFoundError(
        "mmm.torch needs PyTorch; install it, or mmm with its torch extra", name="torch"
    )

from .._names import publish
from ._accelerate import accelerate
from ._calibrate import Thresholds, calibrate
from ._freeze import freeze
from ._frozen import FrozenLinear
from ._linear import Linear
from ._matmul import matmul
from ._report import LayerReport, Report
from ._weight import FrozenWeight

__all__ = [
    "FrozenLinear",
    "FrozenWeight",
    "LayerReport",
    "Linear",
    "Report",
    "Thresholds",
    "accelerate",
    "calibrate",
    "freeze",
    "matmul",
]

publish(__name__, __all__)


def __getattr__(name: str) -> object:
    """The classes that need transformers, which is slow to import and may be absent."""
    if name not in ("Conv1D", "FrozenConv1D"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from . import _conv1d

    return getattr(_conv1d, name)
