"""Every way to write a frozen weight is stored, or refused with the cause."""

import copy
import ctypes
import random

import numpy as np
import pytest
from torch_helpers import (
    close,
    frozen,
    rounded,
    storages,
    torch,
    transformers,
    used_weight,
    with_rounded,
)

import mmm.torch

nn = torch.nn
WRITES = {
    "data": lambda w, x: setattr(w, "data", x.clone()),
    "data, transposed": lambda w, x: setattr(w, "data", x.T.contiguous().T),
    "data +=": lambda w, x: setattr(w, "data", w.data.__iadd__(x)),
    "data[]": lambda w, x: w.data.__setitem__((slice(3, 68), 2), x[3:68, 2]),
    "detach": lambda w, x: w.detach().mul_(x),
    "index": lambda w, x: w.__setitem__(torch.tensor([1, 66]), x[:2]),
    "mask": lambda w, x: w.__setitem__(x > 0, 0.25),
    "T": lambda w, x: w.T[3].fill_(2),
    "view": lambda w, x: w.view(7, 10, 12)[1].zero_(),
    "flat": lambda w, x: w.view(-1)[5:800:7].fill_(1),
    "reshape": lambda w, x: w.reshape(-1, 4)[:, 1].add_(1),
    "contiguous": lambda w, x: w.contiguous().neg_(),
    "chunk": lambda w, x: w.chunk(3)[1].copy_(w.chunk(3)[0]),
    "diagonal": lambda w, x: w.diagonal().fill_(3),
    "fill_diagonal_": lambda w, x: w.fill_diagonal_(3),
    "out": lambda w, x: torch.add(x, x, out=w),
    "out of a view": lambda w, x: torch.neg(x[64:], out=w[64:]),
    "foreach": lambda w, x: torch._foreach_zero_([w[:2], w[5:9]]),
    "unsqueeze_": lambda w, x: w[3].unsqueeze_(0)[0, 4].fill_(2),
    "set_": lambda w, x: w.set_(x.clone()),
    "apply_": lambda w, x: w.apply_(abs),
    "map_": lambda w, x: w.map_(x, max),
    "bits": lambda w, x: w.view(torch.int32)[4].zero_(),
    "address": lambda w, x: ctypes.memset(w.data_ptr() + 48, 0, 48),
    "storage": lambda w, x: w.untyped_storage().copy_(x.untyped_storage()),
    "init": lambda w, x: nn.init.eye_(w),
    "vector": lambda w, x: nn.utils.vector_to_parameters(x.flatten(), [w]),
}


@storages
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("way", WRITES)
def test_a_write_is_rounded_used_and_saved(way, mode, storage):
    (layer, stock), x = with_rounded(nn.Linear(12, 70, bias=False), storage), torch.randn(70, 12)
    stock.requires_grad_(False)
    used_weight(layer)
    with mode() if "data" not in way and way != "vector" else torch.no_grad():
        for each in (layer, stock):
            WRITES[way](each.weight, x)
    expected = rounded(stock.weight, storage)
    assert torch.equal(used_weight(layer), expected)
    assert torch.equal(layer.state_dict()["weight"], expected)
    assert f"storage={storage or 'float32'}" in repr(layer)


def random_view(draw, x):
    axis, size = draw.randrange(x.ndim), x.shape[-1]
    start = draw.randrange(x.shape[axis])
    choices = [
        lambda v: v.transpose(0, axis),
        lambda v: v.narrow(axis, start, v.shape[axis] - start),
        lambda v: v[..., :: 1 + start % 3],
        lambda v: v.unsqueeze(axis),
    ]
    choices += [lambda v: v.select(axis, start)] * (x.ndim > 1)
    choices += [lambda v: v.view(-1)] * 2 * x.is_contiguous()
    choices += [lambda v: v.unflatten(-1, (2, -1))] * (size % 2 == 0)
    return draw.choice(choices)


@storages
@pytest.mark.parametrize("kind", ["Linear", "Conv1D"])
@torch.no_grad()
def test_random_views_read_and_write_as_torchs_do(kind, storage):
    make = nn.Linear if kind == "Linear" else transformers().pytorch_utils.Conv1D
    (layer, stock), draw = with_rounded(make(132, 140), storage), random.Random(0)
    for _ in range(60):
        ours, theirs = layer.weight, stock.weight
        for _ in range(draw.randrange(1, 6)):
            view = random_view(draw, theirs)
            ours, theirs = view(ours), view(theirs)
        assert (ours.stride(), ours.storage_offset()) == (theirs.stride(), theirs.storage_offset())
        assert torch.equal(ours, theirs)
        ours.copy_(new := torch.randn(theirs.shape))
        theirs.copy_(new)
        turned = stock.weight if kind == "Linear" else stock.weight.T
        turned.copy_(rounded(turned, storage))
        assert torch.equal(layer.weight, stock.weight)


