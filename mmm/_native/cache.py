"""Where programs are kept for the next call that is laid out alike."""

from collections.abc import Hashable
from typing import Any, TypeVar

Entry = TypeVar("Entry")

MOST_LAYOUTS = 512  # a few for each kind of layer in a model


class ProgramCache(dict[Hashable, Any]):
    """Holds no user's array and takes no lock: each dict operation is atomic, and a full one starts
    afresh."""

    def __init__(self, most: int = MOST_LAYOUTS) -> None:
        self._most = most

    def keep(self, key: Hashable, entry: Entry) -> Entry:
        if len(self) >= self._most:
            self.clear()
        self[key] = entry
        return entry


# Of every product, unless its weights keep packed forms: programs that point into those must not
# outlive them.
SHARED = ProgramCache()
