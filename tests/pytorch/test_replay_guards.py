"""A recording is a guess that the next step does the same. These are ways for that to be false."""

import copy
import itertools
import logging
import os
import random
import re
import sys
import time
import types

import numpy as np
import pytest
from architectures import generated, reasons
from replay_helpers import Stepper, assert_replayed, assert_same, is_whole, twins
from torch_helpers import close, torch, transformers

import mmm.torch
from mmm.torch._replay.guards import fingerprints

nn = torch.nn


def block(model):
    return model.model.layers[1]


def assert_alike(steppers, count=1, tolerance=2e-5):
    found, expected = (x.logits(count) for x in steppers)
    close(found, expected, atol=tolerance * float(expected.abs().max()), rtol=0)


def replace_hooks_and_add_one(m):
    block(m).mlp._forward_hooks = type(block(m).mlp._forward_hooks)()
    Stepper(m)
    block(m).mlp.register_forward_hook(lambda *x: x[2] * 2)


def swap_class(m):
    class Doubled(type(block(m).mlp)):
        def forward(self, x):
            return 2 * super().forward(x)

    block(m).mlp.__class__ = Doubled


def wrap_forward(m):
    old = block(m).forward
    block(m).forward = lambda x, *args, **kwargs: old(x.flip(-1), *args, **kwargs)


def move_memory(m):
    block(m).mlp.up_proj.weight.share_memory_().mul_(2)
    block(m).input_layernorm.weight.share_memory_().mul_(2)


def norm(m):
    return block(m).input_layernorm


