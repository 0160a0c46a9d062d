"""Independent single-threaded processes that share a machine's caches and memory."""

import functools
import multiprocessing
from collections.abc import Iterator
from typing import Any

from .._settings.config import config_context, get_config
from .case import Options, Record, everyone_on
from .inputs import pair
from .products import doubling
from .rivals import DENSE, field
from .timing import Contender


def _serve(connection: Any, size: int, backend: str) -> None:
    with config_context(backend=backend), everyone_on(1):
        contenders = field(*pair(size, 0.8, 0.8), DENSE)
        connection.send({name: contender.baseline for name, contender in contenders.items()})
        while name := connection.recv():
            result = contenders[name].run()
            connection.send(result[0])  # one row to check; all of it would cost more than it took


def processes(options: Options) -> Iterator[Record]:
    """One product at 80% zeros in each of several single-threaded processes at once."""
    spawn, config = multiprocessing.get_context("spawn"), get_config()
    pipes: list[Any] = []
    workers = []

    def in_all(name: str) -> Any:
        for pipe in pipes:
            pipe.send(name)
        return [pipe.recv() for pipe in pipes]

    try:
        for count in doubling(config["threads"]):
            while len(pipes) < count:
                ours, theirs = spawn.Pipe()
                arguments = (theirs, options.size, config["backend"])
                workers.append(spawn.Process(target=_serve, args=arguments, daemon=True))
                workers[-1].start()
                theirs.close()
                pipes.append(ours)
                baselines = ours.recv()
            contenders = {
                name: Contender(functools.partial(in_all, name), baseline=baseline)
                for name, baseline in baselines.items()
            }
            yield options.race(contenders, processes=count)
    finally:
        for worker in workers:
            worker.terminate()
            worker.join()
