"""Readies a model for inference: its layers are frozen, and its decoder blocks replay."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from torch import nn

from ._frozen.describe import describe_layers
from ._frozen.freeze import freeze_layers
from ._model.report import Report
from ._replay.install import forget_recordings, outcomes, set_replay


def _with_outcomes(layers: Report, model: nn.Module) -> Report:
    blocks, step = outcomes(model)
    return dataclasses.replace(layers, blocks=blocks, step=step)


def freeze(
    model: nn.Module,
    *,
    storage: Any = None,
    thresholds: Mapping[str, float] | None = None,
    bits: float | None = None,
    replay: bool = True,
) -> Report:
    """Ready a model for inference, in place.

    Each `torch.nn.Linear` and transformers `Conv1D` on the CPU then holds its weight once, in
    `storage`, and skips the zeros of its input. So do the experts of transformers' mixtures, whose
    routers keep their precision. Frozen weights do not require gradients.

    Args:
        storage: "float32", "float16", "bfloat16", "int8" or "int4x2". By default each weight stays
            as it is held.
        thresholds: By layer name, as from `calibrate`. In a call with at most 8 tokens, the layer
            treats inputs that are no larger as zeros. This changes the model's output.
        bits: For "int4x2": the most that a call of up to 8 tokens reads of a weight, on average.
            Fewer are faster and less exact. By default 8. It can be changed without `storage`.
        replay: Whether a transformers model's decoding steps of up to 8 tokens are recorded, and
            then run as native code. Outputs change only by rounding.

    Returns:
        Each layer's storage, or why it was left, and the bytes before and after.
    """
    if not isinstance(replay, bool):
        raise TypeError(f"replay must be True or False; got {replay!r}")
    forget_recordings(model)  # which would keep the old weights alive
    layers = freeze_layers(model, storage, bits, thresholds)
    set_replay(model, replay)
    return _with_outcomes(layers, model)


def report(model: nn.Module) -> Report:
    """Describe a model as it is now: its layers' storages, and which decoder blocks replay."""
    return _with_outcomes(describe_layers(model), model)
