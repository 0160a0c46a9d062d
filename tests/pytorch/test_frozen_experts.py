"""A frozen module of transformers' experts interface, beside its stock twin."""

import copy
import io
import itertools
import pickle

import pytest
from helpers import ROOT, run_python
from torch_helpers import close, frozen, torch, transformers, with_rounded

import mmm.torch
from mmm.torch._calibration.uses import ExpertsUse
from mmm.torch._model.layers import Site

moe = pytest.importorskip("transformers.integrations.moe", reason="needs the experts interface")
nn = torch.nn

EXPERTS, WIDTH, INNER = 5, 72, 36
STORAGES = [None, "bfloat16", "int8", "int4x2"]


class Base(nn.Module):
    """Its forward is the definition, token by token."""

    def __init__(self, config, gated=True, transposed=False, bias=False):
        super().__init__()
        self.num_experts, self.act_fn = EXPERTS, nn.SiLU()
        self.names = "gate_up_proj" if gated else "up_proj", "down_proj"
        for name, k, n in zip(self.names, (WIDTH, INNER), (INNER << gated, WIDTH), strict=True):
            shape = (EXPERTS, k, n) if transposed else (EXPERTS, n, k)
            setattr(self, name, nn.Parameter(torch.randn(shape) / k**0.5))
            if bias:
                setattr(self, f"{name}_bias", nn.Parameter(torch.randn(EXPERTS, n)))

    def product(self, name, x, expert):
        weight = getattr(self, name)[expert]
        y = x @ (weight if self.is_transposed else weight.T)
        return y + getattr(self, f"{name}_bias")[expert] if self.has_bias else y

    def forward(self, x, index, shares):
        y = torch.zeros_like(x)
        for token, slot in itertools.product(*map(range, index.shape)):
            inner = self.product(self.names[0], x[token], expert := index[token, slot])
            inner = self._apply_gate(inner) if self.has_gate else self.act_fn(inner)
            y[token] += shares[token, slot] * self.product("down_proj", inner, expert)
        return y


@moe.use_experts_implementation
class Gated(Base):
    pass


@moe.use_experts_implementation(has_gate=False)
class Ungated(Base):
    def __init__(self, config):
        super().__init__(config, gated=False)


@moe.use_experts_implementation(is_transposed=True, has_bias=True, is_concatenated=False)
class Interleaved(Base):
    def __init__(self, config):
        super().__init__(config, transposed=True, bias=True)

    def _apply_gate(self, x):
        return x[..., ::2].sigmoid() * (x[..., 1::2] + 1)


kinds = pytest.mark.parametrize("kind", [Gated, Ungated, Interleaved])
layouts = pytest.mark.parametrize("kind", [Gated, Interleaved])


def experts(kind=Gated, implementation="eager"):
    torch.manual_seed(0)
    return kind(transformers().PreTrainedConfig(experts_implementation=implementation))


def routed(tokens=3, top=2, dtype=torch.float32):
    index = torch.rand(tokens, EXPERTS).argsort()[:, :top]
    return torch.randn(tokens, WIDTH, dtype=dtype), index, torch.rand(tokens, top)


@torch.no_grad()
def assert_alike(model, stock, tokens=12):
    given = routed(tokens, EXPERTS)
    close(model(*given), stock(*given), atol=1e-4, rtol=1e-4)


