"""A feed-forward block. A few tokens run as one program, which reads only the neurons that are on.
More run product by product, so that each is planned for the zeros that the one before it left."""

import ctypes
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from .._native import abi, memory
from .._native.abi import ACTIVATIONS, DONE, Job, Mask, Slot
from .._native.memory import Array, address
from .._native.program import Program
from .._operands.formats import round_up
from .._operands.lower import Lowered
from .._operands.operand import Epilogue, Operand, Product
from .._operands.scans import copy_into, masked_operand
from .._plan.problem import FEW_ROWS, UNPACKED_SLAB_DEPTH
from .._plan.sample import unsampled
from .._plan.schedule import choose
from .._settings.policy import Policy
from .product import SUM_BLOCK, multiply
from .reuse import remember


class Block(NamedTuple):
    """In `w1` and `gate`, as in `w2`, each neuron's weights are contiguous."""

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


def _job(step: str, product: Product, a: abi.Matrix, c: abi.Matrix, policy: Policy) -> Job:
    """Of a kernel that packs nothing, over weights that stay where they are."""
    choice = choose(unsampled(product, policy.library), policy.replace(method=step))
    job = Job(0, 0, policy.library.fact(step), *product.sizes, *choice.tiling, choice.threads)
    job.a, job.b, job.c = a, product.b.native(), c
    job.bias, job.activation = product.epilogue.bias_address, product.epilogue.activation
    return job


def _build(block: Block, x: Operand, neurons: Lowered | None, y: Array, policy: Policy) -> Program:
    """The hidden layer and its cutoffs lie in the buffers. A mask's bytes are bound as B."""
    library, shape = policy.library, (len(y), block.w2.shape[0])
    hidden = Operand(np.empty(shape, y.dtype))
    cutoffs_at = round_up(hidden.array.nbytes, memory.CACHE_LINE)
    plain, masked = (h.native(Slot.BUFFERS) for h in (hidden, hidden._replace(mask=neurons)))
    given = neurons is not None and neurons.kind == Mask.KEEP
    masked.keep = Slot.B if given else Slot.BUFFERS + cutoffs_at
    weights, epilogue = block.activated
    a, first = x.native(Slot.A), Product(x, weights, None, epilogue)
    jobs = [_job("column_dots", first, a, masked if given else plain, policy)]
    if neurons and not given:
        if neurons.kind == Mask.TOP_OF_ROWS:
            top_k, step = int(neurons.value), library.fact("cutoffs")
            jobs.append(Job(step=step, m=shape[0], k=shape[1], top_k=top_k, threads=1, a=masked))
        step = library.fact("copy")
        jobs.append(Job(step=step, m=shape[0], n=shape[1], threads=1, a=masked, c=plain))
    if block.gate:
        up = Product(x, block.w1, None, Epilogue(block.b1))
        jobs.append(_job("column_dots", up, a, plain, policy))
        jobs[-1].gated = True
    down = Product(hidden, block.w2, None, Epilogue(block.b2))
    jobs.append(_job("gemv", down, plain, Operand(y).native(Slot.C), policy))
    return Program(library, policy.pool, jobs, cutoffs_at + len(y) * ctypes.sizeof(abi.Cutoff))


def _run_as_one(
    block: Block, x: Operand, neurons: Lowered | None, y: Array, policy: Policy
) -> bool:
    """Returns whether that could be done. A NaN is left to the products' zero rule."""
    (tokens, inputs), kept = x.array.shape, block.w2.kept
    if tokens > FEW_ROWS or policy.reproducible or x.mask or kept is None:
        return False
    if not all(w.kept for w in (block.w1, block.gate) if w):  # then it is a passing copy
        return False
    if not (0 < inputs <= UNPACKED_SLAB_DEPTH and 0 < len(block.w2.array) <= SUM_BLOCK):
        return False
    key: tuple[Hashable, ...] = (policy, tokens, x.array.strides, x.array.dtype)
    if neurons:
        key += (
            neurons.kind,
            neurons.value,
            neurons.block,
            neurons.keep.shape,
            neurons.keep.strides,
        )
    program = kept.programs.get(key)
    if program is None:
        remember(kept.programs, key, program := _build(block, x, neurons, y, policy))
    return (
        program.run(address(x.array), address(neurons.keep) if neurons else 0, address(y)) == DONE
    )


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
    policy = policy.replace(any_order=True)
    if _run_as_one(block, x, neurons, y, policy):
        return
    if neurons and neurons.kind == Mask.KEEP and len(neurons.keep) == 1:
        block, neurons = (
            block.select(np.flatnonzero(neurons.live_along(1, block.w2.shape[0]))),
            None,
        )
    h = memory.empty((len(y), block.w2.shape[0]), y.dtype)
    if h.size:
        _hidden_layer(block, x, neurons, h, policy)
    multiply(Product(Operand(h), block.w2, None, Epilogue(block.b2)), y, policy)
