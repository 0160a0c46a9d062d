"""Short calls on int4x2 weights. They always take this kernel, since its numbers are its own."""

from .._operands.operand import Product
from .._settings.policy import Policy
from .kernels.gemv import BY_PARTS
from .problem import FEW_ROWS
from .sample import unsampled
from .schedule import Choice, with_kernel

# It is priced as int8 is, whose bytes it reads with all bits.
KERNEL = BY_PARTS._replace(step="planes")


def takes(product: Product) -> bool:
    return product.b.is_planes_as_stored and product.a.shape[0] <= FEW_ROWS


def choose(product: Product, policy: Policy) -> Choice:
    return with_kernel(KERNEL, unsampled(product, policy.library), policy)
