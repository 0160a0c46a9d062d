"""mmm.torch.freeze on small modules."""

import copy
import io
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, kernel_runs, python_calls, run_python
from torch_helpers import close, frozen, torch

import mmm.torch

nn = torch.nn


@pytest.fixture(params=[None, "float32", "float16", "bfloat16", "int8"])
def storage(request):
    return request.param


def mlp():
    return nn.Sequential(nn.Linear(40, 150), nn.ReLU(), nn.Linear(150, 70, bias=False))


def thawed(model):
    """A stock model with the values that the frozen one uses."""
    plain = mlp()
    plain.load_state_dict(model.state_dict())
    return plain


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16], ids=str)
@torch.no_grad()
def test_every_shape_of_input(backend, storage, dtype):
    stock = nn.Linear(150, 70).to(dtype)
    layer = frozen(copy.deepcopy(stock), storage)
    weight = torch.tensor(mmm.prepare(stock.weight.T, storage=storage).toarray()).double()
    assert (layer.weight.shape, layer.weight.dtype) == (stock.weight.shape, dtype)
    assert torch.equal(layer.weight, weight.T.to(dtype))
    x = torch.randn(6, 50, 300).relu().to(dtype)[..., ::2]
    y = layer(x)
    close(y, (x.double() @ weight + stock.bias).to(dtype))
    # A row's result depends on no neighbour, to the bit.
    for index in ((0, 0), (1,), (slice(3), 0), (slice(0),), (2, slice(9)), (0, 1)):
        assert torch.equal(layer(x[index]), y[index])
    x[0, 0, 5] = torch.nan
    assert layer(x)[0, 0].isnan().all()
    assert torch.equal(layer(x[0, :4])[1:], y[0, 1:4])


@pytest.mark.parametrize("k", [4200, 17000, 66000])
@pytest.mark.parametrize("live", [0.02, 1])
@torch.no_grad()
def test_16_bit_sums_are_rounded_once_however_deep(k, live):
    layer = frozen(nn.Linear(k, 70).bfloat16())
    x = (torch.randn(40, k) * (torch.rand(40, k) < live)).bfloat16()
    for rows in (x, x[:1]):
        assert torch.equal(layer(rows), layer(rows.float()).bfloat16())


@torch.no_grad()
def test_zeros_are_skipped_and_a_token_costs_few_calls(monkeypatch):
    layer, x = nn.Linear(150, 70), torch.randn(20, 150)
    layer.weight[:, 3], x[:, 3] = torch.inf, 0
    frozen(layer, "bfloat16")
    assert all(layer(x[:rows]).isfinite().all() for rows in (1, 4, 20))
    assert len(python_calls(layer.forward, x[:1])) <= 14
    runs = kernel_runs(monkeypatch)
    layer(x[:1])
    assert runs[0].program.native.pool.team == torch.get_num_threads()


@pytest.mark.parametrize("x", [torch.ones(2, 41), torch.ones(40).double(), torch.ones(())])
def test_bad_input_is_refused(x):
    with pytest.raises(RuntimeError, match="frozen layer of 40 inputs"):
        frozen(mlp())(x)


def test_the_report_and_the_printed_model():
    model = mlp()
    report = mmm.torch.freeze(model, storage=torch.int8)
    assert [(x.name, x.storage, x.bytes_before, x.bytes_after) for x in report.layers] == [
        ("0", "int8", 24000, 40 * (150 + 6)),
        ("2", "int8", 42000, 150 * (70 + 4)),
    ]
    assert (report.bytes_before, report.bytes_after) == (66600, 600 + 6240 + 11100)
    assert "Froze 2 of 2" in str(report)
    assert repr(model).count("storage=int8") == 2
    assert [x.storage for x in mmm.torch.freeze(model).layers] == ["int8"] * 2
    assert "no Linear" in str(mmm.torch.freeze(nn.ReLU()))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"storage": "int4"}, ValueError, "storage.*int8"),
        ({"storage": "float64"}, ValueError, "storage.*int8"),
        ({"storage": "float16"}, ValueError, "weight of '2'.*float32"),
        ({"thresholds": {"1": 0.1}}, ValueError, "names '1'"),
        ({"thresholds": {"0": -1}}, ValueError, "at least 0"),
        ({"thresholds": {"0": "1"}}, TypeError, "number"),
        ({"thresholds": 0.1}, TypeError, "must map"),
    ],
)
def test_what_is_refused_changes_nothing(options, error, message):
    model = mlp()
    model[2].weight.data[3, 4] = 70000
    with pytest.raises(error, match=message):
        mmm.torch.freeze(model, **options)
    assert [type(m) for m in model] == [type(m) for m in mlp()]


