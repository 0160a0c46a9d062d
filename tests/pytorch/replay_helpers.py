"""A frozen model beside its stock twin, and ways to hold the two equal."""

import copy
import functools

from architectures import error_of, generated, prompts, reasons, tiny
from torch_helpers import cache_name, frozen, torch, transformers

import mmm.torch


@functools.cache
def _tiny(kind, options):
    return tiny(kind, **dict(options))


def twins(kind="llama", **options):
    """Frozen in float32, and stock. Two blocks will do."""
    options.setdefault("num_layers" if kind == "t5" else "num_hidden_layers", 2)
    options |= {"num_decoder_layers": 2} if kind == "t5" else {}
    stock = _tiny(kind, tuple(options.items()))
    return frozen(copy.deepcopy(stock), None), copy.deepcopy(stock)


def assert_same(model, stock, tolerance=2e-5, **options):
    found, expected = generated(model, **options), generated(stock, **options)
    assert error_of(found, expected) < tolerance
    return found, expected


def assert_replayed(model):
    assert set(reasons(model)) == {None}, set(reasons(model))


def is_whole(model):
    return mmm.torch.report(model).step is None


class Stepper:
    """Feeds a model one given token at a time, so that a test can act between two steps."""

    def __init__(self, model, warm=4, cache=None):
        self.model, self.cache = model, cache
        if cache is None:
            self.cache = transformers().DynamicCache(config=model.config)
            self.step(prompts())
        for _ in range(warm):
            self.step()

    def step(self, ids=None, **options):
        ids = torch.tensor([[5 + self.cache.get_seq_length() % 100]]) if ids is None else ids
        with torch.no_grad():
            return self.model(ids, **{cache_name(): self.cache}, **options)

    def logits(self, count=1):
        return torch.cat([self.step().logits for _ in range(count)]).float()
