"""One call of one of torch's operators: what recording hands to lowering."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._frozen import gathered  # noqa: F401 (it defines an operator)
from .._frozen.watched import TiedParameter
from .._host import is_plain_tensor
from .prelude import leaves
from .reasons import READS_VALUES, Declined

_UNREPEATABLE = {
    torch.Tag.nondeterministic_seeded: "it draws random numbers, as dropout does in training",
    torch.Tag.dynamic_output_shape: "the shape of one of its tensors depends on the values",
    torch.Tag.data_dependent_output: READS_VALUES,
    torch.Tag.inplace_view: "it changes the shape of a tensor in place",
}


_FROZEN_PRODUCTS = (torch.ops.mmm.linear.default, torch.ops.mmm.gathered.default)


@functools.cache
def _traits(operator: Any) -> tuple[str, bool, bool]:
    name, is_in_place = operator._schema.name.partition("::")[2], operator._schema.is_mutable
    is_view = operator.is_view or name == "_unsafe_view"
    return name.removesuffix("_") if is_in_place else name, is_in_place, is_view


class Operation:
    """One call of an operator, as the dispatcher saw it. In place, it has its plain form's name."""

    def __init__(self, operator: Any, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        self.operator, self.args, self.kwargs, self.result = operator, args, kwargs, result
        self.name, self.is_in_place, self.is_view = _traits(operator)
        self.is_frozen_product = operator in _FROZEN_PRODUCTS
        self.inputs = tensors_in((*args, *kwargs.values()))

    def check_repeatable(self) -> None:
        if self.name == "_scaled_dot_product_flash_attention_for_cpu":
            return  # which is random only with dropout, and its rule refuses that
        masks = (torch.bool, torch.uint8)
        is_gather = self.name == "index" and all(x.dtype not in masks for x in self.inputs[1:])
        for tag in () if is_gather else self.operator.tags:
            if tag in _UNREPEATABLE:
                raise Declined(_UNREPEATABLE[tag])
        if self.is_in_place and not self.operator._schema.name.endswith("_"):
            raise Declined(f"it uses {self.operator}, which writes to an argument")

    def rule(self, rules: Mapping[str, Callable[..., Any]]) -> Callable[..., Any] | None:
        if self.operator.namespace != "aten":
            return None
        return rules.get(f"{self.name}.{self.operator._overloadname}") or rules.get(self.name)


def tensors_in(x: object) -> list[Tensor]:
    if isinstance(x, Tensor):
        return [x]
    return [leaf for leaf in leaves(x) if isinstance(leaf, Tensor)]


def storage_of(tensor: Tensor) -> int:
    if type(tensor) is not TiedParameter and not is_plain_tensor(tensor):
        raise Declined(f"it computes with a {type(tensor).__name__}, or off the CPU")
    return int(tensor.untyped_storage()._cdata)
