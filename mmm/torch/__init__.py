"""PyTorch inference on sparse activations. Needs the `torch` extra."""

import importlib.util

from .._names import publish

if importlib.util.find_spec("torch") is None:
    raise ModuleNotFoundError(
        "mmm.torch needs PyTorch; install it, or mmm with its torch extra", name="torch"
    )

from ._accelerate import LayerReport, Report, accelerate
from ._linear import Linear

__all__ = ["LayerReport", "Linear", "Report", "accelerate"]

publish(__name__, __all__)


def __getattr__(name: str) -> type:
    """The classes that need transformers, which is slow to import and may be absent."""
    if name != "Conv1D":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ._conv1d import Conv1D

    return Conv1D
