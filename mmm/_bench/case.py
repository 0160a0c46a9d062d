"""What a suite is made of."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from .._native import blas
from .._settings.config import config_context
from .rivals import optional
from .timing import SETTLE_SECONDS, Contender, race

Record = dict[str, Any]


class Options(NamedTuple):
    size: int
    rounds: int
    models: tuple[str, ...]  # for the suites that generate text; each has its own default
    shared: dict[Any, Record]  # cases that more than one suite shows

    def scaled(self, length: int) -> int:
        """A length that is meant for the default size."""
        return max(1, length * self.size // 2048)

    @property
    def settle(self) -> float:
        return SETTLE_SECONDS * min(1, self.size / 1024)

    def race(self, contenders: dict[str, Contender], **case: object) -> Record:
        figures = race(contenders, self.rounds, self.settle, self.settle / 2)
        return {"case": case, "results": {name: f._asdict() for name, f in figures.items()}}


Suite = Callable[[Options], Iterator[Record]]


def require(module: str, extra: str) -> Any:
    if optional(module) is None:
        raise ModuleNotFoundError(f"this needs {module}; install mmm with its {extra} extra")
    return optional(module)


@contextlib.contextmanager
def everyone_on(threads: int, only_numpy: bool = False) -> Iterator[None]:
    """Give mmm and all of its rivals this many threads."""
    with contextlib.ExitStack() as stack:
        stack.callback(blas.control().set, blas.control().get())
        blas.control().set(threads)
        if not only_numpy and (torch := optional("torch")):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(threads)
        if not only_numpy and (mkl := optional("sparse_dot_mkl")):
            stack.callback(mkl.mkl_set_num_threads, mkl.mkl_get_max_threads())
            mkl.mkl_set_num_threads(threads)
        stack.enter_context(config_context(threads=threads))
        yield
