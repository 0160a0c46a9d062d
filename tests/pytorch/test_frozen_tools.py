"""Frozen models in the tools around PyTorch: those that ask for a weight's memory, most of all."""

import ctypes
import io

import numpy as np
import pytest
from helpers import run_python
from torch_helpers import close, frozen, small_model, storages, torch, transformers, with_rounded

import mmm.torch

nn = torch.nn
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
IDS = torch.arange(1, 11)[None]


class Net(nn.Module):
    """One layer is called, one is only read, one is not used, and a tied one is both."""

    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(70, 12)
        self.called, self.read, self.unused = (nn.Linear(12, 12) for _ in range(3))
        self.head = nn.Linear(12, 70)
        self.head.weight = self.embedding.weight

    def forward(self, ids):
        x = self.called(self.embedding(ids)).relu() @ self.read.weight[2:].T.repeat(1, 2)[:, :12]
        return self.head(x.to(self.head.weight.dtype)) + x @ self.head.weight.T


def net(storage):
    """The head's weight is one that every storage holds."""
    stock = Net().eval()
    stock.embedding.weight.data = torch.randint(-1, 2, (70, 12)) * (127 / 128)
    return with_rounded(stock, storage)


@pytest.mark.parametrize("use", [lambda layer, x: layer(x), lambda layer, x: x @ layer.weight.T])
def test_a_traced_function_is_saved_with_its_values(use):
    layer, x, file = frozen(nn.Linear(12, 20, bias=False)), torch.randn(3, 12), io.BytesIO()
    torch.jit.save(torch.jit.trace(lambda x: use(layer, x), x), file)
    file.seek(0)
    close(torch.jit.load(file)(-x), layer(-x))


def test_fx_and_a_decomposed_export_give_the_same_numbers():
    model, x = frozen(nn.Sequential(nn.Linear(12, 20))), torch.randn(3, 12)
    close(torch.fx.symbolic_trace(model)(x), model(x))
    graph = torch.export.export(model, (-x,)).run_decompositions().module()
    for _ in range(2):
        assert torch.equal(graph(x), model(x))


@storages
def test_a_traced_model_is_saved_with_its_values(storage):
    (model, stock), file = net(storage), io.BytesIO()
    traced = torch.jit.trace(model, IDS)
    with torch.no_grad():
        model.called.weight[3] = 0
        stock.called.weight.copy_(model.called.weight)
    torch.jit.save(traced, file)
    file.seek(0)
    for each in (traced, torch.jit.load(file), model):
        close(each(IDS + 1), stock(IDS + 1))


def test_scripting_names_freeze_and_changes_nothing():
    model = frozen(nn.Sequential(nn.Linear(12, 20)))
    with pytest.raises(RuntimeError, match="before freeze"):
        torch.jit.script(model)
    assert "int8" in repr(model)


@pytest.mark.parametrize("storage", [None, "int8"])
@pytest.mark.parametrize("dynamo", [False, True])
def test_onnx_gives_the_same_numbers(storage, dynamo, tmp_path):
    reference = pytest.importorskip("onnx.reference")
    pytest.importorskip("onnxscript")
    model, stock = net(storage)
    torch.onnx.export(model, (IDS,), tmp_path / "net.onnx", input_names=["ids"], dynamo=dynamo)
    graph = reference.ReferenceEvaluator(str(tmp_path / "net.onnx"))
    close(torch.tensor(graph.run(None, {"ids": IDS.numpy() + 1})[0]), stock(IDS + 1).detach())


@pytest.mark.parametrize("storage", [None, "int8"])
@pytest.mark.parametrize("how", ["compile", "compile with gradients", "export", "strict export"])
def test_graphs_give_the_same_numbers_and_take_no_copy(storage, how):
    model, stock = net(storage)
    torch._dynamo.reset()
    with torch.set_grad_enabled("gradients" in how):
        if "export" in how:
            graph = torch.export.export(model, (IDS,), strict="strict" in how).module()
        else:
            graph = torch.compile(model, backend="aot_eager", fullgraph=True)
        close(graph(IDS + 1), stock(IDS + 1))
    assert not any(layer.weight._store.is_lent for layer in (model.called, model.read, model.head))


@storages
def test_safetensors_writes_parameters_and_models(storage, tmp_path):
    safetensors = pytest.importorskip("safetensors.torch")
    model, stock = net(storage)
    parameters = {name: x for name, x in model.named_parameters() if "head" not in name}
    for given in (parameters, {name: x.detach().contiguous() for name, x in parameters.items()}):
        loaded = safetensors.load(safetensors.save(given))
        close(loaded, {name: stock.get_parameter(name).detach() for name in given}, rtol=0, atol=0)
    safetensors.save_model(model, tmp_path / "net")
    safetensors.load_model(other := frozen(Net(), storage), tmp_path / "net")
    assert torch.equal(other(IDS), model(IDS))


@storages
def test_an_address_holds_the_values_until_the_next_freeze(storage):
    layer, stock = with_rounded(nn.Linear(12, 20), storage)
    address = layer.weight.data[2].data_ptr()
    layer(torch.ones(12))
    assert list((ctypes.c_float * 12).from_address(address)) == stock.weight[2].tolist()
    assert layer.weight.untyped_storage().data_ptr() == address - 2 * 12 * 4
    assert frozen(layer, None).weight._store.source is None


