"""Layers and models that are frozen in int4x2, whose short calls have numbers of their own."""

import copy
import io
import pickle
import random

import pytest
from architectures import error_of, generated
from helpers import ROOT
from replay_helpers import Stepper, assert_replayed, is_whole, twins
from test_frozen_writes import WRITES, random_view
from torch_helpers import close, frozen, rounded, small_model, torch, transformers, used_weight

import mmm.torch

nn = torch.nn


def in_planes(model, bits=4.5, **options):
    return frozen(model, "int4x2", bits=bits, **options)


def mlp():
    return nn.Sequential(nn.Linear(40, 150), nn.ReLU(), nn.Linear(150, 70, bias=False))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16], ids=str)
@pytest.mark.parametrize("kind", ["Linear", "Conv1D"])
@torch.no_grad()
def test_a_layer_gives_the_numbers_of_a_prepared_matrix(backend, kind, dtype):
    make = nn.Linear if kind == "Linear" else transformers().pytorch_utils.Conv1D
    stock = make(300, 300).to(dtype)
    stock.bias.normal_()
    layer = in_planes(copy.deepcopy(stock), thresholds={"": 0.1})
    turned = (lambda w: w.T) if kind == "Linear" else (lambda w: w)
    prepared = mmm.prepare(turned(stock.weight), storage="int4x2", bits=4.5)
    assert torch.equal(turned(layer.weight), torch.from_numpy(prepared.toarray()).to(dtype))
    x = torch.randn(9, 300).to(dtype)
    for rows in (x[0], x[:8].view(2, 4, 300)):
        found = mmm.matmul(rows.float().numpy(), prepared, a_mask=mmm.Threshold(0.1))
        assert torch.equal(layer(rows), (torch.from_numpy(found) + stock.bias).to(dtype))
    close(layer(x), (x.float() @ torch.from_numpy(prepared.toarray()) + stock.bias).to(dtype))


@torch.no_grad()
def test_bits_are_reported_and_can_be_changed_alone():
    stock, x = mlp(), torch.randn(2, 40)
    model = copy.deepcopy(stock)
    report = mmm.torch.freeze(model, storage="int4x2")
    assert [(x.storage, x.bits) for x in report.layers] == [("int4x2", 8)] * 2
    exact = model(x)
    close(exact, stock(x), atol=0.01, rtol=0)
    assert "int4x2 at 3 bits" in str(mmm.torch.freeze(model, bits=3))
    assert repr(model).count("storage=int4x2, bits=3") == 2
    assert [x.bits for x in mmm.torch.freeze(model).layers] == [3, 3]
    assert torch.equal(model(x), in_planes(stock, 3)(x))
    assert not torch.equal(model(x), exact)
    assert torch.equal(frozen(model, "int4x2")(x), exact)
    assert [x.bits for x in mmm.torch.freeze(model, storage="int8").layers] == [None, None]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"storage": "int4x2", "bits": 9}, "bits must be"),
        ({"storage": "int8", "bits": 4}, "bits needs"),
        ({"bits": 4}, "bits needs"),
        ({"storage": "int4x2", "bits": 4}, "weight of '2'.*float32"),
    ],
)
def test_what_is_refused_changes_nothing(options, message):
    model = mlp()
    model[2].weight.data[3, 4] = torch.inf
    in_planes(model[0], 6)
    before = repr(model)
    with pytest.raises(ValueError, match=message):
        mmm.torch.freeze(model, **options)
    assert repr(model) == before


@torch.no_grad()
def test_copies_files_and_casts_keep_the_digits_and_the_bits():
    stock, x = mlp(), torch.randn(3, 40)
    model = in_planes(copy.deepcopy(stock), 3)
    y, other = model(x), in_planes(mlp(), 3)
    other.load_state_dict(stock.state_dict())
    torch.save(model, file := io.BytesIO())
    file.seek(0)
    with torch.serialization.safe_globals(
        [nn.Sequential, nn.ReLU, mmm.torch.FrozenLinear, mmm.torch.FrozenWeight]
    ):
        clones = [other, copy.deepcopy(model), torch.load(file), pickle.loads(pickle.dumps(model))]
    model.load_state_dict(model.state_dict())
    for clone in (*clones, model.to("cpu").float().share_memory()):
        assert torch.equal(clone(x), y)
    assert "bits=3" in repr(model.bfloat16())
    close(model(x.bfloat16()).float(), y, atol=0.05, rtol=0)


@torch.no_grad()
def test_version_3_layers_open():
    layer = torch.load(ROOT / "tests/data/frozen-v3.pt", weights_only=False)
    weight = torch.arange(210.0).sin().reshape(70, 3)
    close(layer.weight.clone(), weight, atol=0.01, rtol=0)
    close(
        layer(torch.tensor([1, 0.01, -2])),
        layer.weight @ torch.tensor([1.0, 0, -2]) + 1,
        atol=2e-3,
        rtol=0,
    )


