"""A feed-forward block. A few tokens run as one program, which reads only the neurons that are on.
More run product by product, so that each is planned for the zeros that the one before it left."""

import ctypes
from typing import NamedTuple

import numpy as np

from .._native import abi, memory
from .._native.abi import ACTIVATIONS, DONE, Mask
from .._native.memory import Array, address
from .._native.program import Builder, Program
from .._native.steps import Copy, Cutoffs, Job
from .._operands.lower import Lowered
from .._operands.operand import NO_EPILOGUE, Epilogue, Operand, Product
from .._operands.scans import copy_into, masked_operand
from .._plan import planes
from .._plan.mlp import choose_by_role, runs_as_one
from .._plan.problem import Role
from .._settings.policy import Policy
from .build import add_kernel
from .product import multiply
from .reuse import programs_for

# The table of addresses of a block's program. Its weights stay where they are.
SLOTS = X_SLOT, KEEP_SLOT, Y_SLOT = tuple(map(abi.slot, range(3)))


class Block(NamedTuple):
    """In `w1` and `gate`, as in `w2`, each neuron's weights are contiguous, unless in planes."""

    w1: Operand
    w2: Operand
    gate: Operand | None
    b1: Array | None
    b2: Array | None
    activation: str

    def select(self, on: Array) -> "Block":
        w1, gate = (x and x.select(cols=on) for x in (self.w1, self.gate))
        assert w1 is not None
        b1 = None if self.b1 is None else self.b1[on]
        return self._replace(w1=w1, w2=self.w2.select(rows=on), gate=gate, b1=b1)

    @property
    def activated(self) -> tuple[Operand, Epilogue]:
        """The weights of the product that the activation follows, and its epilogue."""
        activation = ACTIVATIONS[self.activation]
        return self.gate or self.w1, Epilogue(None if self.gate else self.b1, activation)


def _build(block: Block, x: Operand, neurons: Lowered | None, y: Array, policy: Policy) -> Program:
    builder, shape = Builder(policy.library, policy.pool, len(SLOTS)), (len(y), block.w2.shape[0])

    def add(
        role: Role, product: Product, a: abi.Matrix, c: abi.Matrix, gated: bool = False
    ) -> None:
        choice, output = choose_by_role(product, role, policy), product.epilogue.output(c)
        output.gated = gated
        job = Job(*product.sizes, *choice.tiling, a=a, b=product.b.native(), c=output)
        add_kernel(builder, choice, job)

    hidden = Operand(np.empty(shape, y.dtype))
    hidden_at = builder.buffer(hidden.array.nbytes)
    plain, masked = (h.native(hidden_at) for h in (hidden, hidden._replace(mask=neurons)))
    given = neurons is not None and neurons.kind == Mask.KEEP
    masked.keep = KEEP_SLOT if given else builder.buffer(len(y) * ctypes.sizeof(abi.Cutoff))
    a, (weights, epilogue) = x.native(X_SLOT), block.activated
    add(
        Role.FEW_ROWS_BY_COLUMNS, Product(x, weights, None, epilogue), a, masked if given else plain
    )
    if neurons and not given:
        if neurons.kind == Mask.TOP_OF_ROWS:
            builder.add("cutoffs", Cutoffs(*shape, int(neurons.value), masked), 1)
        builder.add("copy", Copy(*shape, masked, NO_EPILOGUE.output(plain)), 1)
    if block.gate:
        up = Product(x, block.w1, None, Epilogue(block.b1))
        add(Role.FEW_ROWS_BY_COLUMNS, up, a, plain, gated=True)
    down = Product(hidden, block.w2, None, Epilogue(block.b2))
    add(Role.FEW_ROWS_BY_ROWS, down, plain, Operand(y).native(Y_SLOT))
    return builder.finish()


def _run_as_one(
    block: Block, x: Operand, neurons: Lowered | None, y: Array, policy: Policy
) -> bool:
    """Returns whether that could be done. A NaN is left to the products' zero rule."""
    tokens, inputs = x.array.shape
    if x.mask or not runs_as_one(tokens, inputs, len(block.w2.array), policy):
        return False
    if not (block.w1.weights and block.w2.weights):  # then they are passing copies
        return False
    programs = programs_for(Product(x, block.w1, neurons), y, policy, "block")
    if programs.last is None:
        programs.last = _build(block, x, neurons, y, policy)
    keep_at = address(neurons.keep) if neurons else 0
    return programs.last.run(address(x.array), keep_at, address(y)) == DONE


def _hidden_layer(
    block: Block, x: Operand, neurons: Lowered | None, h: Array, policy: Policy
) -> None:
    given = neurons if neurons and neurons.kind == Mask.KEEP else None
    if neurons or block.activation in ("relu", "relu2"):
        policy = policy.replace(prefer_native=True)
    weights, epilogue = block.activated
    multiply(Product(x, weights, given, epilogue), h, policy)
    if neurons and not given:
        copy_into(Operand(h), masked_operand(h, neurons, policy), policy)
    if block.gate:
        on, up = h != 0, memory.empty(h.shape, h.dtype)
        mask = None if on.all() else Lowered(Mask.KEEP, on)
        multiply(Product(x, block.w1, mask, Epilogue(block.b1)), up, policy)
        with np.errstate(all="ignore"):
            h *= up


def run_block(block: Block, x: Operand, neurons: Lowered | None, y: Array, policy: Policy) -> None:
    """Overwrite y, a C-ordered matrix with a row for each of x."""
    policy = policy.replace(any_order=not policy.reproducible)
    if _run_as_one(block, x, neurons, y, policy):
        return
    stays_whole = any(planes.takes(Product(x, w)) for w in (block.w1, block.w2))
    if neurons and neurons.kind == Mask.KEEP and len(neurons.keep) == 1 and not stays_whole:
        block, neurons = (
            block.select(np.flatnonzero(neurons.live_along(1, block.w2.shape[0]))),
            None,
        )
    h = memory.empty((len(y), block.w2.shape[0]), y.dtype)
    if h.size:
        _hidden_layer(block, x, neurons, h, policy)
    multiply(Product(Operand(h), block.w2, None, Epilogue(block.b2)), y, policy)
