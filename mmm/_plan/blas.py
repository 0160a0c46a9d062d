"""The counts of a product in numpy's BLAS, with the Python around it.

They suit any BLAS that packs both operands for a large product, and has other code for a vector,
a small product and a Gram matrix. Where threads may or may not help, the work is counted both
ways, and the fit says which is true.
"""

import math

from .._operands.formats import ceil_div, round_up
from .._settings.policy import Policy
from .bill import Bill, outgrows
from .problem import Problem

SMALL_TERMS = 10**6  # up to which OpenBLAS packs nothing, if it has such kernels
THREAD_TERMS = 1 << 18  # that it gives to a thread at least
THREADED_ENTRIES = 460_800  # of the matrix, from which it shares out a product with a vector
DEPTH = 320  # that it adds to the result at a time
ALIASED_BYTES = 2048  # rows that lie a multiple of this apart share cache sets


def threads_of(p: Problem, policy: Policy) -> int:
    terms = p.m * p.k * p.n
    if min(p.m, p.n) == 1:
        return policy.threads if terms >= THREADED_ENTRIES else 1
    return max(1, min(policy.threads, terms // THREAD_TERMS)) if p.k > 1 else 1


def _with_vector(bill: Bill, p: Problem, size: int) -> None:
    outputs = p.m * p.n
    as_dots = p.a_by_rows if p.n == 1 else not p.b_by_rows
    group, nbytes = "blas_dots" if as_dots else "blas_sums", outputs * p.k * size
    runs, run = (outputs, p.k) if as_dots else (p.k * bill.threads, outputs // bill.threads)
    bill.add(group, bytes=nbytes, doubles=nbytes * (size > 4), runs_started=runs)
    bill.add(group, ends=runs * (run % 4), short_bytes=nbytes / (1 + run * size / 256))
    bill.add_unshared(group, calls=1, joins=math.log2(bill.threads), outputs=outputs)
    bill.move(group, nbytes, cold=p.b_cold)


def _with_matrices(bill: Bill, p: Problem, size: int) -> None:
    (m, k, n), half = p[:3], 0.5 if p.gram else 1
    group = "blas_small" if m * k * n <= SMALL_TERMS and not p.gram else "blas"
    if group == "blas_small" and not p.b_by_rows:
        group = "blas_small_turned"
    a, b, c = m * k * size, k * n * size, m * n * size
    # The edges of its register tiles take longer, for each term, than their middles.
    lanes = 64 // size
    edges = k * (m * (round_up(n, lanes) - n) * size + n * size * bool(m % 4))
    bill.add(group, terms=half * m * k * n * size, edges=edges, c=c * ceil_div(k, DEPTH), rows=m)
    bill.add(group, **{"a" if p.a_by_rows else "a_turned": a})
    bill.add(group, **{"b" if p.b_by_rows else "b_turned": b})
    bill.add(group, thin=k * max(m, n) * (min(m, n) % 2 + min(m, n) % 4 // 2))
    bill.add(group, aliased=c * (n * size % ALIASED_BYTES == 0))
    bill.add(group, entries=(m + n) * k + m * n, double_terms=m * k * n * (size > 4))
    bill.add_unshared(group, calls=1, joins=bill.threads > 1)
    if bill.threads > 1:
        bill.add_unshared(group, whole_a=a, whole_b=b, whole_c=c, whole_terms=m * k * n * size)
        bill.add_unshared(group, passes=ceil_div(k, DEPTH))
    bill.move("blas_loads", a, m * ceil_div(k, DEPTH) if p.a_by_rows else k * ceil_div(m, DEPTH))
    runs = k * ceil_div(n, DEPTH) if p.b_by_rows else n * ceil_div(k, DEPTH)
    bill.move("blas_loads", b, runs, cold=p.b_cold)
    bill.move("blas_stores", c * (1 + ceil_div(k, DEPTH)))
    if p.gram:
        far = outgrows(c, bill.policy.cpu.l2_bytes)
        bill.add_unshared(
            "blas_gram", calls=1, mirrored=m * n, far=m * n * far, rows=m, depths=m * k
        )


def count(p: Problem, policy: Policy) -> Bill:
    bill, size = Bill(p, policy.replace(threads=threads_of(p, policy))), policy.library.itemsize
    if p.k == 1:  # numpy does that itself
        bill.add_unshared("blas_outer", calls=1, entries=p.m * p.n, rows=p.m)
        bill.move("blas_stores", p.m * p.n * size)
    elif min(p.m, p.n) == 1:
        _with_vector(bill, p, size)
    else:
        _with_matrices(bill, p, size)
    return bill
