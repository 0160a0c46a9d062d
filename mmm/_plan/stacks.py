"""How a stack of products runs: one by one, in numpy, or as one program."""

import math

from .._operands.request import Request
from .._operands.stacked import Stacked
from .._settings.policy import Policy
from .problem import is_long_sum
from .route import Route
from .sample import sample
from .schedule import for_stack

# From this size on, the Python around one product of a stack does not show. From the second on, it
# costs less than threads that are left without a product.
LARGE_TERMS, SHARED_TERMS = 1 << 27, 1 << 24
PRODUCTS_PER_THREAD = 4

# Below this many multiply-adds, the checks around a BLAS product would show.
SMALL_TERMS = 1 << 28

# A stack with fewer goes to numpy with no look at it.
UNSEEN_TERMS = 1 << 22
# From this many on, a stack that is one tall product is not left to numpy, matrix by matrix.
TALL_TERMS = 1 << 20


def goes_one_by_one(request: Request, policy: Policy) -> bool:
    (*batch, m, n), k = request.stack_shape, request.a.array.shape[-1]
    count = math.prod(batch)
    uneven = count < PRODUCTS_PER_THREAD * policy.threads and count % policy.threads
    if request.b.weights or is_long_sum(k, request.dtype.itemsize):  # a stack moves no scales
        return True
    return bool(m * k * n >= (SHARED_TERMS if uneven else LARGE_TERMS))


def goes_to_numpy_unseen(request: Request, policy: Policy) -> bool:
    if not policy.may_choose_blas:
        return policy.method == "dense"
    return request.terms < UNSEEN_TERMS


def is_one_numpy_call(request: Request) -> bool:
    """Whether, if it goes to BLAS, numpy may as well have the operands just as they are."""
    a, b = request.a.array, request.b.array
    most = TALL_TERMS if request.is_one_product and a.ndim > 2 else SMALL_TERMS
    return a.dtype == b.dtype == request.dtype and request.terms < most


def find_stack_route(stacked: Stacked, policy: Policy) -> Route:
    found = sample(stacked.first, policy.library, stack=stacked.native())
    count = math.prod(size for size, *_ in stacked.axes)
    return Route(stacked.first, None, None, for_stack(found.problem, count, policy), found, True)