def assert_holds(layer, values):
    """To within its rounding, and in short calls as in long ones."""
    close(layer.weight.clone(), values, atol=values.abs().max().item() / 40, rtol=0)
    assert torch.equal(used_weight(layer), layer.weight)
    expected = (x := torch.randn(values.shape[1])) @ layer.weight.T
    assert (layer(x) - expected).norm() <= 0.002 * expected.norm()


@pytest.mark.parametrize("way", WRITES)
@torch.no_grad()
def test_a_write_is_rounded_and_used(way):
    layer, stock = in_planes(nn.Linear(12, 70, bias=False), 8), nn.Linear(12, 70, bias=False)
    stock.requires_grad_(False).load_state_dict(layer.state_dict())
    x = torch.randn(70, 12)
    layer(x[0])
    for each in (layer, stock):
        WRITES[way](each.weight, x)
    assert_holds(layer, stock.weight)


@torch.no_grad()
def test_a_write_leaves_other_runs_and_the_bits_alone():
    layer = in_planes(nn.Linear(40, 200, bias=False), 7.9)
    expected = layer.weight.clone()
    layer.weight[64:128, 5] = expected[64:128, 5] = 1000 * torch.randn(64)
    assert (layer.weight != expected).nonzero()[:, 1].unique().tolist() == [5]
    assert torch.equal(layer.weight[128:], expected[128:])
    assert_holds(layer, expected)
    layer.weight.data = torch.randn(30, 50)
    assert "bits=7.9" in repr(layer)


@torch.no_grad()
def test_random_views_read_what_the_kernels_do():
    layer, draw = in_planes(nn.Linear(132, 140, bias=False)), random.Random(0)
    for _ in range(40):
        ours, theirs = layer.weight, used_weight(layer).contiguous()
        for _ in range(draw.randrange(1, 6)):
            view = random_view(draw, theirs)
            ours, theirs = view(ours), view(theirs)
        assert torch.equal(ours, theirs)


@torch.no_grad()
def test_a_tied_head_follows_its_embedding():
    model = in_planes(small_model())
    embedding = model.get_input_embeddings()
    embedding.weight.normal_()
    assert torch.equal(used_weight(model.lm_head), rounded(embedding.weight, "int4x2"))
    model.resize_token_embeddings(100)
    assert "bits=4.5" in repr(model.lm_head)


def test_graphs_and_gradients():
    model, x = in_planes(mlp()), torch.randn(3, 40)
    torch._dynamo.reset()
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    for graph in (compiled, torch.export.export(model, (-x,)).module()):
        assert torch.equal(graph(x), model(x))
    (gradient,) = torch.autograd.grad(model[0](x.requires_grad_()).sum(), x)
    close(gradient, model[0].weight.sum(0).expand(3, 40))


@pytest.mark.parametrize("dynamo", [False, True])
@torch.no_grad()
def test_onnx_gets_every_bit(dynamo, tmp_path):
    reference = pytest.importorskip("onnx.reference")
    pytest.importorskip("onnxscript")
    model, x = in_planes(mlp().eval()), torch.randn(9, 40)
    torch.onnx.export(model, (-x,), tmp_path / "net.onnx", input_names=["x"], dynamo=dynamo)
    graph = reference.ReferenceEvaluator(str(tmp_path / "net.onnx"))
    close(torch.tensor(graph.run(None, {"x": x.numpy()})[0]), model(x))


@pytest.mark.parametrize("beams", [1, 4])
@pytest.mark.parametrize("kind", ["llama", "gpt2", "t5"])
def test_a_replay_reads_the_digits_that_the_layers_do(backend, kind, beams):
    """An input may round the other way, so the two are only far nearer than other bits are."""
    stock = twins(kind)[1]
    cuts = {name: 0.01 for name, x in stock.named_modules() if isinstance(x, nn.Linear)}
    model, plain = (
        in_planes(copy.deepcopy(stock), 3, replay=on, thresholds=cuts) for on in (True, False)
    )
    fixed = {
        "count": 5,
        "num_beams": beams,
        "prefix_allowed_tokens_fn": lambda _, ids: [3 + len(ids)],
    }
    found, layered = (generated(x, **fixed) for x in (model, plain))
    assert_replayed(model)
    assert (
        error_of(found, layered) < error_of(generated(in_planes(plain, 8), **fixed), layered) / 20
    )


def test_a_replay_on_several_threads_follows_a_change_of_bits():
    stock = twins(hidden_size=256, intermediate_size=700)[1]
    models = [in_planes(copy.deepcopy(stock), 8, replay=on) for on in (True, False)]
    steppers = [Stepper(model) for model in models]
    for bits in (8, 2):
        for model, on in zip(models, (True, False), strict=True):
            mmm.torch.freeze(model, bits=bits, replay=on)
        found, expected = (stepper.logits(4) for stepper in steppers)
        assert is_whole(models[0])
        assert (found - expected).norm() < 0.01 * expected.norm()
