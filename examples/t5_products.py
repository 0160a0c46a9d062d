"""Multiply real sparse activations: the second MLP product of each layer of T5-small's encoder.

Needs the torch extra, and downloads google-t5/t5-small (240 MB) the first time.
"""

import functools
from typing import Any

import numpy as np
import torch
from t5_common import best_seconds, load

import mmm


def main() -> None:
    model, _, batch = load()
    operands: list[tuple[Any, Any]] = []
    for block in model.encoder.block:
        block.layer[-1].DenseReluDense.wo.register_forward_pre_hook(
            lambda layer, args: operands.append((args[0].flatten(0, 1), layer.weight.detach().T))
        )
    with torch.no_grad():
        model.encoder(**batch)

    print(f"back end {mmm.get_config()['backend']}")
    totals = np.zeros(3)
    for index, (activations, weights) in enumerate(operands):
        a, b = activations.numpy(), weights.numpy()
        prepared = mmm.prepare(b)
        expected = a @ b
        error = np.abs(mmm.matmul(a, b) - expected).max() / np.abs(expected).max()
        assert error < 1e-5, f"layer {index} differs from numpy by {error}"
        seconds = [
            best_seconds(functools.partial(np.matmul, a, b)),
            best_seconds(functools.partial(mmm.matmul, a, b)),
            best_seconds(functools.partial(mmm.matmul, a, prepared)),
        ]
        totals += seconds
        print(
            f"layer {index}: {a.shape} @ {b.shape}, {np.mean(a == 0):.1%} zeros, "
            f"error {error:.0e}, {seconds[0] / seconds[1]:.1f}x numpy"
        )
    print(
        f"all layers: {totals[0] / totals[1]:.1f}x numpy, "
        f"and {totals[0] / totals[2]:.1f}x with prepared weights"
    )


if __name__ == "__main__":
    main()
