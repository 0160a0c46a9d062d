"""The suite for a real ReLU model, under `accelerate`."""

import copy
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._native.memory import Array
from .case import Options, Record, require
from .rivals import field
from .text import english
from .timing import Contender


def t5(options: Options) -> Iterator[Record]:
    """google-t5/t5-small on English text, stock and accelerated; downloads the model."""
    torch, transformers = require("torch", "torch"), require("transformers", "torch")
    from ..torch import accelerate

    tokenizer = transformers.AutoTokenizer.from_pretrained("google-t5/t5-small")
    stock = transformers.T5ForConditionalGeneration.from_pretrained("google-t5/t5-small").eval()
    text = english(options.scaled(16))
    batch = tokenizer(text, max_length=128, truncation=True, padding=True, return_tensors="pt")
    fast = copy.deepcopy(stock)
    accelerate(fast, **batch, decoder_input_ids=batch.input_ids)

    products: list[tuple[Array, Array]] = []
    hooks = [
        block.layer[-1].DenseReluDense.wo.register_forward_pre_hook(
            lambda wo, args: products.append(
                (args[0].flatten(0, 1).numpy(), wo.weight.detach().numpy().T)
            )
        )
        for block in stock.encoder.block
    ]
    with torch.inference_mode():
        memory = stock.encoder(batch.input_ids[:1])
        products.clear()
        stock.encoder(**batch)
    for hook in hooks:
        hook.remove()
    for layer, (a, b) in enumerate(products):
        zeros = round(float(np.mean(a == 0)), 3)
        yield options.race(
            field(a, b, ("numpy", "torch dense")), part=f"product {layer}", zeros=zeros
        )

    start = torch.zeros((1, 1), dtype=torch.long)
    parts = {
        "encoder": lambda model: model.encoder(**batch).last_hidden_state,
        "one token": lambda model: model(encoder_outputs=memory, decoder_input_ids=start).logits,
    }
    for name, part in parts.items():
        run = torch.inference_mode()(part)
        contenders = {
            "torch": Contender(functools.partial(run, stock), baseline=True),
            "mmm": Contender(functools.partial(run, fast)),
        }
        yield options.race(contenders, part=name)

    def fine_tune(model: Any) -> Any:
        model.zero_grad()
        torch.manual_seed(0)  # for dropout
        model.train()(**batch, labels=batch.input_ids).loss.backward()
        # In the encoder, even stock's gradients are further from float64's than the check allows.
        return model.decoder.block[0].layer[-1].DenseReluDense.wo.weight.grad

    contenders = {
        "torch": Contender(functools.partial(fine_tune, stock), baseline=True),
        "mmm": Contender(functools.partial(fine_tune, fast)),
    }
    yield options.race(contenders, part="forward and backward")
