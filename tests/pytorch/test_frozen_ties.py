"""A frozen head and the embedding that it is tied to never drift apart."""

import copy
import io

import pytest
from helpers import python_calls
from torch_helpers import close, frozen, rounded, small_model, storages, torch, used_weight

nn, prune = torch.nn, pytest.importorskip("torch.nn.utils.prune")
IDS = torch.arange(1, 11)[None]


def tied():
    model = nn.Sequential(nn.Embedding(70, 12), nn.Linear(12, 70, bias=False))
    model[1].weight = model[0].weight
    return model


def reloaded(model):
    torch.save(model, file := io.BytesIO())
    file.seek(0)
    return torch.load(file, weights_only=False)


def is_in_step(head, embedding, storage):
    exact = torch.Tensor.detach(embedding.weight)  # which the embedding does not notice
    assert f"storage={storage or str(exact.dtype).removeprefix('torch.')}" in repr(head)
    bias = 0 if head.bias is None else head.bias[:, None]
    close(used_weight(head), rounded(exact, storage) + bias, rtol=0, atol=1e-6)
    assert head.state_dict()["weight"].data_ptr() == exact.data_ptr()
    return True


def fused_step(weight):
    weight.grad = torch.ones(weight.shape)
    torch.optim.SGD([weight], 0.5, fused=True).step()


WRITES = {
    "index": lambda w: w.__setitem__(7, 0.5),
    "in place": lambda w: w.mul_(3),
    "view": lambda w: w.T[2].fill_(1),
    "data[]": lambda w: w.data[7].fill_(0.5),
    "data": lambda w: setattr(w, "data", torch.arange(840.0).view(70, 12).sin()),
    "larger data": lambda w: setattr(w, "data", torch.arange(1200.0).view(100, 12).sin()),
    "16-bit data": lambda w: setattr(w, "data", torch.arange(840.0).view(70, 12).sin().half()),
    "optimizer": fused_step,
}


@pytest.mark.parametrize("storage", [None, "int8"])
@pytest.mark.parametrize("origin", [lambda x: x, copy.deepcopy, reloaded])
@pytest.mark.parametrize("side", [0, 1], ids=["embedding", "head"])
@pytest.mark.parametrize("way", WRITES)
@torch.no_grad()
def test_a_write_to_either_reaches_both(way, side, origin, storage):
    stock = tied()
    model = origin(frozen(copy.deepcopy(stock), storage))
    model(IDS)
    for each in (model, stock):
        WRITES[way](each[side].weight)
    assert is_in_step(model[1], model[0], storage)
    assert torch.equal(model[0].weight, stock[0].weight)


@pytest.mark.parametrize(
    "share", [lambda w: w.detach().numpy(), lambda w: w.numpy(), torch.from_dlpack]
)
def test_a_write_from_outside_torch_reaches_the_head(share):
    model = frozen(tied()).requires_grad_(False)
    share(model[0].weight)[7] = 0.5
    assert is_in_step(model[1], model[0], "int8")


def test_a_view_that_is_kept_reaches_the_head_later():
    model = frozen(tied())
    for view in (model[0].weight.data, model.state_dict()["1.weight"]):
        model(IDS)
        view[7] += 1
        assert is_in_step(model[1], model[0], "int8")


@torch.no_grad()
def test_data_that_was_put_aside_comes_back():
    model = frozen(tied())
    before, aside = model[0].weight.clone(), model[1].weight.data
    model[1].weight.data = torch.zeros(70, 12)
    model[1].weight.data = aside
    assert torch.equal(model[0].weight, before)
    assert is_in_step(model[1], model[0], "int8")


@pytest.mark.release
@pytest.mark.filterwarnings("ignore:.*fork.*")
@pytest.mark.parametrize("side", [0, 1], ids=["embedding", "head"])
def test_a_write_by_another_process_reaches_both(side):
    model = frozen(tied()).requires_grad_(False).share_memory()
    model(IDS)
    child = torch.multiprocessing.get_context("fork").Process(target=model[side].weight.neg_)
    before = model[0].weight.clone()
    child.start()
    child.join(60)
    assert torch.equal(model[0].weight, -before)
    assert is_in_step(model[1], model[0], "int8")


def test_a_model_made_in_inference_mode_follows_too():
    with torch.inference_mode():
        model = frozen(tied())
        model[0].weight.mul_(2)
        assert is_in_step(model[1], model[0], "int8")


