import pytest
from helpers import kernel_runs

torch = pytest.importorskip("torch", reason="needs the torch extra")

import mmm  # noqa: E402
from mmm.torch import matmul  # noqa: E402

close = torch.testing.assert_close
SHAPES = [
    ((4, 5), (5, 3)),
    ((5,), (5, 3)),
    ((4, 5), (5,)),
    ((5,), (5,)),
    ((2, 4, 5), (5, 3)),
    ((4, 5), (2, 5, 3)),
    ((5,), (2, 5, 3)),
    ((2, 4, 5), (5,)),
    ((2, 1, 4, 5), (3, 5, 2)),
    ((0, 5), (5, 3)),
    ((4, 0), (0, 3)),
]


def leaf(*shape, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype).requires_grad_()


def with_gradients(function, a, b):
    c = function(a, b)
    upstream = torch.arange(c.numel()).sin().view(c.shape).to(c.dtype)
    return c, *torch.autograd.grad(c, (a, b), upstream)


@pytest.mark.parametrize(("left", "right"), SHAPES)
@pytest.mark.parametrize("reproducible", [False, True])
def test_values_and_gradients_are_torchs(left, right, reproducible):
    a, b = leaf(left), leaf(right)
    masks = [(torch.rand(left) < 0.6, torch.rand(right[-1:]) < 0.6), (None, None)]
    with mmm.config_context(reproducible=reproducible):
        for p, q in masks:
            close(
                with_gradients(lambda a, b, p=p, q=q: matmul(a, b, a_mask=p, b_mask=q), a, b),
                with_gradients(
                    lambda a, b, p=p, q=q: a @ b if p is None else (a * p) @ (b * q), a, b
                ),
            )


def test_first_and_second_derivatives_by_differences():
    a, b, mask = leaf(2, 3, 4), leaf(2, 4).detach().T.requires_grad_(), torch.rand(3, 4) < 0.6
    for check in (torch.autograd.gradcheck, torch.autograd.gradgradcheck):
        assert check(lambda a, b: matmul(a, b, a_mask=mask, b_mask=mmm.Positive()), (a, b))
    assert torch.autograd.gradcheck(matmul, (a, b), check_forward_ad=True)


@pytest.mark.release
@pytest.mark.parametrize("shapes", [SHAPES[0], SHAPES[6]])
def test_opcheck(shapes):
    a, b = (leaf(shape, dtype=torch.float32) for shape in shapes)
    for masks in ({}, {"a_mask": a > 0, "b_mask": b > 0}):
        assert set(torch.library.opcheck(matmul, (a, b), masks).values()) == {"SUCCESS"}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16], ids=str)
def test_every_kind_of_mask_and_dtype(backend, dtype):
    a, b = (torch.randint(-3, 4, shape).to(dtype) for shape in ((9, 20), (20, 7)))
    blocks, plain = mmm.BlockMask([[1, 0, 1], [0, 1, 1]], (5, 8)), a.float().numpy()
    for mask in (mmm.Positive(), mmm.Threshold(2), mmm.TopK(4), blocks, lambda x: x > 1):
        keep = torch.tensor(mask(plain))
        for given in (mask, keep.numpy(), keep.float()):
            assert torch.equal(matmul(a, b, a_mask=given), (a * keep) @ b)


@pytest.mark.usefixtures("reference_machine")
def test_both_passes_skip_zeros(backend, monkeypatch):
    x, w = (
        (torch.randn(512, 1024) - 1.8).relu().requires_grad_(),
        leaf(256, 1024, dtype=torch.float32),
    )
    runs = kernel_runs(monkeypatch)
    found = with_gradients(lambda x, w: matmul(x, w.T), x, w)
    close(found, with_gradients(lambda x, w: x @ w.T, x, w), rtol=1e-4, atol=1e-4)
    assert sum(run.methods != {"gemm"} for run in runs) == 2  # the input's gradient is dense
    assert found[2].is_contiguous()


def test_the_zero_rule_holds_where_torch_multiplies():
    a, b = torch.tensor([[0.0, 2.0], [torch.nan, 1.0]]), torch.tensor([[torch.inf], [3.0]])
    assert matmul(a, b)[0] == 6
    assert matmul(a, b)[1].isnan()
    assert matmul(a, b, a_mask=torch.tensor([False, True])).tolist() == [[6], [3]]


def test_compiled_it_is_our_operator_and_exported_it_is_not():
    class Model(torch.nn.Module):
        def forward(self, a, b):
            return matmul(a, b, a_mask=mmm.Positive(), b_mask=b.abs() > 0.5)

    a, b = leaf(6, 5), leaf(5, 4)
    compiled = torch.compile(Model(), backend="aot_eager", fullgraph=True)
    close(with_gradients(compiled, a, b), with_gradients(Model(), a, b))
    for strict in (False, True):
        exported = torch.export.export(Model(), (a, b), strict=strict)
        assert "ops.mmm" not in exported.graph_module.code
        close(exported.module()(a, b), Model()(a, b))
    with torch.no_grad():
        a[:, 0], b[0] = 0, torch.inf
    assert compiled(a, b).isfinite().all()


def test_transforms_see_the_product():
    a, b = torch.randn(3, 4, 5), torch.randn(5, 2)
    close(torch.vmap(matmul, (0, None))(a, b), a @ b)
    close(
        torch.func.grad(lambda b: matmul(a, b).sum())(b),
        torch.func.grad(lambda b: (a @ b).sum())(b),
    )


def test_bad_arguments_are_named():
    a, b = torch.ones(2, 3), torch.ones(3, 4)
    for error, message, call in (
        (TypeError, "b must be a tensor", lambda: matmul(a, b.numpy())),
        (TypeError, "to_dense", lambda: matmul(a.to_sparse(), b)),
        (TypeError, "convert both", lambda: matmul(a, b.double())),
        (TypeError, "convert both", lambda: matmul(a.long(), b.long())),
        (ValueError, "transposed", lambda: matmul(a, b.T)),
        (ValueError, "a_mask has shape", lambda: matmul(a, b, a_mask=b > 0)),
        (ValueError, "b_mask holds values other", lambda: matmul(a, b, b_mask=2 * b)),
    ):
        with pytest.raises(error, match=message):
            call()