@torch.no_grad()
def test_thresholds_hold_up_to_eight_tokens(storage):
    layer, x = frozen(nn.Linear(40, 70), storage, thresholds={"": 0.5}), torch.randn(9, 40)
    x[:, 0] = -0.5
    close(layer(x), nn.functional.linear(x, layer.weight, layer.bias))
    for few in (x[0], x[:8].view(2, 4, 40)):
        close(layer(few), nn.functional.linear(few * (few.abs() > 0.5), layer.weight, layer.bias))


def test_state_dicts_copies_and_files(storage, tmp_path):
    stock, x = mlp(), torch.randn(3, 40)
    model = frozen(copy.deepcopy(stock), storage)
    state, y = model.state_dict(), model(x)
    assert list(state) == list(stock.state_dict())
    assert all(type(t) is torch.Tensor and t.is_contiguous() for t in state.values())
    close(state, stock.state_dict(), rtol=0, atol=1e-3)
    close(thawed(model)(x), y)
    file = io.BytesIO()
    torch.save(model, file)
    file.seek(0)
    with torch.serialization.safe_globals(
        [nn.Sequential, nn.ReLU, mmm.torch.FrozenLinear, mmm.torch.FrozenWeight]
    ):
        clones = [copy.deepcopy(model), torch.load(file), pickle.loads(pickle.dumps(model))]
    assert b"mmm._" not in (stored := pickle.dumps(model))
    assert b"mmm.torch._" not in stored
    for assign in (False, True):
        other = frozen(mlp(), storage)
        other.load_state_dict(stock.state_dict(), assign=assign)
        assert type(other[0].weight) is mmm.torch.FrozenWeight
        clones.append(other)
    model.load_state_dict(mlp().state_dict())
    assert not torch.equal(model(x), y)
    assert all(torch.equal(clone(x), y) for clone in clones)
    with pytest.raises(RuntimeError, match="size mismatch"):
        model[0].load_state_dict(nn.Linear(41, 150).state_dict())


def test_version_2_layers_open():
    model = torch.load(ROOT / "tests/data/frozen-v2.pt", weights_only=False)
    weight = torch.arange(210.0).reshape(70, 3) % 5 - 2
    close(model[0](torch.tensor([1, 0.2, -2])), torch.tensor([1.0, 0, -2]) @ weight.T + 1)
    close(model[1].weight.clone(), weight.T, atol=0.02, rtol=0)


@torch.no_grad()
def test_the_weight_can_be_read_and_written(storage):
    layer, x = frozen(nn.Linear(40, 70, bias=False), storage), torch.eye(40)
    w = layer(x).T
    for read in (
        layer.weight.numpy(),
        layer.weight.data.tolist(),
        layer.weight.view(-1).view(70, 40),
    ):
        assert torch.equal(torch.as_tensor(read), w)
    assert isinstance(layer.weight, nn.Parameter)
    assert "FrozenWeight" in repr(layer.weight)
    layer.weight.mul_(2)
    layer.weight.data.mul_(2)
    close(layer(x).T, 4 * w, atol=1e-6, rtol=0)
    layer.weight[3] = 0
    assert not layer(x)[:, 3].any()
    layer.weight = nn.Parameter(torch.ones(70, 40))
    assert layer(x).eq(1).all()


def test_conversions(storage):
    model, x = frozen(mlp(), storage), torch.randn(3, 40)
    y = model(x)
    assert torch.equal(model.to("cpu").float().share_memory()(x), y)
    close(copy.deepcopy(model).double()(x.double()).float(), y)
    assert copy.deepcopy(model).to("meta")(x.to("meta")).shape == y.shape
    close(model.bfloat16()(x.bfloat16()).float(), y, atol=0.02, rtol=0)
    assert {p.dtype for p in model.parameters()} == {torch.bfloat16}
    assert type(model[0].weight) is mmm.torch.FrozenWeight


@pytest.mark.parametrize("thresholds", [None, {"0": 0.5}])
def test_gradients_reach_inputs_and_biases(thresholds):
    model, x = frozen(mlp(), thresholds=thresholds), torch.randn(3, 40, requires_grad=True)
    plain, cut = thawed(model), (x.abs() > 0.5) if thresholds else 1
    for ours, theirs in (
        (model, lambda v: plain(v * cut)),
        (torch.compile(model, backend="aot_eager", fullgraph=True), lambda v: plain(v * cut)),
    ):
        close(
            torch.autograd.grad(ours(x).square().sum(), [x, model[0].bias]),
            torch.autograd.grad(theirs(x).square().sum(), [x, plain[0].bias]),
        )
    assert not model[0].weight.requires_grad


