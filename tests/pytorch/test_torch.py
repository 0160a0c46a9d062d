import copy
import io
import pickle
import sys
from pathlib import Path

import pytest
from helpers import kernel_runs, run_on_two_cpus

torch = pytest.importorskip("torch", reason="needs the torch extra")
from torch import nn  # noqa: E402

import mmm.torch  # noqa: E402


@pytest.fixture(autouse=True)
def native_calls(monkeypatch, reference_machine):
    return kernel_runs(monkeypatch)


def sparse(*shape, dtype=torch.float32):
    return torch.relu(torch.randn(*shape, dtype=dtype) - 1.8)


def agrees(layer, x):
    torch.testing.assert_close(layer(x), nn.functional.linear(x, layer.weight, layer.bias))
    return True


def block(activation):
    first = nn.Linear(256, 1024)
    nn.init.constant_(first.bias, -1)
    return nn.Sequential(first, activation, nn.Linear(1024, 256))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("bias", [True, False])
def test_linear_reads_tensors_in_place(backend, dtype, native_calls, mode, bias):
    layer = mmm.torch.Linear(1000, 260, bias).to(getattr(torch, dtype.name))
    with mode():
        x = sparse(4, 64, 1000, dtype=layer.weight.dtype)
        assert agrees(layer, x)
        assert agrees(layer, x.transpose(0, 1))
    assert native_calls[0].addresses[:2] == (x.data_ptr(), layer.weight.data_ptr())


@torch.no_grad()
def test_it_follows_every_change_of_its_weight(native_calls):
    layer, other, x = mmm.torch.Linear(1024, 256), nn.Linear(1024, 256), sparse(256, 1024)
    assert list(layer.state_dict()) == ["weight", "bias"]
    for change in (
        lambda: layer.weight.mul_(2),
        lambda: layer.weight.data.add_(0.01),
        lambda: layer.weight.detach().numpy().fill(0.5),
        lambda: layer.load_state_dict(other.state_dict()),
        lambda: setattr(layer, "weight", nn.Parameter(torch.rand(1024, 256).T)),
    ):
        change()
        assert agrees(layer, x)
    assert len(native_calls) == 5


@torch.no_grad()
def test_it_survives_copies_and_saving():
    layer, x, file = mmm.torch.Linear(1024, 256), sparse(256, 1024), io.BytesIO()
    expected = layer(x)
    torch.save(layer, file)
    file.seek(0)
    for clone in (copy.deepcopy(layer), torch.load(file, weights_only=False)):
        assert type(clone) is mmm.torch.Linear
        assert torch.equal(clone(x), expected)
    assert b"_linear" not in pickle.dumps(layer)


def test_a_private_path_in_old_pickles_opens():
    assert pickle.loads(b"cmmm.torch._accelerate\naccelerate\n.") is mmm.torch.accelerate


def test_gradients_are_torchs_and_the_kernels_run(native_calls):
    layer, x = mmm.torch.Linear(1024, 256), sparse(256, 1024).requires_grad_()
    layer(x).sum().backward()
    torch.testing.assert_close(x.grad, layer.weight.sum(0).expand_as(x))
    torch.testing.assert_close(layer.weight.grad, x.sum(0).expand(256, -1))
    assert len(native_calls) == 2  # the product, and the weight's gradient
    native_calls.clear()
    layer.requires_grad_(False)
    x, forward_ad = x.detach(), torch.autograd.forward_ad
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(layer(forward_ad.make_dual(x, x))).tangent
    torch.testing.assert_close(tangent, x @ layer.weight.T)
    assert not native_calls


