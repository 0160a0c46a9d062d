"""What replay covers: architectures, dtypes, storages and kinds of step."""

import copy
import gc
import weakref

import pytest
from architectures import BLOCKS, all_kinds, error_of, generated, outcome, prompts, reasons, tiny
from replay_helpers import Stepper, assert_replayed, assert_same, is_whole, twins
from torch_helpers import cache_of, close, frozen, storages, torch, transformers

import mmm.torch
from mmm._native.program import Program

KINDS = {
    "llama": "grouped heads",
    "gpt2": "Conv1D layers, and one product for q, k and v",
    "gemma2": "sliding windows beside full attention, and capped scores",
    "t5": "position biases that its first block makes, and cross-attention",
    "gptj": "attention of its own, which returns its weights",
    "bloom": "its own mask, and a bias that is added in the product",
    "mpt": "its own mask, as truth values",
    "t5gemma": "numbers that it makes into tensors",
    "falcon": "layers that are left plain",
    "granite_swa": "sinks",
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_sequence_a_padded_batch_and_beams_replay_as_stock_computes(kind):
    if kind in ("falcon", "granite_swa", "t5gemma") and transformers().__version__ < "5.27":
        pytest.skip("older releases lack it, or write it otherwise")
    error, found, _ = outcome(kind, None)
    assert error < 2e-5
    assert found == [None] * 3 * BLOCKS


@pytest.mark.slow
@pytest.mark.release
@pytest.mark.parametrize("part", range(4))
def test_every_architecture_is_right_and_most_replay(part):
    outcomes = {kind: outcome(*kind) for kind in all_kinds()[part::4]}
    outcomes = {kind: found for kind, found in outcomes.items() if found}
    assert [kind for kind, found in outcomes.items() if not found[0] < 1e-4] == []
    assert sum(set(found[1]) == {None} for found in outcomes.values()) > 0.4 * len(outcomes)


@pytest.mark.parametrize("kind", ["llama", "gemma2", "t5"])
def test_attention_that_is_written_out(kind):
    model, stock = twins(kind, attn_implementation="eager")
    assert_same(model, stock, ids=prompts(2), count=10)
    assert_replayed(model)


def test_an_input_of_one_token_does_not_keep_longer_ones_from_replaying():
    model, stock = twins("t5")
    for length in (1, 4, 16, 9):  # of which two are other sizes of the model too
        assert_same(model, stock, ids=prompts(1, length))
        assert is_whole(model) or length == 1 or transformers().__version__ < "5"
    assert_replayed(model)


def test_adapters_replay_and_can_be_switched():
    peft, models = pytest.importorskip("peft", reason="needs the interop extra"), []
    for model in twins():
        torch.manual_seed(0)
        config = peft.LoraConfig(target_modules=["q_proj"], init_lora_weights=False)
        models.append(peft.get_peft_model(model, config).eval())
    found, _ = assert_same(*models)
    assert_replayed(models[0])
    with models[0].disable_adapter(), models[1].disable_adapter():
        assert error_of(assert_same(*models)[0], found) > 0.01


def test_whisper():
    stock = tiny("whisper", "SpeechSeq2Seq")
    model, sound = frozen(copy.deepcopy(stock), None), torch.randn(2, stock.config.num_mel_bins, 30)
    generate = transformers().GenerationMixin.generate
    options = {"min_new_tokens": 6, "max_new_tokens": 6, "output_logits": True}
    results = [generate(x, sound, return_dict_in_generate=True, **options) for x in (model, stock)]
    assert error_of(*results) < 2e-5
    assert_replayed(model)


def test_a_step_is_one_native_call(monkeypatch):
    stepper, calls = Stepper(model := twins()[0]), []
    monkeypatch.setattr(Program, "run", lambda *x, run=Program.run: calls.append(1) or run(*x))
    stepper.step()
    assert len(calls) == 1
    assert is_whole(model)


@storages
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16], ids=str)
@pytest.mark.parametrize("kind", ["llama", "t5"])
def test_each_dtype_and_storage_is_as_near_float32_as_without_replay(kind, dtype, storage):
    stock = twins(kind)[1].to(dtype)
    model, plain = (frozen(copy.deepcopy(stock), storage, replay=on) for on in (True, False))
    wide = frozen(copy.deepcopy(plain).float(), None, replay=False)
    fixed = {"count": 5, "prefix_allowed_tokens_fn": lambda _, ids: [3 + len(ids)]}
    found, layered, expected = (generated(x, **fixed) for x in (model, plain, wide))
    assert_replayed(model)
    assert next(iter(cache_of(found)))[0].dtype == dtype
    assert error_of(found, expected) < max(2e-5, 1.5 * error_of(layered, expected))


@pytest.mark.parametrize("tokens", [(1, 2), (1, 8), (2, 4), (8, 1), (9, 1), (3, 3)], ids=str)
def test_up_to_eight_tokens_replay(backend, tokens):
    (model, stock), (batch, length) = twins("mistral", sliding_window=40), tokens
    steppers = [Stepper(x, warm=0) for x in (model, stock)]
    for stepper in steppers:
        stepper.cache.batch_repeat_interleave(batch)
    for _ in range(4):
        ids = torch.randint(3, 100, tokens)
        close(*(x.step(ids).logits for x in steppers), atol=2e-5, rtol=0)
    assert set(reasons(model)) == {
        None if batch * length <= 8 else "the step had more than 8 tokens"
    }


