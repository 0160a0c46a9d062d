import numpy as np
import pytest
import scipy.sparse

import mmm

A, B = np.ones((4, 6), "f"), np.ones((6, 5), "f")

REFUSED = [
    ({"a": 3.0}, ValueError, "a is a scalar"),
    ({"b": B.T}, ValueError, "6 columns must match b's 5 rows"),
    ({"a": np.ones((2, 4, 6)), "b": np.ones((3, 6, 5))}, ValueError, "leading dimensions"),
    ({"a": A.astype("c8")}, TypeError, "a has dtype complex64"),
    ({"b": B.astype(np.longdouble)}, TypeError, "b has dtype"),
    ({"b": B.astype(str)}, TypeError, "b has dtype"),
    ({"a": None}, TypeError, "a has dtype object"),
    ({"a": [[1, 2], [3]]}, ValueError, "a is not an array"),
    ({"b": scipy.sparse.csr_matrix(B)}, TypeError, r"b\.toarray\(\)"),
    ({"a_mask": np.ones(4, bool)}, ValueError, r"a_mask has shape \(4,\)"),
    ({"b_mask": np.ones((2, 6, 5), bool)}, ValueError, "b_mask has shape"),
    ({"a_mask": [0, 2, 3, 4, 5, 1]}, ValueError, "a_mask.*indices"),
    ({"out_mask": np.full((4, 5), -np.inf)}, ValueError, "out_mask.*attention"),
    ({"a_mask": np.full(6, np.nan)}, ValueError, "other than 0 and 1"),
    ({"a_mask": "relu"}, TypeError, "a_mask must hold booleans"),
    ({"a_mask": mmm.Positive}, TypeError, r"Positive\(...\)"),
    ({"a_mask": lambda x: x[0, :2] > 0}, ValueError, "what a_mask returned has shape"),
    ({"a_mask": lambda x: None}, TypeError, "what a_mask returned"),
    ({"out_mask": mmm.Positive()}, TypeError, "out_mask must be an array or a BlockMask"),
    ({"b_mask": mmm.BlockMask(np.ones((2, 2)), (2, 2))}, ValueError, r"b_mask.*\(3, 3\)"),
    ({"b_mask": mmm.BlockMask([1], (2,))}, ValueError, "two sizes"),
    ({"method": "fast"}, ValueError, "method.*strips"),
    ({"backend": "sse"}, ValueError, "avx512, avx2, generic"),
    ({"backend": 2}, TypeError, "backend must be a string"),
    ({"threads": 0}, ValueError, "threads must be"),
    ({"threads": 1.5}, TypeError, "threads must be"),
    ({"reproducible": "maybe"}, ValueError, "reproducible must be"),
]


@pytest.mark.parametrize("function", [mmm.matmul, mmm.plan])
@pytest.mark.parametrize(("arguments", "error", "message"), REFUSED)
def test_bad_input_is_named_and_leaves_out_alone(function, arguments, error, message):
    out = np.full((4, 5), 7, "f")
    with pytest.raises(error, match=message):
        function(**{"a": A, "b": B, "out": out, **arguments})
    assert (out == 7).all()


@pytest.mark.parametrize(
    ("out", "error", "message"),
    [
        ([[0] * 5] * 4, TypeError, "out must be a numpy array"),
        (np.zeros((5, 4), "f"), ValueError, r"\(4, 5\)"),
        (np.zeros((4, 5)), TypeError, "float32"),
        (np.broadcast_to(np.float32(0), (4, 5)), ValueError, "read-only"),
    ],
)
def test_bad_out(out, error, message):
    with pytest.raises(error, match=message):
        mmm.matmul(A, B, out=out)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: mmm.Threshold(-1), ValueError, "0 or more"),
        (lambda: mmm.Threshold(np.nan), ValueError, "0 or more"),
        (lambda: mmm.Threshold("1"), TypeError, "real number"),
        (lambda: mmm.TopK(-1), ValueError, "0 or more"),
        (lambda: mmm.TopK(0.5), TypeError, "whole number"),
        (lambda: mmm.BlockMask([[1]], 4), TypeError, "block_shape"),
        (lambda: mmm.BlockMask([[1]], (0, 4)), ValueError, "block_shape"),
        (lambda: mmm.BlockMask([[2]], (1, 4)), ValueError, "other than 0 and 1"),
        (lambda: mmm.prepare(np.ones((1, 2, 3, 4))), ValueError, "one stack"),
        (lambda: mmm.prepare(B, np.ones(6, bool)), ValueError, "mask has shape"),
        (lambda: mmm.Prepared(B), TypeError, "mmm.prepare"),
    ],
)
def test_bad_arguments_of_masks_and_prepare(make, error, message):
    with pytest.raises(error, match=message):
        make()
