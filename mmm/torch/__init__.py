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