@torch.no_grad()
def test_transforms_modes_and_hooks():
    model, x, seen = frozen(mlp()), torch.randn(3, 40), []
    plain, y = thawed(model), model(x)
    close(torch.vmap(model)(x), y)
    close(torch.func.jacfwd(model)(x[0]), torch.func.jacfwd(plain)(x[0]))
    close(torch.func.functional_call(model, {"2.weight": torch.zeros(70, 150)}, x), 0 * y)
    close(torch.jit.trace(model, -x, check_trace=False)(x), y)
    close(torch.export.export(model, (-x,)).module()(x), y)
    for mode in (torch.inference_mode(), torch.device("cpu")):
        with mode:
            assert torch.equal(model(x), y)
    with torch.inference_mode():
        late = frozen(copy.deepcopy(plain))
        close(late.state_dict(), model.state_dict())
    model[2].register_forward_hook(lambda _, args, out: seen.append(out))
    model(x)
    assert torch.equal(seen[0], y)


@torch.no_grad()
def test_a_compiled_layer_is_one_operator(storage):
    model, graphs = frozen(mlp(), storage), []
    torch._dynamo.reset()
    compiled = torch.compile(model, backend=lambda g, _: graphs.append(g) or g, fullgraph=True)
    for rows in (1, 5, 30):
        x = torch.randn(rows, 40)
        assert torch.equal(compiled(x), model(x))
    assert [str(node.target) for node in graphs[0].graph.nodes].count("mmm.linear") == 2
    weight = model[0].weight
    torch.library.opcheck(torch.ops.mmm.linear, (x, weight.stored, weight.scales, None, 0.1))


class Scaled(nn.Linear):
    def forward(self, x):
        return 2 * super().forward(x)


def test_layers_that_are_left_say_why():
    from torch.nn.utils import parametrizations, prune

    odd = {
        "subclass": Scaled(4, 4),
        "parametrized": parametrizations.weight_norm(nn.Linear(4, 4)),
        "hook": prune.identity(nn.Linear(4, 4), "weight"),
        "meta": nn.Linear(4, 4, device="meta"),
        "float64": nn.Linear(4, 4).double(),
        "fused": nn.MultiheadAttention(4, 2),
        "own": nn.LazyLinear(4),
    }
    report = mmm.torch.freeze(nn.ModuleDict(odd), storage="int8")
    assert all(layer.name.split(".")[0] in layer.reason for layer in report.layers)
    assert (len(report.layers), report.swapped) == (len(odd), [])
    assert "Nothing could be frozen" in str(report)


@pytest.mark.parametrize("batch_first", [False, True])
@torch.no_grad()
def test_torchs_own_transformer(batch_first):
    model, x = (
        nn.Transformer(32, 4, 1, 1, 64, batch_first=batch_first).eval(),
        torch.randn(3, 3, 32),
    )
    expected = model(x, x)
    assert mmm.torch.freeze(model).swapped
    close(model(x, x), expected)


def test_shared_layers_and_weights_are_converted_once():
    first, second = nn.Linear(70, 70), nn.Linear(70, 70)
    second.weight = first.weight
    model, x = nn.Sequential(first, second, first), torch.randn(70)
    expected = model(x)
    report = mmm.torch.freeze(model)
    assert first.weight is second.weight
    assert report.bytes_after == report.bytes_before
    close(model(x), expected)


def test_a_tied_embedding_keeps_its_values_and_is_saved_tied():
    def tied():
        model = nn.Sequential(nn.Embedding(70, 40), nn.Linear(40, 70, bias=False))
        model[1].weight = model[0].weight
        return model

    model, other, ids = tied(), tied(), torch.arange(5)
    before = model[0].weight.clone()
    assert mmm.torch.freeze(model, storage="int8").swapped == ["1"]
    assert torch.equal(model[0].weight, before)
    assert len({t.data_ptr() for t in copy.deepcopy(model).state_dict().values()}) == 1
    model.load_state_dict({"0.weight": other[0].weight}, strict=False)
    assert torch.equal(model(ids), frozen(other)(ids))