@torch.no_grad()
def test_all_else_goes_through_torch(native_calls):
    layer, x = mmm.torch.Linear(1024, 256), sparse(256, 1024)
    assert agrees(layer, x[0])
    assert agrees(layer, x[:0])
    assert agrees(layer, torch.randn(2048, 1024))
    assert agrees(copy.deepcopy(layer).to(torch.bfloat16), x.bfloat16())
    assert copy.deepcopy(layer).to("meta")(x.to("meta")).shape == (256, 256)
    with torch.autocast("cpu"):
        assert layer(x).dtype == torch.bfloat16
    expected = nn.functional.linear(x, layer.weight, layer.bias)
    torch.testing.assert_close(torch.vmap(layer)(torch.stack([x, x]))[1], expected)
    torch.testing.assert_close(torch.fx.symbolic_trace(layer)(x), expected)
    for bad in (x.double(), sparse(256, 1000)):
        with pytest.raises(RuntimeError, match=r"mat1|m1"):
            layer(bad)
    assert not native_calls


@torch.no_grad()
def test_compile_keeps_the_kernels_and_export_and_script_do_not(native_calls):
    model, x = block(nn.ReLU()), torch.randn(256, 256)
    expected = model(x)
    assert mmm.torch.accelerate(model, x).swapped == ["2"]
    torch.testing.assert_close(
        torch.compile(model, backend="aot_eager", fullgraph=True)(x), expected
    )
    assert len(native_calls) == 1
    for strict in (False, True):
        torch.testing.assert_close(
            torch.export.export(model, (x,), strict=strict).module()(x), expected
        )
    torch.testing.assert_close(torch.jit.script(model)(x), expected)
    torch.testing.assert_close(torch.jit.trace(model, -x, check_trace=False)(x), expected)
    assert len(native_calls) == 1


def test_accelerate_swaps_only_what_gains(native_calls):
    model, x = block(nn.ReLU()), torch.randn(256, 256)
    parameters, expected = list(model.parameters()), model(x).detach()
    report = mmm.torch.accelerate(model, input=x)
    assert [type(model[i]) for i in (0, 2)] == [nn.Linear, mmm.torch.Linear]
    assert all(old is new for old, new in zip(parameters, model.parameters(), strict=True))
    assert report.layers[1].sparsity > 0.9
    assert "too dense" in str(report)
    assert model.training
    with torch.no_grad():
        torch.testing.assert_close(model(x), expected)
    assert len(native_calls) == 1
    assert "already" in str(mmm.torch.accelerate(pickle.loads(pickle.dumps(model)), x))


@pytest.mark.parametrize(("activation", "tokens"), [(nn.GELU(), 256), (nn.ReLU(), 1)])
def test_with_nothing_to_gain_nothing_changes(activation, tokens):
    model = block(activation)
    assert "Nothing to gain" in str(mmm.torch.accelerate(model, torch.randn(tokens, 256)))
    assert type(model[2]) is nn.Linear


def test_a_failing_example_leaves_the_model_as_it_was():
    model = nn.Sequential(nn.BatchNorm1d(256), block(nn.ReLU()), nn.Linear(3, 3))
    before = [(type(m), set(vars(m)), m.training) for m in model.modules()]
    with pytest.raises(RuntimeError):
        mmm.torch.accelerate(model, torch.randn(256, 256))
    assert [(type(m), set(vars(m)), m.training) for m in model.modules()] == before
    assert model[0].num_batches_tracked == 0


@pytest.mark.slow
@pytest.mark.release
@torch.no_grad()
def test_t5_generates_the_same_tokens(native_calls):
    transformers = pytest.importorskip("transformers", reason="needs the torch extra")
    tokenizer = transformers.AutoTokenizer.from_pretrained("google-t5/t5-small")
    model = transformers.T5ForConditionalGeneration.from_pretrained("google-t5/t5-small")
    things = ("house", "river", "old bridge", "market", "garden", "station", "school", "forest")
    text = [f"translate English to German: We walked to the {t} before it rained." for t in things]
    batch = tokenizer(text, padding=True, return_tensors="pt")
    expected = model.generate(**batch, max_new_tokens=16)
    report = mmm.torch.accelerate(model, **batch, decoder_input_ids=expected)
    assert len(report.swapped) >= 6
    assert all(name.endswith("DenseReluDense.wo") for name in report.swapped)
    assert torch.equal(model.generate(**batch, max_new_tokens=16), expected)
    assert len(native_calls) >= 6


