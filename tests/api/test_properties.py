import numpy as np
from helpers import assert_equal, by_the_zero_rule, integers
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import mmm

sizes = st.integers(0, 150)
shares = st.sampled_from([0.0, 0.03, 0.3, 1.0])


@settings(
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(
    shape=st.tuples(sizes, sizes, sizes),
    live=st.tuples(shares, shares, shares),
    orders=st.text("CF", min_size=2, max_size=2),
    block=st.sampled_from([1, 4, 16, 64]),
    faults=st.integers(0, 3),
    threads=st.integers(1, 9),
    seed=st.integers(0, 99),
)
def test_any_product_follows_the_zero_rule(
    backend, dtype, method, shape, live, orders, block, faults, threads, seed
):
    (m, k, n), rng = shape, np.random.default_rng(seed)
    a = np.array(integers(rng, (m, k), dtype, live[0]), order=orders[0])
    b = np.array(integers(rng, (k, n), dtype, live[1], block), order=orders[1])
    for x in (a, b):
        if x.size:
            x.flat[rng.integers(x.size, size=faults)] = rng.choice([np.inf, np.nan], faults)
    out_mask = rng.random((m, n)) >= live[2]
    c = mmm.matmul(a, b, out_mask=out_mask, method=method, threads=threads)
    assert_equal(c, np.where(out_mask, by_the_zero_rule(a, b), 0))
