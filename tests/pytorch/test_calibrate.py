import copy
import io
import json
import pickle

import pytest
from torch_helpers import cache_name, cache_of

torch = pytest.importorskip("torch", reason="needs the torch extra")
transformers = pytest.importorskip("transformers", reason="needs the torch extra")
from torch import nn  # noqa: E402

from mmm.torch import Thresholds, calibrate, freeze  # noqa: E402


def decoder(kind="gpt2"):
    sizes = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2, "vocab_size": 50}
    options = {"initializer_range": 0.2, "bos_token_id": 0, "eos_token_id": 0}
    options |= {"llama": {"intermediate_size": 64}, "opt": {"ffn_dim": 64}}.get(kind, {})
    config = transformers.AutoConfig.for_model(kind, **sizes, **options)
    return transformers.AutoModelForCausalLM.from_config(config).eval()


def text(count=2):
    return list(torch.randint(2, 50, (count, 6, 16)))


@torch.no_grad()
def stepwise(model, ids, prompt=4):
    cache = cache_of(model(ids[:, :prompt]))
    steps = [model(x, **{cache_name(): cache}).logits for x in ids[:, prompt:].split(1, dim=1)]
    return torch.cat(steps, 1).log_softmax(-1)


@pytest.mark.parametrize("kind", ["gpt2", "llama", "opt"])
def test_what_it_reports_is_what_a_frozen_model_does(kind):
    model, (ids,) = decoder(kind), text(1)
    thresholds = calibrate(model, [ids], divergence=0.01)
    assert 0.007 < thresholds.divergence <= 0.01
    expected, counts = stepwise(model, ids), torch.zeros(2)
    freeze(model, thresholds=json.loads(json.dumps(thresholds)))

    def count(layer, args):
        if (x := args[0]).numel() == len(ids) * x.shape[-1]:
            counts.add_(
                torch.tensor([(x.abs() <= layer.threshold).float().mean(), 1])
                * layer.weight.numel()
            )

    for name in thresholds:
        model.get_submodule(name).register_forward_pre_hook(count)
    found = (expected.exp() * (expected - stepwise(model, ids))).sum(-1).mean()
    assert float(found) == pytest.approx(thresholds.divergence, rel=0.05)
    assert float(counts[0] / counts[1]) == pytest.approx(thresholds.skipped, abs=0.002)


@pytest.mark.parametrize("share", [0, 0.1, 0.5, 0.9])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_a_share_to_skip(share, dtype):
    thresholds = calibrate(decoder().to(dtype), iter(text()), sparsity=share)
    assert share <= thresholds.skipped <= share + 0.02
    assert (thresholds.divergence > 0) == (share > 0)
    torch.save(thresholds, file := io.BytesIO())
    file.seek(0)
    for again in (pickle.loads(pickle.dumps(thresholds)), torch.load(file, weights_only=True)):
        assert (type(again), again, vars(again)) == (Thresholds, thresholds, vars(thresholds))


def test_the_budget_goes_to_the_layer_that_minds_least():
    class Two(nn.Module):
        def __init__(self):
            super().__init__()
            self.loud, self.quiet = nn.Linear(64, 20), nn.Linear(64, 20)

        def forward(self, x):
            return {"logits": self.loud(x) + 0.02 * self.quiet(x)}

    thresholds = calibrate(Two(), [(torch.randn(200, 64),)], sparsity=0.3)
    assert thresholds["quiet"] > 5 * thresholds["loud"]


def test_a_model_that_works_in_place_gets_the_same_thresholds():
    class Gated(nn.Module):
        def __init__(self, in_place):
            super().__init__()
            self.up, self.down, self.in_place = nn.Linear(16, 32), nn.Linear(16, 16), in_place

        def forward(self, x):
            gate, up = self.up(x).chunk(2, -1)
            if not self.in_place:
                return x + self.down(gate.sigmoid() * up) * 2
            x += self.down(gate.sigmoid_().mul_(up)).mul_(2)
            return x

    plain, in_place, batches = Gated(False), Gated(True), [torch.randn(300, 16)]
    in_place.load_state_dict(plain.state_dict())
    assert calibrate(in_place, batches, sparsity=0.3) == calibrate(plain, batches, sparsity=0.3)


def test_a_model_that_updates_its_state_in_place():
    config = transformers.RwkvConfig(vocab_size=50, hidden_size=16, num_hidden_layers=2)
    assert calibrate(transformers.RwkvForCausalLM(config), text(1), sparsity=0.2).skipped >= 0.2


