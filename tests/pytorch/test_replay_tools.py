"""Replayed models with transformers' caches and options, and with torch's and Python's tools."""

import contextlib
import copy
import cProfile
import inspect
import io
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from architectures import error_of, generated, prompts, reasons
from helpers import ROOT, run_python
from replay_helpers import Stepper, assert_replayed, assert_same, is_whole, twins
from torch_helpers import cache_name, cache_of, close, torch, transformers

import mmm.torch
from mmm._native.program import Program
from mmm.torch._replay.recording.modes import Operators

near = {"atol": 2e-5, "rtol": 0}


def tensors(cache):
    return [(layer.keys, layer.values) for layer in cache.layers]


@pytest.mark.parametrize("kind", ["llama", "gemma2"])
def test_the_cache_is_stocks_at_every_step_and_what_it_gave_out_stays(kind):
    steppers, given = [Stepper(x, warm=0) for x in twins(kind)], []
    for _ in range(45):
        close(*(x.logits() for x in steppers), **near)
        close(*(tensors(x.cache) for x in steppers), **near)
        given.append((own := tensors(steppers[0].cache), copy.deepcopy(own)))
    assert_replayed(steppers[0].model)
    for found, expected in zip(*(x.cache.layers for x in steppers), strict=True):
        assert (type(found), vars(found).keys()) == (type(expected), vars(expected).keys())
        assert found.get_seq_length() == expected.get_seq_length()
    for now, then in given:
        close(now, then, atol=0, rtol=0)


def shallow(cache):
    other = copy.copy(cache)
    other.layers = [copy.copy(layer) for layer in cache.layers]
    return other


def changed(change):
    return lambda cache: [change(cache := shallow(cache)), cache][1]


def new_data(cache):
    cache.layers[0].keys.data = cache.layers[0].keys * 2
    return copy.deepcopy(cache)


def written(cache):
    cache.layers[0].values.mul_(2)
    return copy.deepcopy(cache)


FORKS = {
    "a deep copy": copy.deepcopy,
    "a shallow copy": shallow,
    "a pickle": lambda cache: pickle.loads(pickle.dumps(cache)),
    "a crop": changed(lambda cache: cache.crop(-3)),
    "new data": new_data,
    "a write": written,
}


@pytest.mark.parametrize("fork", FORKS)
def test_a_cache_and_its_fork_both_go_on(fork):
    found = []
    for model in twins():
        first = Stepper(model)
        second = Stepper(model, 0, FORKS[fork](first.cache))
        steps = [(first.step(), second.step(torch.tensor([[9]]))) for _ in range(3)]
        found.append([x.logits for pair in steps for x in pair])
    close(*found, **near)


def test_stock_and_frozen_models_continue_each_others_cache():
    model, stock = twins("gemma2")
    mixed, expected = Stepper(model), Stepper(stock)
    for own in (stock, model, stock, model):
        mixed.model = own
        close(mixed.logits(4), expected.logits(4), **near)
        close(*(x.step(prompts(1, 12)).logits for x in (mixed, expected)), **near)


@pytest.mark.parametrize("kind", ["llama", "mistral"])
def test_prompt_lookup(kind):
    model, stock = twins(kind, **{"sliding_window": 60} if kind == "mistral" else {})
    ids = prompts().repeat(1, 3)
    assert_same(model, stock, ids=ids, count=24, prompt_lookup_num_tokens=3)


@pytest.mark.parametrize(
    ("options", "reason"),
    [({"cache_implementation": "static"}, "StaticLayer"), ({"use_cache": False}, "no cache")],
)
def test_a_static_cache_or_none_runs_as_it_is(options, reason):
    model, stock = twins()
    generated(model)
    assert_same(model, stock, **options)
    assert all(reason in x for x in reasons(model))


@pytest.mark.parametrize("kind", ["llama", "t5"])
def test_attentions_and_hidden_states_are_stocks_and_replay_goes_on(kind):
    model, stock = twins(kind, attn_implementation="eager")
    generated(model)
    found, expected = assert_same(model, stock, output_attentions=True, output_hidden_states=True)
    for name in [x for x in expected if "attentions" in x or "hidden_states" in x]:
        close(found[name], expected[name], atol=1e-4, rtol=1e-5)
    assert_same(model, stock)
    assert_replayed(model)