@pytest.mark.parametrize("how", ["cpu", "disk", "dispatch"])
@torch.no_grad()
def test_a_model_can_be_offloaded(how, tmp_path):
    accelerate = pytest.importorskip("accelerate")
    model, stock = with_rounded(small_model("llama"), None)
    if how == "dispatch":
        places = {"model.layers": "disk", "model.norm": "cpu", "model.rotary_emb": "cpu"}
        places |= {"model.embed_tokens": "cpu", "lm_head": "cpu"}
        accelerate.dispatch_model(model, places, main_device="cpu", offload_dir=tmp_path)
    elif how == "disk":
        accelerate.disk_offload(model, tmp_path, "cpu")
    else:
        accelerate.cpu_offload(model, "cpu")
    assert model.model.layers[0].mlp.up_proj.weight.is_meta
    for _ in range(2):
        close(model(IDS).logits, stock(IDS).logits)


@storages
def test_an_emptied_model_can_be_loaded_again(storage):
    (model, stock), other = net(storage), frozen(Net(), storage)
    other.to_empty(device="cpu").load_state_dict(model.state_dict())
    close(other(IDS), stock(IDS))


@torch.no_grad()
def test_autocast_gives_the_dtypes_that_stock_does():
    library = transformers()
    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_attention_heads": 2}
    config = library.DebertaV2Config(vocab_size=70, num_hidden_layers=1, **sizes)
    model, stock = with_rounded(library.DebertaV2Model(config).eval(), "int8")
    layer, x = model.encoder.layer[0].intermediate.dense, torch.randn(3, 16)
    exact = layer(x)
    with torch.autocast("cpu", torch.bfloat16):
        close(model(IDS)[0], stock(IDS)[0], atol=0.05, rtol=0)
        assert torch.equal(layer(x), exact.bfloat16())
        for a in (x, x.bfloat16(), x * (x > 2)):
            close(mmm.torch.matmul(a, x.T), a @ x.T)


@pytest.mark.release
def test_nothing_that_skips_the_dispatcher_crashes():
    code = """
        import contextlib, io, torch, mmm.torch
        for storage in (None, "int8"):
            layer, x, file = torch.nn.Linear(256, 256, bias=False), torch.ones(2, 256), io.BytesIO()
            mmm.torch.freeze(layer, storage=storage)
            layer(x)
            torch.save(layer, file)
            file.seek(0)
            elsewhere = torch.load(file, map_location="meta", weights_only=False)
            assert elsewhere(x.to("meta")).is_meta
            with contextlib.suppress(RuntimeError):
                elsewhere(x)
            w = layer.weight
            for read in (
                lambda: torch.from_dlpack(torch.utils.dlpack.to_dlpack(w)),
                lambda: torch.Tensor.numpy(w),
                lambda: torch.asarray(w, copy=True),
                lambda: torch.tensor(w.tolist()),
                lambda: torch.empty(0).set_(w),
                lambda: w.to_sparse().to_dense(),
                lambda: torch.empty(0).set_(w.storage()).view(256, 256),
            ):
                with contextlib.suppress(RuntimeError, BufferError):
                    assert torch.equal(torch.as_tensor(read()), w)
        print("done")
    """
    assert run_python(code) == "done"


@pytest.mark.release
@pytest.mark.parametrize("dtype", ["float32", "float16"])
def test_a_child_forked_after_freezing_can_run_the_model(dtype):
    """Nothing else here starts OpenMP's threads, which a child would wait for in vain."""
    code = f"""
        import os, signal, numpy as np, torch, mmm.torch
        torch.set_num_threads(2)
        ones = lambda *shape: torch.from_numpy(np.ones(shape, "{dtype}"))
        layers = (torch.nn.Linear(1, 1, bias=False) for _ in range(2))
        model = torch.nn.Sequential(torch.nn.Embedding(1, 1), *layers)
        for layer in model:
            layer.weight = torch.nn.Parameter(ones(1024, 1024))
        model[2].weight = model[0].weight
        for storage in (None, "int8", "bfloat16"):
            mmm.torch.freeze(model, storage=storage)
        if not (child := os.fork()):
            signal.alarm(30)
            os._exit(int((model[1](ones(64, 1024)) - 1024).abs().max() > 8))
        print(os.waitpid(child, 0)[1])
    """
    assert run_python(code, env={"MMM_NUM_THREADS": "2"}) == "0"


def test_giving_back_pages_keeps_what_is_written_after_they_were_looked_at(monkeypatch, tmp_path):
    np.zeros(1 << 18, np.float32).tofile(tmp_path / "flat")
    flat = np.memmap(tmp_path / "flat", np.float32, "c")
    assert not flat.any()  # which makes its pages resident
    layer, libc, advice = nn.Linear(512, 512), mmm.torch._frozen.pages._libc, []
    layer.weight = nn.Parameter(torch.from_numpy(flat).view(512, 512))

    def madvise(*arguments, original=libc.madvise):
        flat[:] = 1  # as another thread might, just now
        advice.append(original(*arguments))

    monkeypatch.setattr(libc, "madvise", madvise)
    frozen(layer)
    assert advice
    assert flat.all()
