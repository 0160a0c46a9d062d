"""What `accelerate` or `freeze` saw and did."""

import re
from collections import Counter
from dataclasses import dataclass, field

# Past this many layers, a frozen model's report has one line for those that differ only in number.
MOST_LINES = 24

NOT_RUN = "no decoding step has run yet"
OTHER = "left: it is no weight of a Linear, a Conv1D or transformers' experts interface"


@dataclass(frozen=True)
class LayerReport:
    """What a `Report` says of one layer.

    Attributes:
        name: As in `named_modules`; for a weight of experts, as in `named_parameters`.
        sparsity: The share of zeros in its input, if `accelerate` saw that.
        swapped: Whether it was swapped, or frozen.
        reason: Why, or why not.
        storage: Its name if the layer is frozen, and else None.
        bytes_before, bytes_after: Of its weight; not from `accelerate`.
        bits: In "int4x2", the most that a call of up to 8 tokens reads of a weight; else None.
    """

    name: str
    sparsity: float | None
    swapped: bool
    reason: str
    storage: str | None = None
    bytes_before: int = 0
    bytes_after: int = 0
    bits: float | None = None


def without_numbers(name: str) -> str:
    return re.sub(r"\b\d+\b", "*", name)


def _megabytes(before: int, after: int) -> str:
    return f"{before / 1e6:.4g} MB -> {after / 1e6:.4g} MB"


@dataclass(frozen=True)
class Report:
    """What `accelerate` or `freeze` saw and did, or what `report` finds. Print it.

    Attributes:
        layers: A `LayerReport` for each `Linear` and `Conv1D`, and for each weight of experts.
        bytes_before, bytes_after: Of all the model's parameters; not from `accelerate`.
        blocks: By the name of each decoder block, None if its last decoding step was replayed, and
            else the reason.
        step: The same for the model's whole forward, which is faster than block by block.
        others: By name, the bytes of each large parameter that is no such weight, and so was left.
    """

    layers: tuple[LayerReport, ...]
    bytes_before: int | None = None
    bytes_after: int | None = None
    blocks: dict[str, str | None] = field(default_factory=dict, hash=False)
    step: str | None = NOT_RUN
    others: dict[str, int] = field(default_factory=dict, hash=False)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"blocks": {}, "others": {}} | state)  # which older pickles lack

    @property
    def swapped(self) -> list[str]:
        """The names of the layers that were swapped, or frozen."""
        return [layer.name for layer in self.layers if layer.swapped]

    def _frozen_lines(self) -> list[tuple[str, str]]:
        groups: dict[tuple[str, str], list[LayerReport]] = {}
        for layer in self.layers:
            many = len(self.layers) > MOST_LINES and layer.storage
            name = without_numbers(layer.name) if many else layer.name
            held = f"{layer.storage} at {layer.bits:g} bits" if layer.bits else layer.storage
            outcome = f"{held}, {layer.reason}" if held else f"left: {layer.reason}"
            groups.setdefault((name, outcome), []).append(layer)
        lines = []
        for (name, outcome), layers in groups.items():
            sizes = sum(x.bytes_before for x in layers), sum(x.bytes_after for x in layers)
            lines.append((name, f"{_megabytes(*sizes):24} {outcome}"))
        others = Counter[str]()
        for name, size in self.others.items():
            others[without_numbers(name) if len(self.layers) > MOST_LINES else name] += size
        return lines + [(name, f"{_megabytes(x, x):24} {OTHER}") for name, x in others.items()]

    def _block_lines(self) -> list[str]:
        groups: dict[str | None, list[str]] = {}
        for name, reason in self.blocks.items():
            groups.setdefault(reason, []).append(name)
        lines = []
        for reason, names in groups.items():
            outcome = "replayed" if reason is None else f"not replayed: {reason}"
            which = "" if len(groups) == 1 or reason is None else f" ({', '.join(names)})"
            lines.append(f"{len(names)} of {len(self.blocks)} decoder blocks{which} {outcome}.")
        if None in groups and self.step is not None:
            lines.append(f"They were replayed one by one, and not as a whole: {self.step}.")
        return lines

    def __str__(self) -> str:
        count = len(self.layers)
        if self.bytes_before is None or self.bytes_after is None:
            lines = [
                (
                    layer.name,
                    (" " * 12 if layer.sparsity is None else f"{layer.sparsity:6.1%} zeros")
                    + f"  {'swapped' if layer.swapped else 'kept'}: {layer.reason}",
                )
                for layer in self.layers
            ]
            done = f"Swapped {len(self.swapped)} of {count} Linear layers."
            nothing = f"Nothing to gain in {count} Linear layers; nothing changed."
        else:
            lines, sizes = self._frozen_lines(), _megabytes(self.bytes_before, self.bytes_after)
            done = f"Froze {len(self.swapped)} of {count} layers. All parameters: {sizes}."
            why = "each line says why" if count else "the model has no Linear or Conv1D layer"
            nothing = f"Nothing could be frozen, and nothing changed: {why}."
        width = max((len(name or "(model)") for name, _ in lines), default=0)
        rows = [f"{name or '(model)':{width}}  {text}" for name, text in lines]
        return "\n".join([*rows, *self._block_lines(), done if self.swapped else nothing])