def test_results_are_each_steps_own():
    stepper = Stepper(twins()[0])
    first = stepper.step()
    kept = first.logits.clone()
    second = stepper.step()
    assert torch.equal(first.logits, kept)
    assert first.logits is first["logits"] is first[0]
    assert list(first) == list(Stepper(twins()[1]).step())
    assert cache_of(second) is stepper.cache
    assert isinstance(stepper.step(return_dict=False), tuple)


def test_gradients_and_autocast_are_stocks():
    found = []
    for model in twins():
        stepper = Stepper(model)
        with torch.autocast("cpu"):
            cast = Stepper(model).logits(2)
        for _ in range(4):
            x = torch.ones(1, 1, 64, requires_grad=True)
            logits = model(inputs_embeds=x, **{cache_name(): stepper.cache}).logits
        found.append((cast, *torch.autograd.grad(logits.sum(), x)))
    close(found[0][0], found[1][0], atol=0.1, rtol=0)
    close(found[0][1], found[1][1], atol=1e-4, rtol=1e-4)


@pytest.mark.release
def test_compile_and_export_see_the_model_itself():
    model, stock = twins()
    generated(model)
    compiled = torch.compile(model, fullgraph=True, backend="eager")
    close(*(Stepper(x, warm=1).logits(2) for x in (compiled, stock)), **near)
    model.forward = torch.compile(eager := model.forward, fullgraph=True, backend="eager")
    close(*(Stepper(x, warm=1).logits(2) for x in (model, stock)), **near)
    model.forward, ids, options = eager, (prompts(),), {"use_cache": False}
    for strict in (False, True) if transformers().__version__ >= "5" else ():  # stock fails before
        graph = torch.export.export(model, ids, options, strict=strict).module()
        close(graph(*ids, **options).logits, stock(*ids).logits, **near)


@pytest.mark.parametrize("way", ["wrapped", "in place", "on each call", "under a profiler"])
def test_a_compiled_part_stays_compiled(way):
    (model, stock), calls = twins(), []
    block, options = model.model.layers[0], {"fullgraph": True}
    options["backend"] = lambda graph, _: lambda *args: calls.append(1) or graph(*args)
    norm = block.input_layernorm
    torch._dynamo.reset()
    if way == "wrapped":
        block.input_layernorm = torch.compile(norm, **options)
    elif way == "on each call":
        norm.forward = lambda x: torch.compile(type(norm).forward, **options)(norm, x)
    else:
        norm.compile(**options)
    with cProfile.Profile() if way == "under a profiler" else contextlib.nullcontext():
        hooks = sys.getprofile(), sys.gettrace()
        close(*(Stepper(x, warm=6).logits(2) for x in (model, stock)), **near)
        assert (sys.getprofile(), sys.gettrace()) == hooks
    assert [x is None for x in reasons(model)] == [False, True]
    assert len(calls) == 1 + 6 + 2


@pytest.mark.parametrize(("length", "is_debugged"), [(0, False), (8, False), (8, True)])
def test_an_operation_that_compiles_itself(length, is_debugged):
    """From this length on: the observed step is the first to meet it, or the recorded one."""
    model, stock = twins()
    name = cache_name()
    torch._dynamo.reset()
    for own in (model, stock):
        attention = own.model.layers[0].self_attn

        def forward(hidden_states, attention=attention, **kwargs):
            x = hidden_states
            if kwargs[name].get_seq_length() >= length:
                x = torch.cond(x.sum() > 0, lambda v: v.tanh(), lambda v: v.sin(), (x,))
            return type(attention).forward(attention, x, **kwargs)

        attention.forward = forward
    ids, before = prompts(1, 7), sys.gettrace()
    sys.settrace(debugger := (lambda *_: None) if is_debugged else None)
    try:
        found = generated(model, ids, 6)
        assert (sys.gettrace(), sys.getprofile()) == (debugger, None)
    finally:
        sys.settrace(before)
    assert error_of(found, generated(stock, ids, 6)) < 2e-5
    assert list(reasons(model)) == ["a part of it is under torch.compile", None]


@pytest.mark.slow
def test_a_compiled_model_whose_graph_breaks_inside_a_block():
    model, stock = twins()
    mlp = model.model.layers[0].mlp
    mlp.forward = torch.compiler.disable(mlp.forward)
    torch._dynamo.reset()
    compiled = torch.compile(model, backend="eager")
    close(*(Stepper(x).logits(2) for x in (compiled, stock)), **near)