CHANGES = {
    "a hook": lambda m: block(m).mlp.register_forward_hook(lambda *x: x[2] * 2),
    "a pre-hook": lambda m: block(m).mlp.up_proj.register_forward_pre_hook(lambda _, x: -x[0]),
    "a block's hook": lambda m: block(m).register_forward_hook(lambda *x: x[2].add_(1)),
    "the head's hook": lambda m: m.lm_head.register_forward_hook(lambda *x: x[2] * 2),
    "a hook in a new dict": replace_hooks_and_add_one,
    "a module": lambda m: setattr(block(m).mlp, "act_fn", nn.Tanh()),
    "a class": swap_class,
    "a forward": lambda m: setattr(block(m).mlp, "forward", torch.tanh),
    "a wrapper": wrap_forward,
    "a block's MLP": lambda m: setattr(block(m), "mlp", m.model.layers[0].mlp),
    "fewer blocks": lambda m: setattr(m.model, "layers", m.model.layers[:1]),
    "a write": lambda m: norm(m).weight.mul_(2),
    "a write to data": lambda m: norm(m).weight.data.mul_(2),
    "new data": lambda m: setattr(norm(m).weight, "data", norm(m).weight * 2),
    "a view as data": lambda m: setattr(norm(m).weight, "data", norm(m).weight[:1].expand(64)),
    "a parameter": lambda m: setattr(norm(m), "weight", nn.Parameter(norm(m).weight * 2)),
    "a frozen write": lambda m: block(m).mlp.up_proj.weight.mul_(2),
    "frozen data": lambda m: setattr(block(m).mlp.up_proj.weight, "data", torch.ones(88, 64)),
    "a plain weight": lambda m: setattr(
        block(m).mlp.up_proj, "weight", nn.Parameter(torch.ones(88, 64))
    ),
    "a bias": lambda m: setattr(block(m).mlp.down_proj, "bias", nn.Parameter(torch.ones(64))),
    "moved memory": move_memory,
    "the tied embedding": lambda m: m.model.embed_tokens.weight.data.mul_(2),
    "a buffer": lambda m: m.model.rotary_emb.inv_freq.mul_(3),
    "scaling": lambda m: setattr(block(m).self_attn, "scaling", 3.0),
    "epsilon": lambda m: setattr(norm(m), "variance_epsilon", 3.0),
    "the config": lambda m: setattr(m.config, "num_hidden_layers", 1),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_counts_from_the_next_step_on(change):
    model, stock = twins(tie_word_embeddings=True)
    unchanged, *steppers = (Stepper(x) for x in (copy.deepcopy(stock), model, stock))
    assert_replayed(model)
    with torch.no_grad():
        for x in (model, stock):
            CHANGES[change](x)
    found, expected = (x.logits() for x in steppers)
    close(found, expected, atol=2e-5 * float(expected.abs().max()), rtol=0)
    assert (expected - unchanged.logits()).abs().max() > 1e-3
    assert_alike(steppers, 5)
    assert reasons(model)[0] is None


@pytest.mark.parametrize("change", ["a hook", "a class", "new data", "frozen data", "moved memory"])
def test_so_it_does_where_objects_have_no_fingerprints(monkeypatch, change):
    monkeypatch.setattr(fingerprints, "_works", lambda _: False)
    test_a_change_counts_from_the_next_step_on(change)


def test_objects_have_fingerprints_here():
    module = nn.Linear(2, 2)
    assert all(fingerprints.spans_of(x) for x in (module, module.weight))
    assert fingerprints.has_version(vars(module))
    assert fingerprints.spans_of(vars(module)) or sys.version_info >= (3, 13)


@pytest.mark.parametrize("what", ["class", "global", "functional", "attention", "all modules"])
def test_a_patch_counts_from_the_next_step_on(monkeypatch, request, what):
    steppers = [Stepper(x) for x in twins()]
    source, before = transformers().models.llama.modeling_llama, copy.deepcopy(steppers[1]).logits()
    if what == "class":
        monkeypatch.setattr(source.LlamaMLP, "forward", lambda _, x: x)
    elif what == "global":
        monkeypatch.setattr(source, "rotate_half", lambda x: x)
    elif what == "functional":
        monkeypatch.setattr(nn.functional, "silu", lambda x, **_: x)
    elif what == "attention":

        def only_queries(_, queries, *__, **___):
            return queries.transpose(1, 2), None

        monkeypatch.setitem(source.ALL_ATTENTION_FUNCTIONS._global_mapping, "sdpa", only_queries)
    else:
        hook = nn.modules.module.register_module_forward_pre_hook(
            lambda own, x: 2 * x[0] if isinstance(own, source.LlamaMLP) else None
        )
        request.addfinalizer(hook.remove)
    assert (copy.deepcopy(steppers[1]).logits() - before).abs().max() > 1e-3
    assert_alike(steppers, 5)


def test_training_and_casts_count_from_the_next_step_on():
    model, stock = twins(attention_dropout=0.5)
    steppers = [Stepper(x) for x in (model, stock)]
    found = []
    for stepper in steppers:
        stepper.model.train()
        torch.manual_seed(0)
        found.append(stepper.logits(6))
    close(*found, atol=2e-5, rtol=0)
    assert all("random" in x for x in reasons(model))
    for dtype, tolerance in ((torch.bfloat16, 0.05), (torch.float32, 2e-5), (torch.float64, 1e-5)):
        assert_alike([Stepper(x.eval().to(dtype), warm=0) for x in (model, stock)], 4, tolerance)
        assert (None in reasons(model)) == (dtype != torch.float64)


def test_a_threshold_counts_from_the_next_step_on():
    model, plain = twins()
    mmm.torch.freeze(plain, replay=False)
    steppers = [Stepper(x) for x in (model, plain)]
    for x in (model, plain):
        block(x).mlp.down_proj.threshold = 0.2
    assert_alike(steppers, 4)
    assert_replayed(model)


def test_replay_resumes_once_a_hook_is_removed():
    model = twins()[0]
    calls, stepper = [], Stepper(model)
    with block(model).mlp.register_forward_hook(lambda *_: calls.append(1)):
        stepper.logits(5)
    assert len(calls) == 5
    stepper.logits(3)
    assert is_whole(model)


def with_factor(model, factor, **attributes):
    """The second block's hidden state is multiplied by factor(block, hidden, cache)."""

    class Scaled(type(block(model))):
        def forward(self, hidden, *args, **kwargs):
            cache = kwargs.get("cache", kwargs.get("past_key_values"))
            return super().forward(hidden * factor(self, hidden, cache), *args, **kwargs)

    block(model).__class__ = Scaled
    vars(block(model)).update(copy.deepcopy(attributes))
    return model


calls = 0


def count_in_global(*_):
    global calls
    calls += 1
    return 1 + (calls % 16 > 9)


def count_in_attribute(own, *_):
    own.calls += 1
    return 1 + (own.calls > 9)


def count_in_class(own, *_):
    type(own).seen = getattr(type(own), "seen", 0) + 1
    return 1 + (type(own).seen > 9)


def count_in_object(own, *_):
    own.state.counts[0] += 1
    return 1 + (own.state.counts[0] > 9)


def count_in_tensor(own, *_):
    return own.steps.add_(0.1)


def count_in_array(own, *_):
    own.array[0] += 1
    return 1 + int(own.array[0] > 9)


def count_in_cache(_, __, cache):
    cache.calls = getattr(cache, "calls", 0) + 1
    return 1 + (cache.calls > 9)


def count_on_weight(own, *_):
    weight = own.input_layernorm.weight
    weight.calls = getattr(weight, "calls", 0) + 1
    return 1 + (weight.calls > 9)


def keep_length(own, _, cache):
    before, own.length = own.length, cache.get_seq_length(1)
    return 1 + torch.ones(before).sum() / 100


def fail_if_watched(_, __, cache):
    if type(cache.get_seq_length(1)) is not int:
        raise TypeError
    return 1


UNSAFE = {
    "a value": (lambda _, x, __: 2 if x[0, -1, 0] > 0 else 1, "values"),
    "an item": (lambda _, x, __: x.abs().max().item(), "values"),
    "a list": (lambda _, x, __: 1 + (x.tolist()[0][-1][0] > 0), "values"),
    "numpy": (lambda _, x, __: 1 + float(x.numpy().max() > 0.4), "values"),
    "a shape by value": (lambda _, x, __: 1 + len(x[x > 0]) / 99, "values"),
    "the position": (lambda _, __, c: 1 + (c.get_seq_length(1) > 16), "position"),
    "a late position": (lambda _, __, c: 1 + (0.1 * c.get_seq_length() > 1.7), "position"),
    "the keys' length": (
        lambda _, __, c: 1 + (c.get_seq_length() and c.layers[0].keys.shape[2] > 16),
        "position",
    ),
    "a loop": (lambda _, __, c: sum(0.1 for _ in range(c.get_seq_length())), "position"),
    "a global": (count_in_global, "state"),
    "an attribute": (count_in_attribute, "state"),
    "a class": (count_in_class, "state"),
    "an object": (count_in_object, "state"),
    "a tensor": (count_in_tensor, "in place"),
    "an array": (count_in_array, "ndarray"),
    "the cache": (count_in_cache, "being recorded|too often"),
    "a weight": (count_on_weight, "state"),
    "an iterator": (lambda own, *_: 1 + (next(own.counter) > 9), "count"),
    "a log": (lambda own, x, _: own.log.append(x) or len(own.log) / 9, "state"),
    "a kept length": (keep_length, "state"),
    "the clock": (lambda *_: 1 + (time.time() < 0), "time"),
    "random": (lambda *_: 1 + (random.random() < 0), "random"),
    "numpy's random": (lambda *_: 1 + (np.random.default_rng().random() < 0), "cannot be watched"),
    "the environment": (lambda *_: 1 + ("MMM_NONE" in os.environ), "os"),
    "print": (lambda *_: print(end="") or 1, "print"),
    "logging": (lambda *_: logging.info("step") or 1, "logging"),
    "an unknown operation": (lambda _, x, __: x.cumsum(-1).tanh(), "cumsum"),
    "a write to its input": (
        lambda _, x, __: x.detach().view(torch.int32).bitwise_and_(-1)[0, 0, 0] * 0 + 1,
        ".",
    ),
    "a failure when watched": (fail_if_watched, "failed while it was recorded"),
}


@pytest.mark.parametrize("name", UNSAFE)
def test_python_that_a_replay_would_miss_keeps_its_block_from_replaying(name):
    global calls
    factor, reason = UNSAFE[name]
    state = {"calls": 0, "steps": torch.ones(1), "array": np.zeros(1), "log": [], "length": 0}
    state |= {"state": types.SimpleNamespace(counts=[0])}
    models, found = [with_factor(x, factor, **state) for x in twins()], []
    for model in models:
        calls, block(model).counter = 0, itertools.count()
        stepper = Stepper(model, warm=0)
        found.append((stepper.logits(14), [x.keys for x in stepper.cache.layers], calls))
    close(*found, atol=1e-4, rtol=0)
    assert block(models[0]).calls == block(models[1]).calls
    first, second = reasons(models[0])
    assert first is None or name == "the cache"
    assert re.search(reason, second)


SAFE = {
    "the position as a number": lambda _, x, c: (
        1 + torch.full_like(x, 0.01) * torch.tensor(c.get_seq_length(1))
    ),
    "a setting": lambda own, *_: own.settings["factor"][0] * np.sqrt(2.0),
    "a closure": (lambda factors: lambda *_: factors[0])([1.5]),
}


@pytest.mark.parametrize("name", SAFE)
def test_a_users_python_that_can_be_watched_replays(name):
    models = [with_factor(x, SAFE[name], settings={"factor": [1.5]}) for x in twins()]
    steppers = [Stepper(x) for x in models]
    assert_alike(steppers, 3)
    assert is_whole(models[0])
    for model in models:
        block(model).settings["factor"][0] = 3
    if name == "a closure":
        SAFE[name].__closure__[0].cell_contents[0] += 1
    assert_alike(steppers, 3)


def test_sizes_that_a_step_puts_away_are_plain():
    def keep(own, _, cache):
        own.heads = cache.layers[0].keys.shape[1:3] if cache.get_seq_length() else ()
        own.heads = own.heads[:1] + tuple(0 * x for x in own.heads[1:])
        return 1

    model = with_factor(twins()[0], keep)
    stepper = Stepper(model, warm=0)
    for _ in range(6):
        stepper.step()
        assert [type(x) for x in block(model).heads] == [int, int]
    assert reasons(model)[1] is not None


def test_a_slice_that_the_cache_outgrows_is_not_taken_for_all_of_it(monkeypatch):
    sdpa = transformers().AttentionInterface()["sdpa"]

    def first_few(module, queries, keys, values, *args, **kwargs):
        return sdpa(module, queries, keys[:, :, :14], values[:, :, :14], *args, **kwargs)

    monkeypatch.setitem(transformers().AttentionInterface._global_mapping, "sdpa", first_few)
    model, stock = twins()
    steppers = [Stepper(x) for x in (model, stock)]
    assert_replayed(model)
    assert_alike(steppers, 10)


def test_a_module_that_keeps_changing_is_soon_left_alone(monkeypatch):
    model, stock = twins()
    steppers = [Stepper(x) for x in (model, stock)]
    for step in range(80):
        for x in (model, stock):
            block(x).self_attn.scaling = 1 / (step + 2)
        assert_alike(steppers)
    assert reasons(model) == [None, "it, or its arguments, changed too often"]


def test_a_nan_is_left_to_the_layers_and_replay_goes_on():
    model, plain = twins()
    mmm.torch.freeze(plain, replay=False)
    steppers = [Stepper(x) for x in (model, plain)]
    for x in (model, plain):
        x.model.embed_tokens.weight.data[4] = torch.nan
    found = [copy.deepcopy(x.cache) for x in steppers]
    found = [Stepper(x.model, 0, cache) for x, cache in zip(steppers, found, strict=True)]
    assert all(x.step(torch.tensor([[4]])).logits.isnan().all() for x in found)
    assert found[0].cache.get_seq_length(1) == found[1].cache.get_seq_length(1)
    assert None not in reasons(model)
    assert_alike(steppers, 2)
    assert_replayed(model)


def test_an_index_out_of_range_is_stocks_error():
    model = twins("gpt2", n_positions=13)[0]
    stepper = Stepper(model)
    with pytest.raises(IndexError):
        stepper.step(torch.tensor([[10**9]]))
    stepper.logits(2)
    assert_replayed(model)
    with pytest.raises(IndexError):
        stepper.step()


@pytest.mark.parametrize("when", ["before", "after"])
@pytest.mark.parametrize("is_disguised", [False, True])
def test_a_release_whose_cache_differs_is_not_replayed(monkeypatch, when, is_disguised):
    layer = transformers().cache_utils.DynamicLayer
    source = (
        "lambda self, keys, values, *args, **kwargs: old(self, keys, 2 * values, *args, **kwargs)"
    )
    name = layer.__module__ if is_disguised else __name__
    model, stock = twins()
    if when == "after":
        generated(model)
    monkeypatch.setattr(layer, "update", eval(source, {"__name__": name, "old": layer.update}))
    assert_same(model, stock)
    assert all("release of transformers" in x for x in reasons(model))
