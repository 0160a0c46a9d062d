"""Products that outgrow one machine. Needs the `dask` extra."""

import importlib.util

if importlib.util.find_spec("dask") is None:
    raise ModuleNotFoundError(
        "mmm.dask needs Dask; install it, or mmm with its dask extra", name="dask"
    )

from ._graph import matmul

__all__ = ["matmul"]