def test_transforms_and_modes_see_the_product():
    from torch.fx.experimental.proxy_tensor import make_fx

    layer, x = mmm.torch.Linear(1024, 256).requires_grad_(False), sparse(128, 1024)
    expected, seen = x @ layer.weight.T + layer.bias, []

    class Record(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            seen.append(function)
            return function(*args, **(kwargs or {}))

    with Record():
        layer(x)
    assert seen.count(nn.functional.linear) == 1
    for pre_dispatch in (False, True):
        graph = make_fx(nn.Sequential(layer), pre_dispatch=pre_dispatch)(sparse(128, 1024))
        torch.testing.assert_close(graph(x), expected)
    one, scaled = torch.ones(()), lambda scale: scale * layer(x)  # x is captured, and so plain
    torch.testing.assert_close(torch.func.functionalize(scaled)(one), expected)
    torch.testing.assert_close(torch.func.jacfwd(scaled)(one), expected)
    torch.testing.assert_close(torch.vmap(scaled)(one[None])[0], expected)
    torch.testing.assert_close(layer(torch._neg_view(-x)), expected)
    torch.testing.assert_close(layer(torch._efficientzerotensor(128, 1024))[0], layer.bias)


@torch.no_grad()
def test_a_call_leaves_tensors_resizable_and_runs_a_parametrization_once(native_calls):
    layer, x, calls = mmm.torch.Linear(1024, 256), sparse(128, 1024), []
    assert all(t.untyped_storage().resizable() for t in (layer(x), x, layer.weight, layer.bias))
    assert native_calls
    tanh = nn.Tanh()
    nn.utils.parametrize.register_parametrization(layer, "weight", tanh)
    tanh.register_forward_hook(lambda *_: calls.append(1))
    layer(x), layer(x + 1), mmm.torch.accelerate(layer, x)
    assert len(calls) == 3


@torch.no_grad()
def test_conv1d_is_swapped_and_shows_it(native_calls):
    utils = pytest.importorskip("transformers.pytorch_utils", reason="needs the torch extra")
    model, x = nn.Sequential(utils.Conv1D(256, 1024)), sparse(2, 128, 1024)
    expected = model(x)
    assert mmm.torch.accelerate(model, x).swapped == ["0"]
    assert "mmm.torch.Conv1D(nf=256" in repr(model)
    torch.testing.assert_close(pickle.loads(pickle.dumps(model))(x), expected)
    assert len(native_calls) == 1


@torch.no_grad()
def test_a_layer_whose_hooks_were_removed_is_swapped_and_shows_it(native_calls):
    hooks, model, x = (
        pytest.importorskip("accelerate.hooks"),
        block(nn.ReLU()),
        torch.randn(256, 256),
    )
    hooks.add_hook_to_module(model[2], hooks.ModelHook())
    assert "forward of its own" in str(mmm.torch.accelerate(model, x))
    hooks.remove_hook_from_module(model[2])
    assert mmm.torch.accelerate(model, x).swapped == ["2"]
    model(x)
    assert len(native_calls) == 1
    assert repr(model).count("mmm.torch.Linear") == 1


def test_layers_of_the_fused_path_are_left_and_named():
    encoder = nn.TransformerEncoderLayer(256, 4, 1024, batch_first=True)
    nn.init.constant_(encoder.linear1.bias, -1.2)
    report = mmm.torch.accelerate(encoder, torch.randn(1, 256, 256))
    assert ["fused" in layer.reason for layer in report.layers] == [True] * 3


@pytest.mark.release
def test_a_preloaded_openmp_is_the_one_whose_threads_are_borrowed():
    other = Path(sys.prefix, "lib", "libiomp5.so")
    if not other.exists():
        pytest.skip("needs Intel's OpenMP, from the bench extra")
    code = """
        import torch, mmm.torch
        layer, x = mmm.torch.Linear(1024, 1024).requires_grad_(False), torch.eye(1024)
        x @ x + x
        before = set(ticks())
        layer(x)
        print(set(ticks()) - before)
    """
    assert run_on_two_cpus(code, LD_PRELOAD=str(other)) == "set()"
