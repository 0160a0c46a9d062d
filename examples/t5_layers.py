"""Speed up T5-small with one line, then trade accuracy for speed by turning neurons off.

Needs the torch extra, and downloads google-t5/t5-small (240 MB) the first time.
"""

import copy
import functools
from typing import Any

import numpy as np
import torch
from t5_common import best_seconds, load

import mmm
import mmm.torch


def accelerate_model(stock: Any, tokenizer: Any, batch: Any) -> None:
    fast = copy.deepcopy(stock)
    report = mmm.torch.accelerate(fast.encoder, **batch)
    print(*[line for line in str(report).splitlines() if "too dense" not in line], sep="\n")

    prompts = ["translate English to German: The weather is fine, so we walk to the river."] * 4
    inputs = tokenizer(prompts, return_tensors="pt")
    before, after = (model.generate(**inputs, max_new_tokens=24) for model in (stock, fast))
    assert torch.equal(before, after), "greedy generation changed"
    print("same tokens:", tokenizer.decode(after[0], skip_special_tokens=True))

    slow, quick = (best_seconds(functools.partial(m.encoder, **batch), 4) for m in (stock, fast))
    print(f"encoder: {slow * 1e3:.0f} ms stock, {quick * 1e3:.0f} ms accelerated")


def select_neurons(model: Any, batch: Any) -> None:
    """Deja Vu trains a predictor of the neurons that matter. Here an oracle stands in for it."""
    block = model.encoder.block[3].layer[-1].DenseReluDense
    inputs: list[Any] = []
    block.register_forward_pre_hook(lambda _, args: inputs.append(args[0].flatten(0, 1).numpy()))
    model.encoder(**batch)
    x, w1, w2 = inputs[0], block.wi.weight.detach().numpy().T, block.wo.weight.detach().numpy().T

    mlp = mmm.MLP(w1, w2)
    hidden = np.maximum(x @ w1, 0)
    expected, importance = hidden @ w2, hidden * np.linalg.norm(w2, axis=1)
    dense = best_seconds(lambda: np.maximum(x @ w1, 0) @ w2)
    choices: dict[str, Any] = {"all on": None}
    for share in (0.5, 0.25, 0.12):
        top = mmm.TopK(int(share * len(w2)))
        choices[f"{share:.0%} on, one set"] = top(np.linalg.norm(importance, axis=0))
    for share in (0.12, 0.03, 0.01):
        choices[f"{share:.0%} on, per token"] = mmm.TopK(int(share * len(w2)))(importance)

    print(f"\n{'neurons':20}{'speed-up':>10}{'change in output':>18}")
    for name, neurons in choices.items():
        change = np.linalg.norm(mlp(x, neurons) - expected) / np.linalg.norm(expected)
        speedup = dense / best_seconds(functools.partial(mlp, x, neurons))
        print(f"{name:20}{speedup:9.1f}x{change:18.1%}")


def main() -> None:
    model, tokenizer, batch = load()
    with torch.no_grad():
        accelerate_model(model, tokenizer, batch)
        select_neurons(model, batch)


if __name__ == "__main__":
    main()