@torch.no_grad()
def test_a_compiled_head_follows():
    model = frozen(tied())
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    before = compiled(IDS)
    model[0].weight.mul_(2)
    close(compiled(IDS), 4 * before)


@torch.no_grad()
def test_an_unchanged_embedding_is_not_read_again():
    model = frozen(tied())
    assert "narrowed" in python_calls(lambda: (model[0].weight.data, model(IDS)))
    assert "narrowed" not in python_calls(model, IDS)


@torch.no_grad()
def test_a_value_that_the_head_cannot_hold_is_refused_until_it_is_mended():
    model = frozen(tied())
    model[0].weight[3] = torch.nan
    for _ in range(2):
        with pytest.raises(ValueError, match="after freeze"):
            model(IDS)
    model[0].weight[3] = 0
    assert is_in_step(model[1], model[0], "int8")


@storages
def test_a_cast_of_either_is_one_of_both(storage):
    for part in (lambda x: x, lambda x: x[0], lambda x: x[1]):
        model = frozen(tied(), storage)
        part(model).half()
        assert is_in_step(model[1], model[0], storage)
        part(model).double()
        assert model[1].weight is model[0].weight


def test_training_the_embedding_gets_the_heads_gradient():
    stock = tied()
    model = frozen(copy.deepcopy(stock), None)
    for each in (model, stock):
        optimizer = torch.optim.SGD(each.parameters(), 0.01)
        for _ in range(2):
            optimizer.zero_grad()
            each(IDS).square().mean().backward()
            optimizer.step()
    close(model(IDS), stock(IDS))


@pytest.mark.filterwarnings("error")
def test_a_head_that_is_asked_to_train_does():
    model = frozen(tied()).requires_grad_(False)
    before = model[0].weight.clone()
    model[1].requires_grad_(True)(torch.ones(12)).sum().backward()
    torch.optim.SGD(model[1].parameters(), 1e-6).step()  # too small for int8 alone
    assert (model[0].weight != before).all()
    assert is_in_step(model[1], model[0], "int8")


@pytest.mark.parametrize(
    "ask", [lambda w: w.requires_grad_(), lambda w: setattr(w, "requires_grad", True)]
)
def test_a_heads_weight_that_is_asked_to_train_says_where_its_gradient_goes(ask):
    model = frozen(tied()).requires_grad_(False)
    ask(model[1].weight)
    with pytest.warns(UserWarning, match="goes to the embedding"):
        model[1](torch.ones(12)).sum().backward()
    assert torch.equal(model[0].weight.grad, torch.ones(70, 12))


def each_doubled(model):
    for parameter in model.parameters():
        parameter.data *= 2


def averaged(model):
    mean = torch.optim.swa_utils.AveragedModel(model)
    for _ in range(3):
        mean.update_parameters(model)
        each_doubled(model)
    return mean


def stepped_by_hand(model):
    with torch.enable_grad():
        model.requires_grad_(True)(IDS).square().mean().backward()
    for parameter in model.parameters():
        parameter -= 0.01 * parameter.grad


def called_with_others(model):
    others = {name: 2 * x for name, x in model.named_parameters()}
    return lambda ids: torch.func.functional_call(model, others, ids)


def pruned_for_good(model):
    prune.l1_unstructured(model[-1], "weight", 0.5)
    prune.remove(model[-1], "weight")


def put_back(model):
    weight, model[-1].weight = model[-1].weight, nn.Parameter(torch.zeros(70, 12))
    model[-1].weight = weight


def swapped_in_a_cast(model):
    torch.__future__.set_swap_module_params_on_conversion(True)
    try:
        model.half().float()
    finally:
        torch.__future__.set_swap_module_params_on_conversion(False)


def assigned(model):
    state = reloaded(copy.deepcopy(model).state_dict())
    model.load_state_dict(state, assign=True)
    model[0].weight.mul_(2)


@pytest.mark.parametrize("origin", [lambda x: x, reloaded])
@pytest.mark.parametrize(
    "tool",
    [
        each_doubled,
        lambda model: torch._foreach_mul_(list(model.parameters()), 2) and None,
        averaged,
        stepped_by_hand,
        called_with_others,
        pruned_for_good,
        put_back,
        swapped_in_a_cast,
        assigned,
    ],
)
@torch.no_grad()
def test_a_tool_meets_a_tied_weight_once_as_in_stock(tool, origin):
    stock = tied()
    stock.insert(1, nn.Linear(12, 12))
    model = origin(frozen(copy.deepcopy(stock), None))
    assert list(dict(model.named_parameters())) == list(dict(stock.named_parameters()))
    model(IDS)
    close(*((tool(each) or each)(IDS) for each in (model, stock)))
    assert is_in_step(model[-1], model[0], None)


