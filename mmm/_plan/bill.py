"""The cost model. A way to multiply is a bill of counts: multiply-adds, lists started, bytes moved.

Its time is those counts times prices, which `mmm tune` fits to measured times. So a count needs
only to grow as some cost does, and no constant here is a time.
"""

import math

from .._settings.policy import Policy
from .._settings.prices import Table
from .problem import Problem
from .tiling import turns_for

# Caches beyond L2 are shared with other cores and tenants, so their stated size says little. The
# fit finds how much dearer a byte is once a product has outgrown each of these.
LARGE_BYTES, HUGE_BYTES = 8 << 20, 32 << 20


def outgrows(size: float, room: float) -> float:
    """The share of reads that miss a cache, which rises smoothly from 0 to 1."""
    return size * size / (size * size + room * room)


class Bill:
    """Of a product on the policy's threads. Each count is of all threads' work."""

    def __init__(self, p: Problem, policy: Policy, packed_bytes: float = 0) -> None:
        self.policy, self.library, self.threads = policy, policy.library, policy.threads
        self.items: list[tuple[str, float, dict[str, float]]] = []  # a group, a share and counts
        self._share = 1 / self.threads
        # Cores share the way to memory, so part of its cost shrinks slowly as they are added.
        self._crowding = 1 / math.sqrt(self.threads)
        entries = p.k * (p.m * p.a_bytes + p.n * p.b_bytes) + p.m * p.n
        size = entries * self.library.itemsize + packed_bytes
        self._misses = (
            outgrows(size / self.threads, policy.cpu.l2_bytes),
            outgrows(size, LARGE_BYTES),
            outgrows(size, HUGE_BYTES),
        )

    def step(self, tasks: int) -> None:
        """What follows is shared out in so many tasks, and the busiest thread's share counts."""
        self._share = turns_for(tasks, self.threads) / tasks

    def add(self, group: str, **counts: float) -> None:
        self.items.append((group, self._share, counts))

    def add_unshared(self, group: str, **counts: float) -> None:
        self.items.append((group, 1, counts))

    def move(self, group: str, nbytes: float, runs: float = 0, *, cold: bool = False) -> None:
        """Bytes that lie in so many runs. Cold ones are in no cache, however few they are."""
        self._move(group, nbytes, runs, *((1, 1, 1) if cold else self._misses))

    def move_again(self, group: str, nbytes: float, runs: float, among: float) -> None:
        """Bytes that were read before, and that every thread draws from among so many."""
        rooms = self.policy.cpu.l2_bytes, LARGE_BYTES, HUGE_BYTES
        self._move(group, nbytes, runs, *(outgrows(among, room) for room in rooms))

    def _move(
        self, group: str, nbytes: float, runs: float, l2: float, large: float, huge: float
    ) -> None:
        counts = {
            "past_l2": nbytes * l2,
            "large": nbytes * large,
            "huge": nbytes * huge,
            "runs": runs * l2,
            "far_runs": runs * huge,
            "crowded": nbytes * huge * self._crowding / self._share,
        }
        self.items.append((group, self._share, counts))

    def nanoseconds(self, prices: Table) -> float:
        total = 0.0
        for group, share, counts in self.items:
            own, cost = prices[group], 0.0
            for name, count in counts.items():
                cost += count * own[name]
            total += share * cost
        return total
