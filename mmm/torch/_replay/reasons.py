"""Why a step is not replayed. None of these reaches the user, except as a line of the report."""

from collections.abc import Mapping
from typing import Any

LIBRARIES = (
    "torch",
    "transformers",
    "kernels",
    "mmm",
)  # the third wraps some of transformers' layers


class Declined(Exception):
    """The step does something that a replay could get wrong. The message is in a user's words."""


class Differs(Exception):
    """This step is not like the one that was recorded."""


def reason_for(error: Exception) -> str:
    """An error of our own, as at internals that have changed, only means that there is no replay."""
    if isinstance(error, Declined):
        return str(error)
    return f"this model, or this release of transformers or torch, is unlike those known: {error!r}"


def is_library(namespace: Mapping[str, Any]) -> bool:
    """Whether these are the globals of code whose ways we know, and not a user's."""
    return str(namespace.get("__name__")).partition(".")[0] in LIBRARIES