def test_a_list_with_duplicates_has_the_heads_weight():
    model = frozen(nn.Sequential(tied()))
    listed = dict(model.named_parameters(remove_duplicate=False))
    assert listed["0.0.weight"] is model[0][0].weight
    assert listed["0.1.weight"] is model[0][1].weight
    assert dict(model.named_modules(remove_duplicate=False))["0.1"] is model[0][1]


@torch.no_grad()
def test_a_compiled_function_lists_the_parameters():
    model = frozen(tied())
    count = torch.compile(
        lambda x: x + len(list(model.parameters())), backend="eager", fullgraph=True
    )
    assert count(torch.zeros(())) == 1


@pytest.mark.parametrize("strict", [False, True])
@torch.no_grad()
def test_an_exported_head_is_the_one_in_use(strict):
    model = frozen(tied())
    close(torch.export.export(model, (IDS,), strict=strict).module()(IDS), model(IDS))
    model[1]._parameters["weight"] = nn.Parameter(torch.randn(70, 12))  # as offloading does
    close(torch.export.export(model, (IDS,), strict=strict).module()(IDS), model(IDS))


@torch.no_grad()
def test_a_shallow_copy_does_not_hide_a_write():
    model = frozen(tied())
    model[0].weight.mul_(2)
    assert is_in_step(copy.copy(model[1]), model[0], "int8")


def test_the_embeddings_weight_is_still_a_parameter():
    weight = frozen(tied())[0].weight
    assert nn.Parameter(weight).data_ptr() == weight.data_ptr()
    assert {type(x) for x in (copy.deepcopy(weight), reloaded(weight))} == {nn.Parameter}
    assert type(weight.data) is torch.Tensor


def resized(model):
    model.resize_token_embeddings(90, mean_resizing=False)


def with_new_embedding(model):
    model.set_input_embeddings(nn.Embedding(70, 16))
    model.tie_weights()


def with_assigned_state(model):
    model.load_state_dict({k: 2 * v for k, v in model.state_dict().items()}, assign=True)
    model.tie_weights()


def with_other_body(model):
    model.base_model.load_state_dict({k: 2 * v for k, v in model.base_model.state_dict().items()})


@pytest.mark.parametrize("kind", ["gpt2", "llama", "bert"])
@pytest.mark.parametrize("storage", [None, "int8"])
@pytest.mark.parametrize(
    "change",
    [lambda x: x.tie_weights(), resized, with_new_embedding, with_assigned_state, with_other_body],
)
@torch.no_grad()
def test_a_head_stays_frozen_and_tied_through(change, storage, kind):
    stock = small_model(kind)
    name = next(n for n, m in stock.named_modules() if m is stock.get_output_embeddings())
    model = frozen(copy.deepcopy(stock), storage, thresholds={name: 1e-9})
    for each in (model, stock):
        torch.manual_seed(1)
        change(each)
        each.get_input_embeddings().weight.data[5] = 0.25
    assert is_in_step(model.get_output_embeddings(), model.get_input_embeddings(), storage)
    assert model.get_output_embeddings().threshold == 1e-9
    close(model(IDS).logits, stock(IDS).logits, rtol=0, atol=0.2 if storage else 1e-5)


def test_a_new_head_is_not_tied_and_is_the_one_saved():
    model, new = frozen(small_model()), nn.Parameter(torch.randn(70, 16))
    model.lm_head.weight = new
    assert model.lm_head.weight is new
    state = frozen(model, None).state_dict()
    assert torch.equal(state["lm_head.weight"], new)
    assert not torch.equal(state["transformer.wte.weight"], new)


def test_a_layer_of_the_users_own_is_not_frozen_by_sharing_the_embedding():
    model, probe = frozen(tied()), nn.Linear(12, 70)
    probe.weight = model[0].weight
    assert (type(probe), probe.weight is model[0].weight) == (nn.Linear, True)
    model[0].weight = model[1].weight
    assert probe.weight is model[0].weight