@storages
@torch.no_grad()
def test_a_view_sees_later_writes_and_keeps_its_values_past_new_data(storage):
    layer = frozen(nn.Linear(12, 70, bias=False), storage)
    row, old = layer.weight[3], layer.weight.data
    layer.weight.fill_(0)
    assert not row.any()
    layer.weight.data = torch.randn(5, 12)
    assert used_weight(layer).any(1).tolist() == [True] * 5
    layer.weight.data = old
    assert torch.equal(used_weight(layer), torch.zeros(70, 12))


@torch.no_grad()
def test_int8_does_not_drift_under_16_bit_writes():
    layer = frozen(nn.Linear(40, 140).bfloat16())
    before = layer.weight.stored.clone(), layer.weight.scales.clone()
    layer.load_state_dict(layer.state_dict())
    layer.weight[3] += 0
    close((layer.weight.stored, layer.weight.scales), before, rtol=0, atol=0)


@pytest.mark.parametrize("way", ["data", "index", "T", "assign"])
@torch.no_grad()
def test_what_the_storage_cannot_hold_is_refused_whole(way):
    layer, x = frozen(nn.Linear(12, 70, bias=False)), torch.randn(70, 12)
    before, x[1, 3] = used_weight(layer), torch.inf
    writes = WRITES | {
        "T": lambda w, x: w.T.copy_(x.T),
        "assign": lambda w, x: layer.load_state_dict({"weight": x}, assign=True),
    }
    with pytest.raises(ValueError, match=r"after freeze.*int8"):
        writes[way](layer.weight, x)
    assert torch.equal(used_weight(layer), before)


@torch.no_grad()
def test_what_would_resize_it_names_freeze():
    weight = frozen(nn.Linear(12, 70)).weight
    with pytest.raises(RuntimeError, match="before freeze"):
        weight.resize_(3, 3)
    with pytest.raises(RuntimeError, match="before freeze"):
        torch.ones(2, 2, out=weight[:0])


@storages
def test_numpy_and_dlpack_write_through_or_refuse(storage):
    layer = frozen(nn.Linear(12, 70, bias=False), storage)
    array = np.asarray(layer.weight)
    assert np.array_equal(array, used_weight(layer))
    if storage:
        assert not array.flags.writeable
        with pytest.raises(BufferError, match="freeze"):
            torch.from_dlpack(layer.weight)
    else:
        array[1] = 0
        torch.from_dlpack(layer.weight.detach())[2] = 0
        assert used_weight(layer).any(1).tolist()[:4] == [True, False, False, True]


@pytest.mark.parametrize("storage", ["int8", "bfloat16"])
@torch.no_grad()
def test_the_largest_float16_stays_finite(storage):
    layer = nn.Linear(12, 20, bias=False).half()
    layer.weight[0, 0] = -65504
    frozen(layer, storage).weight[1, 1] = 65504
    for weight in (layer.state_dict()["weight"], used_weight(layer)):
        assert weight.diagonal()[:2].tolist() == pytest.approx([-65504, 65504], rel=0.01)


@storages
@pytest.mark.parametrize("assign", [False, True])
def test_a_hook_on_loading_reaches_the_weight(storage, assign):
    def double(module, state, *_):
        state.update({key: 2 * value for key, value in state.items()})

    layer, saved = frozen(nn.Linear(12, 20, bias=False), storage), torch.randn(20, 12)
    layer.register_load_state_dict_pre_hook(double)
    layer.load_state_dict({"weight": saved}, assign=assign)
    assert torch.equal(used_weight(layer), rounded(2 * saved, storage))


def pruned_for_good(layer):
    nn.utils.prune.ln_structured(layer, "weight", 0.5, 2, 0)
    nn.utils.prune.remove(layer, "weight")


def normed_for_good(layer):
    nn.utils.parametrizations.spectral_norm(layer).eval()
    nn.utils.parametrize.remove_parametrizations(layer, "weight")


@pytest.mark.filterwarnings("ignore:.*weight_norm.*deprecated")
@pytest.mark.parametrize(
    "change",
    [
        lambda x: nn.utils.parametrizations.weight_norm(x),
        lambda x: nn.utils.weight_norm(x),
        lambda x: nn.utils.spectral_norm(x),
        lambda x: nn.utils.parametrizations.orthogonal(x),
        lambda x: nn.utils.prune.l1_unstructured(x, "weight", 0.5),
        pruned_for_good,
        normed_for_good,
    ],
)
def test_norms_and_pruning_give_stocks_results(change):
    import torch.nn.utils.prune

    (layer, stock), x = with_rounded(nn.Linear(12, 20), None), torch.randn(3, 12)
    for each in (layer, stock):
        torch.manual_seed(1)
        change(each)
    close(layer(x), stock(x))
    close(dict(layer.state_dict()), dict(stock.state_dict()))
    close(layer.double()(x.double()), stock.double()(x.double()))