@pytest.mark.parametrize(("threads", "inner"), [(7, 700), (64, 6500)])
def test_wide_layers_are_shared_out_by_depth_and_by_column(monkeypatch, threads, inner):
    sizes = {"hidden_size": 328, "intermediate_size": inner, "head_dim": 82}
    model, stock = twins(**sizes, initializer_range=0.03)
    ids, before, programs, run = prompts(3, 40), torch.get_num_threads(), [], Program.run
    expected = generated(stock, ids=ids, count=5)
    monkeypatch.setattr(Program, "run", lambda own, *at: programs.append(own) or run(own, *at))
    try:
        torch.set_num_threads(threads)
        with mmm.config_context(threads=threads):
            assert error_of(generated(model, ids=ids, count=5), expected) < 2e-5
    finally:
        torch.set_num_threads(before)
    assert_replayed(model)
    tasks = {}
    for step in (x for own in programs for x in own.native.steps[: own.native.count]):
        tasks[step.name] = max(tasks.get(step.name, 0), step.end_task - step.first_task)
    assert min(tasks[b"gemv_parts"], tasks[b"attend"]) >= 0.75 * threads
    assert threads < 64 or min(tasks[b"silu"], tasks[b"gemv_total"], tasks[b"attend_total"]) >= 12


def test_reproducible_steps_have_the_same_bits_on_any_threads():
    model, found = frozen(twins(hidden_size=328, intermediate_size=700)[1]), []
    Stepper(model)
    for threads in (1, 2):
        with mmm.config_context(threads=threads, reproducible=True):
            found.append(Stepper(model, warm=0).logits(4))
        assert_replayed(model)
    assert torch.equal(*found)


def test_thresholds_hold_inside_a_replay():
    stock = twins()[1]
    cuts = {name: 0.3 for name, x in stock.named_modules() if isinstance(x, torch.nn.Linear)}
    model, plain = (
        frozen(copy.deepcopy(stock), None, thresholds=cuts, replay=x) for x in (True, False)
    )
    found, _ = assert_same(model, plain)
    assert_replayed(model)
    assert error_of(found, generated(stock)) > 0.02


def test_a_zero_meets_an_infinite_weight_by_the_zero_rule():
    stock = twins("opt")[1]
    block = stock.model.decoder.layers[0]
    block.fc1.bias.data[3] = -1e4
    model = copy.deepcopy(stock)
    model.model.decoder.layers[0].fc2.weight.data[:, 3] = torch.inf
    assert_same(frozen(model, None), stock)
    assert_replayed(model)


def test_pruned_weights_replay_and_follow_a_write():
    stock = twins(hidden_size=256, intermediate_size=1024)[1]
    for layer in stock.modules():
        if isinstance(layer, torch.nn.Linear):
            layer.weight.data *= torch.rand_like(layer.weight) < 0.02
    model = frozen(copy.deepcopy(stock), None)
    for _ in range(2):
        assert_same(model, stock, ids=prompts(1, 40))
        assert_replayed(model)
        for x in (model, stock):
            x.model.layers[0].mlp.down_proj.weight.data[:9] = 0.3


def test_inference_mode_and_no_grad_share_a_model_and_a_cache():
    steppers = [Stepper(x, warm=0) for x in twins("gemma2")]
    for is_on in (True, False, True):
        with torch.inference_mode(is_on):
            close(*(x.logits(5) for x in steppers), atol=2e-5, rtol=0)
    assert_replayed(steppers[0].model)


def test_the_report_tells_what_replays_and_why_not():
    model, stock = twins()
    assert set(reasons(stock)) == {"replay is off; freeze turns it on"}
    assert set(reasons(model)) == {"no decoding step has run yet"}
    model.model.layers[1].mlp.register_forward_hook(lambda *_: None)
    generated(model)
    report = mmm.torch.report(model)
    assert report.blocks == {
        "model.layers.0": None,
        "model.layers.1": "a LlamaMLP inside it has a hook",
    }
    assert "1 of 2 decoder blocks (model.layers.1) not replayed: a LlamaMLP" in str(report)
    assert "one by one" in str(report)
    assert len(report.swapped) == len(report.layers) == 15
    assert mmm.torch.report(stock).swapped == []
    assert list(mmm.torch.report(twins("t5")[0]).blocks) == ["decoder.block.0", "decoder.block.1"]
    assert mmm.torch.report(torch.nn.Linear(3, 3)).blocks == {}


def test_replay_can_be_turned_off_and_on():
    model, stock = twins()
    generated(model)
    with pytest.raises(TypeError, match="replay must be True or False"):
        mmm.torch.freeze(model, storage="int8", replay="no")
    assert_replayed(model)
    mmm.torch.freeze(model, replay=False)
    assert not any("forward" in vars(x) for x in model.modules())
    assert_same(model, stock)
    assert None not in reasons(model)
    assert_same(frozen(model, "int8"), frozen(stock, "int8", replay=False))
    assert_replayed(model)


def test_a_model_and_its_cache_are_freed_without_a_collection():
    model = twins()[0]
    generated(model)
    gc.collect()
    gc.disable()
    try:
        stepper = Stepper(model)
        room = weakref.ref(stepper.cache.layers[0].keys._base)
        stored = weakref.ref(model.model.layers[0].mlp.up_proj.weight.stored)
        del stepper
        assert room() is None
        del model
        assert stored() is None
    finally:
        gc.enable()


@pytest.mark.release
def test_a_long_text_keeps_little_more_than_its_cache():
    model, stock = twins(max_position_embeddings=4000)
    steppers = [Stepper(x, warm=0) for x in (model, stock)]
    ids = torch.randint(3, 100, (1, 2500))
    steppers[1].step(ids)
    for token in ids.T:
        steppers[0].step(token[None])
    close(*(x.logits(2) for x in steppers), atol=1e-4, rtol=0)
    assert_replayed(model)
    keys = steppers[0].cache.layers[0].keys
    assert keys.untyped_storage().nbytes() < 1.1 * keys.nbytes
