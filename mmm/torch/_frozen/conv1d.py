"""transformers' Conv1D is a Linear whose weight is transposed. Imported only where one is met."""

from torch import Tensor
from transformers import pytorch_utils

from .layer import Frozen


class FrozenConv1D(Frozen, pytorch_utils.Conv1D):  # type: ignore[misc]
    """What `freeze` makes of transformers' `Conv1D`. It has a `threshold` too."""

    _transposed = False

    def forward(self, x: Tensor) -> Tensor:
        return Frozen.forward(self, x)

    def __repr__(self) -> str:
        held = self._describe("weight", self.threshold)
        return f"FrozenConv1D(nf={self.nf}, nx={self.nx}, {held})"