@pytest.mark.parametrize("options", [{}, {"init_lora_weights": "pissa"}, {"use_dora": True}])
def test_an_adapter_trains_merges_and_comes_off(options):
    peft, x = pytest.importorskip("peft"), torch.randn(3, 16)
    found = []
    for model in with_rounded(nn.Sequential(nn.Linear(16, 24)), None):
        torch.manual_seed(1)
        adapted = peft.get_peft_model(model, peft.LoraConfig(r=2, target_modules=["0"], **options))
        start = adapted(x)
        start.square().sum().backward()
        torch.optim.SGD(adapted.parameters(), 0.01).step()
        adapted.merge_adapter()
        adapted.unmerge_adapter()
        found.append([start, adapted(x), adapted.merge_and_unload()(x)])
    close(*found, atol=1e-4, rtol=1e-4)
    assert not torch.allclose(found[0][0], found[0][2], atol=1e-3)


@pytest.mark.parametrize("options", [{"foreach": False}, {"foreach": True}, {"fused": True}])
@pytest.mark.parametrize("kind", ["Linear", "Conv1D"])
def test_a_weight_that_is_asked_to_train_does(kind, options):
    make = nn.Linear(12, 20) if kind == "Linear" else transformers().pytorch_utils.Conv1D(20, 12)
    (layer, stock), x = with_rounded(make, None), torch.randn(3, 12)
    for each in (layer.requires_grad_(True), stock):
        optimizer = torch.optim.AdamW(each.parameters(), 0.01, **options)
        for _ in range(3):
            optimizer.zero_grad()
            each(x).square().sum().backward()
            optimizer.step()
    close(layer(x), stock(x))
    assert type(layer.weight) is mmm.torch.FrozenWeight


def test_training_a_narrow_weight_says_that_updates_are_rounded():
    layer = frozen(nn.Linear(12, 20)).requires_grad_(True)
    with pytest.warns(UserWarning, match="frozen in int8"):
        layer(torch.ones(12)).sum().backward()
    assert layer.weight.grad.eq(1).all()


@pytest.mark.release
@pytest.mark.filterwarnings("ignore:.*fork.*")
@pytest.mark.parametrize("live", [1, 0.05])
@storages
@torch.no_grad()
def test_another_process_writes_to_shared_memory(storage, live):
    layer, x = nn.Linear(96, 96, bias=False), torch.randn(200, 96)
    layer.weight *= torch.rand(96, 96) < live
    assert frozen(layer, storage).share_memory().weight.is_shared()
    assert layer(x).any()
    child = torch.multiprocessing.get_context("fork").Process(target=layer.weight.zero_)
    child.start()
    child.join(60)
    assert child.exitcode == 0
    assert not layer(x).any()


@storages
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64], ids=str)
@torch.no_grad()
def test_layers_go_on_sharing_a_weight(storage, dtype):
    model = nn.Sequential(nn.Linear(12, 12, bias=False), nn.Linear(12, 12, bias=False))
    model[1].weight = model[0].weight
    for each in (frozen(model, storage), copy.deepcopy(model), frozen(copy.deepcopy(model))):
        each.to(dtype)[0].weight.data = torch.zeros(12, 12, dtype=dtype)
        assert not used_weight(each[1]).any()


@pytest.mark.parametrize("other", ["transposed", "Conv1D"])
@torch.no_grad()
def test_layers_that_share_memory_in_another_form_follow_each_other(other):
    first, second = nn.Linear(12, 12, bias=False), nn.Linear(12, 12, bias=False)
    second.weight = nn.Parameter(first.weight.T)
    if other == "Conv1D":
        second = transformers().pytorch_utils.Conv1D(12, 12)
        second.weight = first.weight
    frozen(nn.Sequential(first, second), "float16")
    first.weight[3] = 0.5
    assert used_weight(second)[:, 3].eq(0.5).all()
    assert torch.equal(used_weight(second), used_weight(first).T)
    with torch.enable_grad():
        assert not first(torch.ones(12)).requires_grad


@torch.no_grad()
def test_a_layer_given_a_view_of_a_frozen_weight_multiplies_by_the_view():
    layer, other = frozen(nn.Linear(12, 12, bias=False)), frozen(nn.Linear(12, 12, bias=False))
    other.weight = nn.Parameter(layer.weight.T, requires_grad=False)
    assert torch.equal(used_weight(other), used_weight(layer).T)
    assert torch.equal(used_weight(copy.deepcopy(other)), used_weight(layer).T)
    layer.cached = layer.weight.detach()
    assert list(layer.state_dict()) == ["weight"]