@pytest.mark.release
@pytest.mark.parametrize("mapped", [False, True])
def test_memory_falls_and_never_nears_double(tmp_path, mapped):
    code = f"""
        import ctypes, gc, re, torch, mmm.torch
        def used(field):
            return int(re.search(field + r":\\s*(\\d+)", open("/proc/self/status").read())[1]) << 10
        def make(count):
            return torch.nn.Sequential(*(torch.nn.Linear(512, 512) for _ in range(count)))
        mmm.torch.freeze(warm := make(1), storage="int8"), warm(torch.ones(300, 512))
        start, model = used("VmRSS"), make(200)
        if {mapped}:
            torch.save(model.state_dict(), "{tmp_path}/weights")
            model.load_state_dict(torch.load("{tmp_path}/weights", mmap=True), assign=True)
            gc.collect()  # torch 2.8's `save` leaves what it saved in a cycle
            model(torch.ones(512))
        open("/proc/self/clear_refs", "w").write("5")
        peak = used("VmRSS")
        mmm.torch.freeze(model, storage="int8")
        sizes = [used("VmRSS") - start]
        with torch.no_grad():
            model(torch.ones(300, 512))
        # By the luck of its heap's layout, glibc keeps from a few freed activations to seventy.
        ctypes.CDLL(None).malloc_trim(0)
        sizes += [used("VmRSS") - start, used("VmHWM") - peak]
        print(*(size / (200 << 20) for size in sizes))
    """
    once_frozen, once_called, growth = map(float, run_python(code).split())
    assert once_frozen < 0.4
    assert once_called < 0.4
    assert growth < 0.2


def test_a_file_that_was_just_written_is_let_go_of_at_each_weights_ends_too(tmp_path):
    """Where Linux caches it in huge pages, nearly each of those holds the ends of two weights."""
    np.ones((16, 768, 1000), np.float32).tofile(tmp_path / "weights")
    weights = np.memmap(tmp_path / "weights", np.float32, "c", shape=(16, 768, 1000))
    model = nn.ModuleList(nn.Linear(1000, 768, device="meta", bias=False) for _ in weights)
    for layer, weight in zip(model, weights, strict=True):
        layer.weight = nn.Parameter(torch.from_numpy(weight))

    def resident():
        mapping = Path("/proc/self/smaps").read_text().partition(str(tmp_path / "weights"))[2]
        return int(mapping.partition("Rss:")[2].split()[0]) * 1024 / weights.nbytes

    assert weights.all()
    assert resident() > 0.9
    mmm.torch.freeze(model, storage="int8")
    assert resident() < 0.25


def test_mapped_weights_that_were_changed_keep_their_values(tmp_path):
    torch.save(nn.Linear(300, 300).state_dict(), tmp_path / "weights")
    layer, state = nn.Linear(300, 300), torch.load(tmp_path / "weights", mmap=True)
    state["weight"][100:200] = 7
    expected = state["weight"].clone()
    layer.load_state_dict(state, assign=True)
    mmm.torch.freeze(layer, storage="int8")
    assert torch.equal(state["weight"], expected)


def test_progress_is_shown_once_it_takes_long(monkeypatch, capsys):
    mmm.torch.freeze(mlp())
    assert not capsys.readouterr().err
    monkeypatch.setattr("mmm.torch._model.progress.QUIET_SECONDS", 0)
    for tqdm in ({}, {"tqdm.auto": None}):
        for name, module in tqdm.items():
            monkeypatch.setitem(sys.modules, name, module)
        mmm.torch.freeze(mlp())
        assert "freezing" in capsys.readouterr().err


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@torch.no_grad()
@pytest.mark.usefixtures("reference_machine")
def test_pruned_weights_are_listed_once_and_follow_every_write(monkeypatch, storage, dtype):
    """Whole numbers, with a 127 in each run that has any, make every sum exact in every storage."""
    layers = [nn.Linear(4200, 96, bias=False).to(dtype) for _ in range(2)]
    x, values = torch.randint(-2, 3, (128, 4200)).to(dtype), []
    for layer in layers:
        values.append(torch.randint(-1, 2, (96, 4200)) * (torch.rand(96, 4200) < 0.07) * 127.0)
        layer.weight.copy_(values[-1])
        frozen(layer, storage)

    def agrees(layer, weight):
        expected = (x.double() @ weight.double().T).to(dtype)
        return all(torch.equal(layer(x[:rows]), expected[:rows]) for rows in (128, 1))

    runs = kernel_runs(monkeypatch)
    assert all(map(agrees, layers * 2, values * 2))
    runs = [run for run in runs if run.jobs[0].n == 128]
    assert {(run.jobs[0].c.transposed, run.jobs[0].packed_a.compact) for run in runs} == {(1, 1)}
    assert not any("row_lists" in run.names for run in runs)
    assert len({run.jobs[0].packed_a.values for run in runs}) == 2
    layer, weight = layers[0], values[1]
    layer.weight.mul_(2)
    assert agrees(layer, 2 * values[0])
    layer.load_state_dict(layers[1].state_dict())
    assert agrees(layer, weight)
    views = [layer.weight.T]
    if layer.weight.stored.dtype == dtype:
        views += [layer.weight.plain(), layer.weight.stored.data]
    for view in views:
        assert agrees(layer, weight)
        view.mul_(2)
        assert agrees(layer, weight := 2 * weight)
