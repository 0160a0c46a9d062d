"""PyTorch inference on sparse activations. Needs the `torch` extra."""

import importlib.util

if importlib.util.find_spec("torch") is None:
    raise ModuleNotFoundError(
        "mmm.torch needs PyTorch; install it, or mmm with its torch extra", name="torch"
    )

from ._accelerate import LayerReport, Report, accelerate
from ._linear import Linear

__all__ = ["LayerReport", "Linear", "Report", "accelerate"]

for _public in (LayerReport, Linear, Report):
    _public.__module__ = __name__  # pickles name the class, and must outlive its file's name


def __getattr__(name: str) -> type:
    """The classes that need transformers, which is slow to import and may be absent."""
    if name != "Conv1D":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from ._conv1d import Conv1D

    return Conv1D
