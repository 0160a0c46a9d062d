"""Instructions per product on one thread: from the CPU's counter, or else from callgrind."""

import ctypes
import json
import os
import platform
import re
import shutil
import struct
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .case import Options, Record, everyone_on
from .inputs import pair
from .rivals import field
from .timing import check

ZEROS = (0.7, 0.9)
RIVALS = ("numpy", "MKL dense")
INSTRUCTIONS = (0, 1)  # perf's type and config for that event
_PERF_EVENT_OPEN = {"x86_64": 298, "aarch64": 241}


def open_counter(event: tuple[int, int] = INSTRUCTIONS) -> Callable[[], int] | None:
    """A function that reads this thread's count in user space, or None if there is no counter."""
    kind, config = event
    exclude_kernel_and_hypervisor = 0b1100000
    attributes = struct.pack("<IIQ24xQ16x", kind, 64, config, exclude_kernel_and_hypervisor)
    arguments = map(ctypes.c_long, (0, -1, -1, 0))
    number = ctypes.c_long(_PERF_EVENT_OPEN[platform.machine()])
    descriptor = ctypes.CDLL(None).syscall(number, attributes, *arguments)
    if descriptor < 0:
        return None
    return lambda: int.from_bytes(os.read(descriptor, 8), sys.byteorder)


def _run_between_marks(size: int, mark: Callable[[], object]) -> list[tuple[float, str, float]]:
    """Call `mark` before and after each product. Returns their zeros, names and errors."""
    done = []
    with everyone_on(1):
        for zeros in ZEROS:
            a, b = pair(size, zeros, zeros)
            expected = None
            for name, contender in field(a, b, RIVALS).items():
                result = np.asarray(contender.run())
                expected = result if expected is None else expected
                mark()
                contender.run()
                mark()
                done.append((zeros, name, check(name, result, expected)))
    return done


def _under_callgrind(size: int) -> tuple[list[Any], list[int]]:
    if shutil.which("valgrind") is None:
        raise OSError("counting instructions needs hardware counters or valgrind")
    with tempfile.TemporaryDirectory() as folder:
        tool = ["--tool=callgrind", "--dump-before=getppid", f"--callgrind-out-file={folder}/out"]
        command = ["valgrind", "-q", *tool, sys.executable, "-m", __name__, str(size)]
        environment = {**os.environ, "MMM_BACKEND": "auto"}  # valgrind has no AVX-512
        child = subprocess.run(
            command, capture_output=True, text=True, env=environment, check=False
        )
        if child.returncode:
            raise OSError(f"callgrind failed: {child.stderr[-500:]}")
        dumps = sorted(Path(folder).glob("out.*"), key=lambda path: int(path.suffix[1:]))
        totals = [re.findall(r"^summary: (\d+)", path.read_text(), re.M)[0] for path in dumps]
    done = json.loads(child.stdout)
    return done, [int(total) for total in totals[-2 * len(done) :][1::2]]


def instructions(options: Options) -> Iterator[Record]:
    """Instruction counts: hardware counters, or callgrind on AVX2 at a quarter of the size."""
    counter = open_counter()
    size = options.size if counter else options.scaled(512)  # valgrind is very slow at FMA
    if counter:
        readings: list[int] = []
        done = _run_between_marks(size, lambda: readings.append(counter()))
        counts = [end - start for start, end in zip(readings[::2], readings[1::2], strict=True)]
    else:
        done, counts = _under_callgrind(size)
    for zeros in ZEROS:
        rows = {d[1]: (count, d[2]) for d, count in zip(done, counts, strict=True) if d[0] == zeros}
        fewest = min(rows[name][0] for name in RIVALS if name in rows)
        results = {
            name: {"instructions": count, "speedup": fewest / count, "error": error}
            for name, (count, error) in rows.items()
        }
        case = {"size": size, "zeros": zeros, "counted by": "CPU" if counter else "callgrind"}
        yield {"case": case, "results": results}


if __name__ == "__main__":
    sys.modules["torch"] = None  # type: ignore[assignment]  # importing it here would take minutes
    print(json.dumps(_run_between_marks(int(sys.argv[1]), os.getppid)))
