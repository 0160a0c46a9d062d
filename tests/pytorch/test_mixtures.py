"""Whole mixtures of experts: freezing, replay, the report and calibration."""

import copy

import mixtures
import pytest
from architectures import BLOCKS, error_of, generated, outcome, prompts, tiny
from replay_helpers import Stepper, assert_replayed, assert_same, is_whole, twins
from torch_helpers import close, frozen, torch, transformers, with_rounded

import mmm.torch
from mmm._native.program import Program

pytest.importorskip("transformers.integrations.moe", reason="needs the experts interface")

KINDS = {
    "qwen2_moe": "a shared expert",
    "gpt_oss": "biases, and weights that are transposed and interleaved",
    "glm4_moe": "a router that first picks groups",
    "phimoe": "a router that takes the largest twice",
    "ergo": "no gate, and a norm for each expert",
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_sequence_a_padded_batch_and_beams_replay_whole(kind):
    error, found, steps = outcome(kind, None)
    assert error < 2e-5
    assert found + steps == [None] * 3 * (BLOCKS + 1)


@pytest.mark.slow
@pytest.mark.release
def test_every_family_is_right_and_frozen_or_named():
    if transformers().__version__ < "5.27":
        pytest.skip("the sizes are for a later release")
    outcomes = {family: mixtures.outcome(family) for family in mixtures.families()}
    ran = {family: x for family, x in outcomes.items() if not isinstance(x, str)}
    assert len(ran) > 0.9 * len(outcomes)
    assert {family: x for family, x in ran.items() if not x.error < 1e-4} == {}
    assert {family for family, x in ran.items() if x.held == "unnamed"} == set()
    assert sum(x.held == "frozen" for x in ran.values()) > 0.9 * len(ran)


@pytest.mark.parametrize("reproducible", [False, True])
@pytest.mark.parametrize(
    "options", [{"storage": "int8"}, {"storage": "bfloat16"}, {"storage": "int4x2"}]
)
def test_a_replay_computes_what_the_layers_do(backend, options, reproducible):
    model, layers = (frozen(x, **options) for x in twins("gpt_oss", intermediate_size=72))
    cuts = {x.name: 0.05 for x in mmm.torch.report(model).layers[:7] if "experts" in x.name}
    (
        mmm.torch.freeze(model, thresholds=cuts),
        mmm.torch.freeze(layers, thresholds=cuts, replay=False),
    )
    with mmm.config_context(reproducible=reproducible):
        assert_same(model, layers, 1e-3, ids=prompts(3, 12), count=5)
    assert cuts
    assert is_whole(model)


def test_a_step_is_one_native_call(monkeypatch):
    stepper, runs, run = Stepper(twins("mixtral")[0]), [], Program.run
    monkeypatch.setattr(Program, "run", lambda own, *at: runs.append(own) or run(own, *at))
    stepper.step()
    assert len(runs) == 1
    assert {"top", "gathered"} <= {name for name, _ in runs[0].steps}


def test_a_16_bit_router_that_is_widened_at_each_step_is_read_where_it_lies():
    stock = tiny("glm4_moe", dtype=torch.bfloat16, n_routed_experts=600, num_hidden_layers=2)
    model = frozen(copy.deepcopy(stock), None)
    found = generated(model, prompts(2), 4)
    assert is_whole(model)
    close(found.logits[0], generated(stock, prompts(2), 1).logits[0], atol=0.1, rtol=0)


@pytest.mark.parametrize("count", [6, 200])
def test_equal_scores_pick_the_experts_that_torch_picks(count):
    model, stock = twins("mixtral", num_local_experts=count, intermediate_size=8)
    for own in (model, stock):
        routers = [layer.mlp.gate.weight.data.zero_() for layer in own.model.layers]
        routers[1][1::2, 0] = 1
    assert_same(model, stock, ids=prompts(2))
    assert is_whole(model)


def test_a_change_to_experts_or_router_counts_from_the_next_step(monkeypatch):
    steppers = [Stepper(x) for x in twins("mixtral")]
    blocks = [x.model.model.layers[1].mlp for x in steppers]
    changes = [
        lambda mlp: mlp.experts.down_proj.data[:2].mul_(3),
        lambda mlp: setattr(mlp.experts.gate_up_proj, "data", -mlp.experts.gate_up_proj),
        lambda mlp: mlp.gate.weight.data.neg_(),
        lambda mlp: setattr(mlp.gate, "top_k", 3),
        lambda mlp: setattr(mlp.experts, "act_fn", torch.nn.Tanh()),
        lambda mlp: monkeypatch.setattr(type(blocks[1].experts), "_apply_gate", second_half),
        lambda mlp: monkeypatch.setitem(GATE, "factor", 3),
    ]
    for change in changes:
        for block in blocks:
            change(block)
        close(*(x.logits(4) for x in steppers))
        assert is_whole(steppers[0].model)


GATE = {"factor": 1}


def second_half(experts, x):
    return x.chunk(2, -1)[1] * GATE["factor"]


def test_a_router_that_meets_nan_reads_nothing_outside():
    model, _ = twins("mixtral")
    stepper = Stepper(model)
    model.model.embed_tokens.weight.data[4] = torch.nan
    assert stepper.step(torch.tensor([[4]])).logits.isnan().all()


def test_the_checkpoint_is_stocks(tmp_path):
    model, stock = with_rounded(tiny("mixtral", num_hidden_layers=1), "int8")
    for own, name in ((model, "frozen"), (stock, "stock")):
        own.save_pretrained(tmp_path / name)
    for file in (tmp_path / "stock").iterdir():
        assert (tmp_path / "frozen" / file.name).read_bytes() == file.read_bytes()
    loaded = frozen(type(stock).from_pretrained(tmp_path / "frozen"))
    assert_same(loaded, stock)
    assert is_whole(loaded)


@pytest.mark.parametrize("kind", ["mixtral", "afmoe", "switch_transformers"])
def test_routers_keep_their_precision(kind):
    stock = tiny(kind)
    model = frozen(copy.deepcopy(stock), "int4x2")
    report = mmm.torch.freeze(model, bits=5)
    names = [x for x in stock.state_dict() if ".router." in x or ".mlp.gate." in x]
    assert names
    assert all(torch.equal(model.state_dict()[x], stock.state_dict()[x]) for x in names)
    assert ("a router" in str(report)) == (kind != "mixtral")  # whose own is no layer


def test_the_report_names_experts_and_large_parameters_that_were_left():
    report = mmm.torch.freeze(tiny("mixtral", num_hidden_layers=1), storage="int8")
    (own,) = (x for x in report.layers if x.name == "model.layers.0.mlp.experts.down_proj")
    assert (own.storage, own.reason) == ("int8", "4 experts frozen")
    assert own.bytes_after < 0.26 * own.bytes_before == 0.26 * 4 * 4 * 64 * 88
    assert report.others == {"model.embed_tokens.weight": 4 * 120 * 64}
    report = mmm.torch.freeze(tiny("llama4_text"), storage="int8")
    (line,) = (x for x in str(report).splitlines() if "experts.gate_up_proj" in x)
    assert "left: " in line


@pytest.mark.parametrize("kind", ["mixtral", "gpt_oss"])
def test_calibrate_reaches_inside_experts(kind):
    model, stock = twins(kind)
    thresholds = mmm.torch.calibrate(stock, [prompts(4, 30)], sparsity=0.4)
    assert 0.4 <= thresholds.skipped < 0.42
    assert sum(x > 0 for name, x in thresholds.items() if "experts" in name) == 4
    again = mmm.torch.calibrate(model, [prompts(4, 30)], sparsity=0.4)
    assert again.divergence == pytest.approx(thresholds.divergence, rel=0.2)
    mmm.torch.freeze(model, thresholds={x: own for x, own in again.items() if "experts" in x})
    assert error_of(generated(model), generated(stock)) > 0.01
    assert_replayed(model)


@pytest.mark.parametrize("kind", ["mixtral", "afmoe", "llama4_text"])
def test_skipped_counts_against_all_that_a_step_reads(kind):
    """The head's inputs are all zero, and no others are."""
    model = tiny(kind, tie_word_embeddings=False)
    model.model.norm.weight.data.zero_()
    sizes = {name: x for name, x in model.named_parameters() if x.ndim > 1 and "embed" not in name}
    chosen = 1 if kind == "llama4_text" else 2 / 4  # which multiplies by all of its experts
    read = sum(x.numel() * (chosen if x.ndim == 3 else 1) for x in sizes.values())
    thresholds = mmm.torch.calibrate(model, [prompts(1, 12)], sparsity=0)
    assert thresholds.skipped == pytest.approx(model.lm_head.weight.numel() / read)
    assert not any("router" in name for name in thresholds)


def test_a_sparsity_that_lies_in_experts_which_were_left_is_warned_of():
    with pytest.warns(UserWarning, match="cannot be met"):
        thresholds = mmm.torch.calibrate(tiny("llama4_text"), [prompts(2, 12)], sparsity=0.6)
    assert 0.1 < thresholds.skipped < 0.3
