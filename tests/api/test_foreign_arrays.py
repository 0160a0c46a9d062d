"""Operands from other packages: labelled tables, torch tensors and narrow dtypes."""

import pickle

import numpy as np
import pytest
from helpers import assert_equal, integers, python_calls, run_python

import mmm

A, B = integers(np.random.default_rng(0), (2, 8, 8))
LABELS, REVERSED = list("abcdefgh"), list("hgfedcba")


@pytest.fixture(params=["pandas", "xarray"])
def labelled(request):
    pd, package = (pytest.importorskip(name) for name in ("pandas", request.param))

    def make(values, rows=None, cols=None):
        table = pd.Series(values, rows) if values.ndim == 1 else pd.DataFrame(values, rows, cols)
        return table if package is pd else package.DataArray(table)

    return make


CALLS = {
    "matmul": lambda make, order: mmm.matmul(make(A, None, LABELS), make(B, order)),
    "vectors": lambda make, order: mmm.matmul(make(A[0], LABELS), make(B[0], order)),
    "plan": lambda make, order: mmm.plan(make(A, None, LABELS), make(B, order)).work,
    "prepared": lambda make, order: mmm.matmul(make(A, None, LABELS), mmm.prepare(make(B, order))),
    "mask": lambda make, order: mmm.matmul(make(A, None, LABELS), B, a_mask=make(B[0] > 0, order)),
    "hidden": lambda make, order: mmm.MLP(make(A, None, LABELS), make(B, order))(A),
    "input": lambda make, order: mmm.MLP(make(A, LABELS), B)(make(A, None, order)),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_only_the_same_labels_in_another_order_are_refused(labelled, call):
    expected = call(lambda values, *_: values, LABELS)
    for order in (LABELS, list("stuvwxyz"), list("hgfedcbz")):
        assert type(call(labelled, order)) is type(expected)
        assert_equal(call(labelled, order), expected)
    with pytest.raises(ValueError, match=r"another order.*\.loc"):
        call(labelled, REVERSED)


@pytest.fixture(params=["bfloat16", "float8_e5m2", "torch", "torch-bfloat16", "Parameter", "neg"])
def convert(request):
    if "float" in request.param and "torch" not in request.param:
        return lambda x: x.astype(getattr(pytest.importorskip("ml_dtypes"), request.param))
    torch = pytest.importorskip("torch", reason="needs the torch extra")
    return {
        "torch": torch.tensor,
        "torch-bfloat16": lambda x: torch.tensor(x.T.copy()).bfloat16().requires_grad_().t(),
        "Parameter": lambda x: torch.nn.Parameter(torch.tensor(x)),
        "neg": lambda x: torch._neg_view(torch.tensor(-x)),
    }[request.param]


def test_model_weights_are_read_as_values(convert, method):
    a, b = convert(A), convert(B)
    for result, expected in (
        (mmm.matmul(a, b, method=method), A @ B),
        (mmm.matmul(a, b, a_mask=mmm.Threshold(2.999), method=method), (A * (abs(A) > 2.999)) @ B),
        (mmm.matmul(A, B, a_mask=convert(np.float32(B > 0)), method=method), (A * (B > 0)) @ B),
        (mmm.matmul(A, mmm.prepare(b), method=method), A @ B),
        (mmm.MLP(b, b, convert(A[0]))(a), np.maximum(A @ B + A[0], 0) @ B),
    ):
        assert result.dtype == np.float32
        assert_equal(result, expected)


def test_tensors_stay_resizable_and_others_are_refused():
    torch = pytest.importorskip("torch", reason="needs the torch extra")
    a = torch.tensor(A)
    mmm.matmul(a, mmm.prepare(a))
    assert a.untyped_storage().resizable()
    for bad in (a.to("meta"), a.to_sparse(), a.to(torch.complex64)):
        with pytest.raises(TypeError, match=r"^b (must|has)"):
            mmm.matmul(a, bad)


@pytest.mark.release
def test_no_package_is_imported_to_tell_what_an_operand_is():
    code = """
        import sys, mmm
        mmm.MLP([[1]], [[1]])([1]), mmm.matmul([1], mmm.prepare([1]))
        print(sys.modules.keys() & {"torch", "ml_dtypes", "pandas", "xarray"})
    """
    assert run_python(code) == "set()"


def test_unpickled_arrays_take_no_longer_a_path():
    unpickled = pickle.loads(pickle.dumps(A))
    assert python_calls(mmm.matmul, unpickled, B) == python_calls(mmm.matmul, A, B)


def test_out_may_be_positional():
    out = np.empty_like(A)
    assert mmm.matmul(A, B, out) is out
    assert_equal(out, A @ B)
    assert mmm.plan(A, B, out) == mmm.plan(A, B)
