"""Checks of the native steps of decoding against numpy, for whichever library a policy has.

`share` puts an array where that library can reach it.
"""

import numpy as np
from helpers import assert_equal, integers
from scipy import special

from mmm._native import abi, steps
from mmm._native.memory import address
from mmm._native.program import Builder, run_step
from mmm._native.storages import FLOAT16, NARROW
from mmm._operands.operand import Epilogue, Operand
from mmm._run.parts import add_parts

FUNCTIONS = {
    "same": lambda a: a,
    "abs": np.abs,
    "exp": np.exp,
    "relu": lambda a: np.maximum(a, 0),
    "silu": lambda a: a * special.expit(a),
    "gelu": lambda a: a * special.ndtr(a),
    "gelu_tanh": lambda a: a * special.expit(2 * np.sqrt(2 / np.pi) * (a + 0.044715 * a**3)),
    "sigmoid": special.expit,
    "tanh": np.tanh,
    "sqrt": np.sqrt,
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "erf": special.erf,
    "expm1": np.expm1,
    "log1p": np.log1p,
    "sin": np.sin,
    "cos": np.cos,
}
OF_TWO = "add subtract multiply divide maximum minimum less less_equal equal not_equal"


def _run(policy, name, parameters):
    return run_step(policy.library, policy.pool, name, parameters, policy.threads)