@pytest.mark.parametrize(
    ("window", "reason"), [(1, "its sliding window has no room for an earlier token"), (2, None)]
)
def test_the_smallest_windows(window, reason):
    model, stock = twins("mistral", sliding_window=window)
    close(*(Stepper(x).logits(4) for x in (model, stock)), **near)
    assert set(reasons(model)) == {reason}


def test_threads_generate_from_one_model():
    model, stock = twins("gemma2")
    texts = [prompts(1, length) for length in range(3, 11)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda ids: generated(model, ids, 16), texts))
    for ids, own in zip(texts, found, strict=True):
        assert error_of(own, generated(stock, ids, 16)) < 2e-5
    assert_same(model, stock, count=16)
    assert_replayed(model)


def test_threads_that_record_out_of_turn_leave_torch_compile_on():
    """The first to begin is the first to end."""
    modes = [Operators(None), Operators(None)]
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        for pool, mode in zip((first, second), modes, strict=True):
            pool.submit(mode.__enter__).result()
        for pool, mode in zip((first, second), modes, strict=True):
            pool.submit(mode.__exit__, None, None, None).result()
    assert not torch.utils._python_dispatch.is_in_torch_dispatch_mode()


def saved_and_loaded(model):
    torch.save(model, file := io.BytesIO())
    file.seek(0)
    return torch.load(file, weights_only=False)


@pytest.mark.parametrize("copied", [copy.deepcopy, saved_and_loaded])
def test_a_copy_records_anew_and_shares_nothing(copied):
    model, stock = twins()
    generated(model)
    other = copied(model)
    assert set(reasons(other)) == {"no decoding step has run yet"}
    model.model.layers[0].mlp.up_proj.weight.data.zero_()
    del model
    assert_same(other, stock)
    assert is_whole(other)


def test_a_pickled_stand_in_of_the_first_release_that_had_one_opens():
    """It is a ModuleList of one Identity, which has the stand-in of a block."""
    blocks = pickle.loads((ROOT / "tests/data/replayed-forward.pickle").read_bytes())
    assert type(blocks[0].forward).__name__ == "ReplayedForward"
    assert blocks[0](x := torch.ones(2)) is x
    assert blocks[0].forward.module is blocks[0]


def test_a_checkpoint_is_stocks(tmp_path):
    model, stock = twins()
    generated(model)
    for name, own in (("model", model), ("stock", stock)):
        own.save_pretrained(tmp_path / name)
    files = [{x.name: x.read_bytes() for x in folder.iterdir()} for folder in tmp_path.iterdir()]
    assert files[0] == files[1]


def test_the_forward_looks_like_the_modules_own_and_outlives_it():
    model, stock = twins()
    forward = model.forward
    assert inspect.signature(forward) == inspect.signature(stock.forward)
    assert forward.__name__ == "forward"
    del model
    close(forward(prompts()).logits, stock(prompts()).logits, **near)


def test_a_forward_that_was_set_before_freeze_is_kept():
    model, stock = twins()[1], twins()[1]
    for own in (model, stock):
        block = own.model.layers[0]
        block.forward = lambda x, old=block.forward, **kwargs: old(2 * x, **kwargs)
    mmm.torch.freeze(model)
    assert_same(model, stock)
    assert_replayed(model)
    mmm.torch.freeze(model, replay=False)
    assert_same(model, stock)


@pytest.mark.parametrize("warm", [0, 1, 3])
def test_ctrl_c_leaves_the_model_and_the_cache_usable(monkeypatch, warm):
    """In the step that is observed, in the one that is recorded, and in a replay."""
    steppers = [Stepper(x, warm) for x in twins("gemma2")]

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Program, "run", interrupt)
        with pytest.raises(KeyboardInterrupt):
            steppers[0].step()
    pickle.dumps(steppers[0].cache)
    close(*(x.logits(10) for x in steppers), **near)
    assert_replayed(steppers[0].model)


@pytest.mark.release
def test_a_forked_child_goes_on_replaying():
    transformers()
    run_python(f"""
        import os, sys
        sys.path[:0] = [{str(ROOT / "tests/pytorch")!r}]
        from replay_helpers import *
        torch.set_num_threads(1)  # OpenMP's threads do not survive a fork
        model, stock = twins()
        steppers = [Stepper(x) for x in (model, stock)]
        child = os.fork()
        assert torch.allclose(*(x.logits(3) for x in steppers), atol=2e-5)
        assert_replayed(model)
        if not child:
            os._exit(0)
        assert os.waitpid(child, 0)[1] == 0
    """)
