"""A progress line on standard error, for work that turns out to be long."""

import contextlib
import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

Item = TypeVar("Item")

QUIET_SECONDS = 1.5  # before the first line
SECONDS_PER_LINE = 0.2


def with_progress(items: Sequence[Item], label: str) -> Iterator[Item]:
    """With tqdm, which transformers brings. Without it, a plain count."""
    with contextlib.suppress(ImportError):
        from tqdm.auto import tqdm

        yield from tqdm(items, label, leave=False, delay=QUIET_SECONDS)
        return
    due = first = time.monotonic() + QUIET_SECONDS
    for done, item in enumerate(items):
        if time.monotonic() >= due:
            print(f"\r{label}: {done}/{len(items)}", end="", file=sys.stderr, flush=True)
            due = time.monotonic() + SECONDS_PER_LINE
        yield item
    if due > first:
        print(file=sys.stderr)