def test_what_runs_once_for_a_prompt_gets_no_threshold():
    config = transformers.T5Config(vocab_size=50, d_model=32, d_kv=8, d_ff=64, num_layers=1)
    model, (ids,) = transformers.T5ForConditionalGeneration(config), text(1)
    with torch.inference_mode():
        batch = {"input_ids": ids + 0, "decoder_input_ids": ids[:, :5]}
        names = calibrate(model, [batch], sparsity=0.3).keys()
    assert not [
        x for x in names if "encoder" in x or x.endswith(("EncDecAttention.k", "EncDecAttention.v"))
    ]
    assert len(names) == 4 + 2 + 2 + 1


def test_padding_is_not_counted():
    model, (ids,) = decoder(), text(1)
    mask = nn.functional.pad(torch.ones_like(ids), (0, 9))
    padded = {"input_ids": nn.functional.pad(ids, (0, 9)), "attention_mask": mask}
    assert calibrate(model, [padded], sparsity=0.3) == calibrate(model, [ids], sparsity=0.3)


def test_frozen_models_and_those_without_logits():
    model, batches = decoder(), text()
    expected = calibrate(model, batches, sparsity=0.3)
    freeze(model, thresholds=dict.fromkeys(expected, 9.0))
    assert calibrate(model, batches, sparsity=0.3).skipped == pytest.approx(
        expected.skipped, abs=0.003
    )
    body = calibrate(model.transformer, batches, sparsity=0.3)
    assert (body.divergence, len(body)) == (None, 8)
    with pytest.raises(ValueError, match="needs logits"):
        calibrate(model.transformer, batches, divergence=0.03)


def test_the_model_is_left_as_it_was_even_if_a_batch_fails():
    model = decoder().train()

    def state():
        modules = [(type(m), set(vars(m)), m.training) for m in model.modules()]
        return modules, [(p.requires_grad, p.grad) for p in model.parameters()]

    before, weights, batches = state(), copy.deepcopy(model.state_dict()), text()
    random = torch.get_rng_state()
    calibrate(model, batches, divergence=0.01)
    with pytest.raises(IndexError):
        calibrate(model, [batches[0], batches[1] + 50], divergence=0.01)
    assert state() == before
    assert torch.equal(torch.get_rng_state(), random)
    torch.testing.assert_close(model.state_dict(), weights, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("batches", "goals", "error", "message"),
    [
        ([], {"sparsity": 0.2}, ValueError, "batches is empty"),
        (torch.ones(2, 4), {"sparsity": 0.2}, TypeError, r"pass \[batch\]"),
        (["text"], {"sparsity": 0.2}, TypeError, r"batches\[0\] is a str"),
        ([torch.ones(2, 4)], {}, ValueError, "exactly one goal"),
        ([torch.ones(2, 4)], {"sparsity": 0.2, "divergence": 0.1}, ValueError, "exactly one goal"),
        ([torch.ones(2, 4)], {"sparsity": 25}, ValueError, "share below 1"),
        ([torch.ones(2, 4)], {"divergence": float("nan")}, ValueError, "divergence must be"),
        ([torch.ones(2, 4)], {"divergence": "low"}, TypeError, "must be a number"),
        ([torch.ones(0, 4)], {"sparsity": 0.2}, ValueError, "no token"),
    ],
)
def test_bad_arguments(batches, goals, error, message):
    with pytest.raises(error, match=message):
        calibrate(nn.Linear(4, 3), batches, **goals)


def test_a_part_that_must_be_compiled_does_not_stop_it():
    model = torch.nn.Sequential(torch.nn.Tanh(), torch.nn.Linear(8, 8))
    model[0].forward = torch.compile(lambda x: x.sin(), backend="eager", fullgraph=True)
    assert calibrate(model, [torch.randn(30, 8)], sparsity=0.3).skipped >= 0.3


def test_weights_of_layers_that_are_left_count_as_read():
    layer = torch.nn.TransformerEncoderLayer(16, 2, 32, activation="gelu").eval()
    layer.norm1.weight.data.zero_()  # so that all inputs of linear1 are zeros
    thresholds = calibrate(layer, [torch.randn(9, 2, 16)], sparsity=0)
    assert thresholds.skipped == pytest.approx(16 * 32 / (2 * 16 * 32 + 4 * 16 * 16))