@kinds
@pytest.mark.parametrize("storage", STORAGES)
def test_they_compute_what_stock_does_with_the_rounded_weights(backend, kind, storage):
    model, stock = with_rounded(experts(kind), storage)
    assert isinstance(model, kind)
    assert f"storage={storage or 'float32'}" in repr(model)
    for tokens in (0, 1, 8, 9, 40):
        given, short = routed(tokens), storage == "int4x2" and tokens <= 8
        with torch.no_grad():
            close(model(*given), stock(*given), atol=0.01 if short else 1e-4, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_16_bit_experts(dtype):
    model, stock = with_rounded(experts(Interleaved).to(dtype), "int8")
    x, index, shares = routed(20, dtype=dtype)
    y = model(x.T.contiguous().T, index.int(), shares)
    assert y.dtype == dtype
    close(y.float(), stock.float()(x.float(), index, shares), atol=0.1, rtol=0.02)


def test_a_tokens_result_does_not_depend_on_the_others():
    model, given = frozen(experts()), routed(70)
    assert torch.equal(model(*given)[:1], model(*(x[:1] for x in given)))


def test_bits_and_thresholds_hold_for_up_to_8_tokens_however_many_they_pick():
    model, given = frozen(experts(), "int4x2"), routed(9, EXPERTS)
    short = [x[:8] for x in given]
    exact, last = model(*given), model(*short)
    cuts = ({"gate_up_proj": 0.5}, {"gate_up_proj": 0.5, "down_proj": 0.1})
    for options in ({"bits": 4}, *({"thresholds": x} for x in cuts)):
        mmm.torch.freeze(model, **options)
        assert torch.equal(model(*given), exact)
        assert (model(*short) - last).abs().max() > 0.01
        last = model(*short)


@pytest.mark.parametrize("bad", [-1, EXPERTS])
def test_bad_picks_and_inputs_are_refused(bad):
    model, (x, index, shares) = frozen(experts()), routed()
    with pytest.raises(RuntimeError, match="input has shape"):
        model(x[:, 1:], index, shares)
    index[1, 1] = bad
    with pytest.raises(IndexError, match="top_k_index"):
        model(x, index, shares)


@kinds
@pytest.mark.parametrize("storage", [None, "int8", "int4x2"])
def test_gradients_reach_the_inputs_the_shares_and_the_biases(kind, storage):
    (x, index, shares), gradients = routed(10), []
    for model in with_rounded(experts(kind), storage):
        leaves = [x.clone().requires_grad_(), shares.clone().requires_grad_()]
        leaves += [p for name, p in model.named_parameters() if name.endswith("bias")]
        loss = model(leaves[0], index, leaves[1]).square().sum()
        first = torch.autograd.grad(loss, leaves, create_graph=True)
        gradients.append((*first, *torch.autograd.grad(first[0].sum(), leaves[0])))
    close(*gradients, atol=2e-3, rtol=1e-4)


@pytest.mark.parametrize("implementation", ["eager", "grouped_mm", "batched_mm"])
def test_weights_that_are_asked_to_train_do(implementation):
    models, given = with_rounded(experts(Gated, implementation), None), routed()
    for model in models:
        model.requires_grad_(True)(*given).sum().backward()
        torch.optim.SGD(model.parameters(), 0.1).step()
    assert_alike(*models)
    with pytest.warns(UserWarning, match="cannot learn"):
        frozen(experts()).requires_grad_(True)(*given)


def test_thresholds_hold_where_torch_does_the_products():
    model, (x, index, shares) = frozen(experts(), None, thresholds={"down_proj": 0.2}), routed()
    expected = model(x.requires_grad_(), index, shares)
    gradient = torch.func.grad(lambda own: model(own, index, shares).sum())(x)
    close(gradient, torch.autograd.grad(expected.sum(), x)[0])


WRITES = {
    "all": lambda w: w.mul_(2),
    "one expert": lambda w: w[3].zero_(),
    "rows of one": lambda w: w[1, 2:7].fill_(0.1),
    "an entry": lambda w: w[4, -1, -1].fill_(0.3),
    "a column of all": lambda w: w[:, :, 65 % w.shape[2]].neg_(),
    "every other": lambda w: w[::2].copy_(w[1]),
    "flat": lambda w: w.view(-1)[100:4000].mul_(0.5),
    "picked": lambda w: w.index_put_((torch.tensor([4, 0]),), w[:2].clone()),
    "data": lambda w: setattr(w, "data", w.flip(0)),
    "through data": lambda w: w.data[2].add_(0.05),
}


@layouts
@pytest.mark.parametrize("storage", STORAGES)
@torch.no_grad()
def test_a_write_is_stored_and_used(kind, storage):
    model, stock = with_rounded(experts(kind), storage)
    for write, name in itertools.product(WRITES.values(), stock.names):
        write(getattr(model, name)), write(expected := getattr(stock, name))
        assert type(getattr(model, name)) is mmm.torch.FrozenWeight
        close(model.state_dict()[name], expected, atol=(storage and 0.02) or 0, rtol=0)
        stock.load_state_dict(model.state_dict())
    assert_alike(model, stock)


@layouts
@pytest.mark.parametrize("storage", STORAGES)
def test_any_view_shows_stocks_values(kind, storage):
    model, stock = with_rounded(experts(kind), storage)
    views = [lambda w: w[2], lambda w: w[1:4, 3:, ::5].mT, lambda w: w.flatten(0, 1)[70:80]]
    views += [lambda w: w[-1, :, 30], lambda w: w.view(-1)[7::1001], lambda w: w[:0]]
    for view in (*views, lambda w: w[torch.tensor([3, 3, 0])], lambda w: w.permute(2, 0, 1)):
        expected = view(stock.gate_up_proj).detach()
        assert torch.equal(view(model.gate_up_proj), expected)
        assert (view(model.gate_up_proj).numpy() == expected.numpy()).all()


@torch.no_grad()
def test_a_write_that_the_storage_cannot_hold_changes_no_expert():
    model = frozen(experts())
    before, values = model.down_proj.clone(), torch.ones(model.down_proj.shape)
    values[-1, -1, -1] = torch.inf
    with pytest.raises(ValueError, match="int8 storage cannot"):
        model.down_proj.copy_(values)
    assert torch.equal(model.down_proj, before)
    stock = experts()
    stock.down_proj[-1] = torch.nan
    with pytest.raises(ValueError, match="down_proj"):
        frozen(stock)
    assert type(stock) is Gated


@torch.no_grad()
def test_its_memory_is_lent_or_refused():
    model, stock = with_rounded(experts(), None)
    model.down_proj[1].numpy()[:] = stock.down_proj[1] = 0
    assert not model.down_proj[:2].numpy().flags.writeable
    assert_alike(model, stock)
    model, stock = with_rounded(experts(), "bfloat16")
    for own in (model, stock):
        torch.empty(0).set_(own.down_proj.untyped_storage())[:1000] = 0.5
        own.down_proj[2, 3] = 0.25
    assert_alike(model, stock)


@pytest.mark.parametrize("assign", [False, True])
def test_loading_casting_and_freezing_again(assign):
    model, other = frozen(experts(Interleaved)), experts(Interleaved)
    for parameter in other.parameters():
        parameter.data.neg_()
    model.load_state_dict(other.state_dict(), assign=assign)
    assert_alike(model, frozen(other))
    model.bfloat16().float()
    assert [x.storage for x in mmm.torch.report(model).layers] == ["int8"] * 2
    assert_alike(frozen(copy.deepcopy(model), "float32"), model)
    assert type(model.double().down_proj) is nn.Parameter
    assert model(*routed(dtype=torch.float64)).dtype == torch.float64


def test_a_plain_weight_makes_them_run_as_stock():
    model, stock = with_rounded(experts(), "int8")
    model.down_proj = stock.down_proj = nn.Parameter(torch.randn(stock.down_proj.shape) / 9)
    assert_alike(model, stock)
    assert mmm.torch.report(model).swapped == ["gate_up_proj"]


@pytest.mark.parametrize("storage", STORAGES)
def test_copies_and_pickles(storage):
    model, file = frozen(experts(), storage, thresholds={"down_proj": 0.1}), io.BytesIO()
    torch.save(model, file), file.seek(0)
    twins = copy.deepcopy(model), pickle.loads(pickle.dumps(model))
    for twin in (*twins, torch.load(file, weights_only=False)):
        assert (type(twin), repr(twin)) == (type(model), repr(model))
        assert_alike(twin, model, 2)
        twin.down_proj.zero_()
    assert model.down_proj.any()


def test_version_4_pickles_open():
    model = torch.load(ROOT / "tests/data/frozen-v4.pt", weights_only=False)
    up, down = torch.arange(840.0).sin().view(2, 140, 3), torch.arange(420.0).cos().view(2, 3, 70)
    close((model.gate_up_proj.clone(), model.down_proj.clone()), (up, down), atol=0.01, rtol=0)
    gate, inner = (model.gate_up_proj[1] @ torch.tensor([1.0, 0, -2])).chunk(2)
    y = model(torch.tensor([[1, 0.01, -2]]), torch.tensor([[1]]), torch.ones(1, 1))
    close(y[0], model.down_proj[1] @ (nn.functional.silu(gate) * inner), atol=1e-4, rtol=0)


@pytest.mark.parametrize("storage", ["bfloat16", "int4x2"])
def test_compile_export_and_tracing(storage):
    model, given = frozen(experts(Interleaved, "batched_mm"), storage), routed(10)
    other = routed(10)
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    x = other[0].requires_grad_()
    close(*(torch.autograd.grad(own(*other).sum(), x) for own in (compiled, model)))
    with torch.no_grad():
        exported = torch.export.export(model, given)
        assert "mmm.gathered" in str(exported.graph)
        name = torch.ops.mmm.gathered.default
        in_aten = exported.run_decompositions({name: torch._decomp.decomposition_table[name]})
        assert "mmm." not in str(in_aten.graph)
        for own in (exported.module(), in_aten.module(), torch.jit.trace(model, given)):
            close(own(*other), model(*other))


@layouts
def test_calibration_sees_their_products_and_gradients(kind):
    (model, stock), (x, index, _) = with_rounded(experts(kind), "int8"), routed(6)
    for name, given in (("gate_up_proj", x), ("down_proj", torch.randn(6, 2, INNER))):
        use, given = ExpertsUse(Site(model, name), index, given.ndim == 2), given.requires_grad_()
        rows = given.reshape(6, -1, given.shape[-1]).expand(6, 2, -1).flatten(0, 1)
        y = torch.stack(
            [stock.product(name, *own) for own in zip(rows, index.flatten(), strict=True)]
        )
        close(use.apply(given.detach().flatten(1)).flatten(0, 1), y)
        (gradient,) = torch.autograd.grad(y, given, y)
        close(use.gradient(y.detach().view(6, 2, -1)), gradient.flatten(1))


def test_experts_that_share_weights_go_on_sharing_them():
    first, second = experts(), experts()
    second.down_proj = first.down_proj
    frozen(nn.ModuleList([first, second]))
    assert type(first.down_proj) is mmm.torch.FrozenWeight
    assert second.down_proj is first.down_proj


def test_experts_that_might_compute_otherwise_are_left_with_a_reason(monkeypatch):
    class Own(Gated):
        def forward(self, *given):
            return 2 * super().forward(*given)

    monkeypatch.setitem(moe.ExpertsInterface._global_mapping, "mine", lambda *given: None)
    odd = {"forward": experts(Own), "implementation": experts(Gated, "mine")}
    odd |= {word: experts() for word in ("parametrized", "option", "shares", "processes")}
    odd["float64"] = experts().double()
    nn.utils.parametrize.register_parametrization(odd["parametrized"], "down_proj", nn.Tanh())
    odd["option"].has_surprise = odd["processes"]._is_expert_parallel = True
    model = nn.ModuleDict({f"{word}_": own for word, own in odd.items()})
    model.table = nn.Parameter(odd["shares"].down_proj.detach()[1])
    report = mmm.torch.freeze(model, storage="int8")
    assert (len(report.layers), report.swapped) == (2 * len(odd), [])
    assert all(layer.name.split("_.")[0] in layer.reason for layer in report.layers)


@pytest.mark.slow
@pytest.mark.release
def test_memory_falls_and_never_nears_double():
    code = r"""
        import re, torch, transformers, mmm.torch
        from transformers.models.mixtral.modeling_mixtral import MixtralExperts
        def used(field):
            return int(re.search(field + r":\s*(\d+)", open("/proc/self/status").read())[1]) << 10
        def make(count):
            sizes = {"hidden_size": 512, "intermediate_size": 512, "num_local_experts": count}
            model = MixtralExperts(transformers.MixtralConfig(**sizes))
            return model.requires_grad_(False).apply(lambda m: [p.fill_(1) for p in m.parameters()])
        def run(model, count):
            x = torch.ones(count, 512, requires_grad=True)
            model(x, torch.arange(count)[:, None], torch.ones(count, 1)).sum().backward()
        mmm.torch.freeze(warm := make(2), storage="int8"), run(warm, 2)
        start, model = used("VmRSS"), make(64)
        open("/proc/self/clear_refs", "w").write("5")
        for storage in ("float16", "int8"):
            mmm.torch.freeze(model, storage=storage), run(model, 64)
        print(*((used(x) - start) / (192 << 20) for x in ("VmRSS", "VmHWM")))
    """
    after, peak = map(float, run_python(code).split())
    assert after < 0.4
    assert peak < 1.45
