"""When a feed-forward block runs as one program, and with which kernels."""

from .._operands.operand import Product
from .._settings.policy import Policy
from . import planes
from .kernels import BY_ROLE
from .kernels.gemv import BY_PARTS
from .problem import FEW_ROWS, SUM_BLOCK, UNPACKED_SLAB_DEPTH, Role
from .sample import unsampled
from .schedule import Choice, choose, with_kernel


def runs_as_one(tokens: int, inputs: int, hidden: int, policy: Policy) -> bool:
    fits = tokens <= FEW_ROWS and 0 < inputs <= UNPACKED_SLAB_DEPTH and 0 < hidden <= SUM_BLOCK
    return fits and policy.any_order


def choose_by_role(product: Product, role: Role, policy: Policy) -> Choice:
    if planes.takes(product):
        return planes.choose(product, policy)
    p = unsampled(product, policy.library)
    if role is Role.FEW_ROWS_BY_ROWS and BY_PARTS.suits(p, policy):
        return with_kernel(BY_PARTS, p, policy)
    return choose(p, policy.replace(method=BY_ROLE[role].step))
