"""PyTorch on sparse activations. Needs the `torch` extra."""

import importlib.util

if importlib.util.find_spec("torch") is None:
    raise ModuleNotFoundError(
        "mmm.torch needs PyTorch; install it, or mmm with its torch extra", name="torch"
    )

import torch

if torch.__version__ < (2, 8):  # type: ignore[operator]
    raise ImportError(f"mmm.torch needs PyTorch 2.8 or later, and found {torch.__version__}")

from .._names import publish
from ._calibration.calibrate import Thresholds, calibrate
from ._frozen.experts import FrozenExperts
from ._frozen.layer import FrozenLinear
from ._frozen.weight import FrozenWeight
from ._inference import freeze, report
from ._model.report import LayerReport, Report
from ._operators.matmul import matmul
from ._replay.forward import ReplayedForward
from ._trainable.accelerate import accelerate
from ._trainable.linear import Linear

__all__ = [
    "FrozenExperts",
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
    "report",
]

publish(__name__, [*__all__, ReplayedForward.__name__])  # which only pickles name
torch.serialization.add_safe_globals([Thresholds])

# These need transformers, which is slow to import and may be absent.
_LAZY = {"Conv1D": "._trainable.conv1d", "FrozenConv1D": "._frozen.conv1d"}


def __getattr__(name: str) -> object:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(_LAZY[name], __name__), name)
    publish(__name__, [name])
    return globals()[name]