def _elementwise(policy, name, out, *operands, task_entries=0):
    def strided(x):
        x = x if x is out else np.broadcast_to(x, out.shape)
        strides = (0,) * (steps.RANK - x.ndim) + tuple(s // x.itemsize for s in x.strides)
        return steps.Strided(address(x), NARROW.get(x.dtype, abi.FULL), 0, strides)

    shape = (1,) * (steps.RANK - out.ndim) + out.shape
    _run(
        policy,
        name,
        steps.Elementwise(shape, *map(strided, (out, *operands)), task_entries=task_entries),
    )
    return out


def functions(share, policy, rng):
    """Of small and large arguments, to a relative error."""
    sizes = np.exp(rng.uniform(-12, 2.1, 3001)) * rng.choice([-1, 1], 3001)
    edges = [0, -0.0, 0.5, -0.5, 30, -30, 88.5, -86, 200, -200, 1e30, np.inf, -np.inf, np.nan]
    x = share(np.concatenate([sizes, edges]).astype("f"))
    y, out = share(rng.permuted(x)), share(np.empty_like(x))
    y[:100] = x[:100]
    with np.errstate(all="ignore"):
        for name, function in FUNCTIONS.items():
            expected = function(x.astype("d")).astype("f")
            rtol = 2e-5 if "gelu" in name else 2e-6  # whose tails magnify the argument's rounding
            found = _elementwise(policy, name, out, x)
            np.testing.assert_allclose(found, expected, rtol, 1e-36, err_msg=name)
        for name in OF_TWO.split():
            assert_equal(_elementwise(policy, name, out, x, y), getattr(np, name)(x, y))
    assert_equal(
        _elementwise(policy, "where", out, x, y, x, task_entries=100), np.where(x != 0, y, x)
    )


def layouts(share, policy, rng):
    for width, each in ((1, 0), (3, 7), (8, 0), (16, 0), (17, 90), (40, 0), (150, 64)):
        for dtype in ("f", FLOAT16):
            a = share(integers(rng, (2, 3, 4, 2 * width), dtype))
            for x, y in (
                (a[..., :width], a[0, :, :1, width:]),
                (a[..., ::2], a[..., :1]),
                (a[..., 1::2].transpose(0, 2, 1, 3), a[1, 1, 1, 1:2]),
            ):
                for step in (1, 2):
                    room = share(np.full((*x.shape[:-1], 2 * width + 1), 9, dtype))
                    out = room[..., : step * width : step]
                    assert_equal(
                        _elementwise(policy, "multiply", out, x, y, task_entries=each), x * y
                    )
                    out[...] = 9
                    assert (room == 9).all()


def reductions(share, policy, rng):
    for shape in ((1, 1, 1), (3, 5, 1), (2, 33, 1), (2, 100, 1), (2, 3, 7), (1, 4, 48)):
        x, out = share(integers(rng, shape) - 5), share(np.empty(shape[::2], "f"))
        for _ in range(2):
            for name, function in (("sum", np.sum), ("largest", np.max)):
                _run(policy, name, steps.Reduce(*shape, address(x), address(out), 0.5))
                assert_equal(out, function(x, 1) / 2)
            x[0, shape[1] // 2, 0] = np.nan


def attention(share, policy, rng):
    for length, width, dtype, task_rows, parts in (
        (2, 3, "f", 1, 1),
        (31, 16, FLOAT16, 3, 1),
        (33, 64, "f", 2, 1),
        (100, 150, FLOAT16, 6, 1),
        (2, 3, "f", 6, 2),
        (100, 150, FLOAT16, 4, 3),
        (70, 20, "f", 6, 7),
    ):
        heads, rows, capacity, widths = 2, 12, length + 3, (width, width + 1)
        rooms = [share(np.full((heads, capacity, x), np.nan, dtype)) for x in widths]
        keys, values = (rng.standard_normal((heads, length, x)).astype(dtype) for x in widths)
        builder, pasts, alive = Builder(policy.library, policy.pool, 2), [], []
        for room, all_of_them in zip(rooms, (keys, values), strict=True):
            room[:, : length - 2] = all_of_them[:, :-2]
            alive.append(share(all_of_them[:, -2:].astype("f")))
            sizes = NARROW.get(room.dtype, abi.FULL), heads, room.shape[2]
            pasts.append(steps.Past(address(room), *sizes, abi.slot(0), abi.slot(1)))
            builder.add_small("append", steps.Append(pasts[-1], 2, address(alive[-1])))
        queries, sinks, bias = (
            share(rng.standard_normal(shape, "f")) for shape in ((rows, width), rows, (3, length))
        )
        kept, which = share(rng.random((3, length)) < 0.7), share(rng.integers(0, 3, rows))
        kept[0, :-1], kept[:, -1] = False, True
        out, weights, totals = (
            share(np.empty(shape, "f")) for shape in ((rows, width + 1), (rows, length), rows)
        )
        step = steps.Attend(
            *pasts, rows // heads, task_rows, *map(address, (queries, out, weights))
        )
        step.scale, step.cap, step.floor, step.status = 0.3, 4, -np.inf, abi.STATUS_SLOT
        step.first = steps.Term(address(bias), address(which), value=0.5)
        step.second = steps.Term(address(kept), address(which), fills=1, when=0, value=-np.inf)
        step.sinks, step.log_totals = address(sinks), address(totals)
        builder.add("attend", step, policy.threads)
        if parts > 1:
            step.partial, step.parts = builder.buffer(rows * parts * 4 * (width + 32)), parts
            builder.add("attend_total", step, policy.threads)
        program = builder.finish()
        assert program.run(capacity, length) == abi.DONE

        own_keys, own_values = (x.astype("d").repeat(rows // heads, 0) for x in (keys, values))
        scores = 4 * np.tanh(0.3 * np.einsum("rw,rtw->rt", queries, own_keys)) + bias[which] / 2
        scores = np.column_stack([np.where(kept[which], scores, -np.inf), sinks])
        expected = special.softmax(scores, 1)[:, :-1]
        np.testing.assert_allclose(weights, expected, atol=2e-6)
        np.testing.assert_allclose(out, np.einsum("rt,rtw->rw", expected, own_values), atol=5e-6)
        np.testing.assert_allclose(totals, special.logsumexp(scores, 1), atol=5e-6)
        assert np.isnan(rooms[0][:, length:]).all()
        queries[5, 0] = np.nan
        assert program.run(capacity, length) == abi.FOUND_NAN


def products_by_parts(share, policy, rng, prepare):
    """`prepare(values, storage)` gives a Prepared in the library's reach."""
    for storage in ("float32", "float16", "bfloat16", "int8"):
        for m, k, n, depth, cols in (
            (1, 203, 70, 68, 64),
            (2, 9, 128, 9, 128),
            (7, 130, 200, 33, 128),
            (1, 4100, 3, 4100, 64),
            *((m, 29, 1221, 15, 1152) for m in range(1, 10)),
        ):
            scales = 2.0 ** rng.integers(-3, 1, (k, -(-n // 64))).repeat(64, 1)[:, :n]
            w = prepare(integers(rng, (k, n)) * scales.astype("f"), storage)
            x, bias = share(integers(rng, (m, k), live=0.7)), share(integers(rng, (n,)))
            out, builder = share(np.full((m, n), np.nan, "f")), Builder(policy.library, policy.pool)
            job = steps.Job(m, k, n, m, depth, cols, a=Operand(x).native())
            job.b = Operand.of(w._weights).native()
            job.c = Epilogue(bias).output(Operand(out).native())
            if total := add_parts(builder, "gemv_parts", job, policy.threads, builder.buffer):
                builder.add(total.name, total.parameters, policy.threads)
            assert (total is None) == (depth == k)
            assert builder.finish().run() == abi.DONE
            np.testing.assert_allclose(out, x.astype("d") @ w.toarray() + bias, atol=1e-3)
