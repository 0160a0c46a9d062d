"""Writes a file of prices, so that a reader finds either the old one or the new one, whole."""

import contextlib
import fcntl
import json
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from .._native.cpu import this_cpu
from .._settings.prices import Table, UnusableError, built_in, read


@contextlib.contextmanager
def _partial_file(path: Path) -> Iterator[Path]:
    """Beside the path, with a name that no other machine takes."""
    partial = path.with_name(f".{path.name}.{secrets.token_hex(8)}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.touch(exist_ok=False)
        yield partial
    except OSError as error:
        raise OSError(
            f"cannot write {path} ({error.strerror}); "
            "set XDG_CACHE_HOME to a folder that can be written"
        ) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def check_writable(path: Path) -> None:
    with _partial_file(path):
        if path.is_dir():
            raise IsADirectoryError(0, "it is a folder")


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """On a file system with no such locks, the last of two writers may drop the other's BLAS."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with contextlib.suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def store(path: Path, backends: dict[str, Table], blas: dict[str, Table]) -> None:
    """Tables that the file has for other back ends and other BLAS stay."""
    with _partial_file(path) as partial, _locked(path.parent):
        document = {"version": built_in()["version"], "cpu": this_cpu().name}
        document |= {"backends": backends, "blas": blas}
        with contextlib.suppress(UnusableError):
            if old := read(path):
                document |= {"backends": old["backends"] | backends, "blas": old["blas"] | blas}
        with partial.open("w") as file:
            file.write(json.dumps(document, indent=1) + "\n")
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
