"""Why a step is not replayed. None of these reaches the user, except as a line of the report."""

from collections.abc import Mapping
from typing import Any

# Whose code is trusted to keep its state where a Watch looks. `kernels` wraps transformers' layers.
LIBRARIES = ("torch", "transformers", "kernels", "peft", "mmm")

READS_VALUES = "its Python reads the values of a tensor"
READS_POSITION = "its Python depends on the position, or on the length of the cache"
WRITES = "it changes its argument or one of its own tensors in place"


class Declined(Exception):
    """The step does something that a replay could get wrong. The message is in a user's words."""


class Differs(Exception):
    """This step is not like the one that was recorded."""


def reason_for(error: Exception) -> str:
    """An error of our own, as at internals that have changed, only means no replay."""
    if isinstance(error, Declined):
        return str(error)
    return f"this model, or this release of transformers or torch, is unlike those known: {error!r}"


def is_library(namespace: Mapping[str, Any]) -> bool:
    """Whether these are the globals of code whose ways we know, and not a user's."""
    return str(namespace.get("__name__")).partition(".")[0] in LIBRARIES
