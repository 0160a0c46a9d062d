"""Products that outgrow one machine. Needs the `dask` extra."""

import importlib.util

if importlib.util.find_spec("dask") is None:
    raise ModuleNotFoundError(
        "mmm.dask needs Dask; install it, or mmm with its dask extra", name="dask"
    )

from .._names import publish
from ._graph import matmul
from ._tasks import AddProduct as AddProduct
from ._tasks import CutBlocks as CutBlocks

__all__ = ["matmul"]

publish(__name__, ["matmul", "AddProduct", "CutBlocks"])  # a pickled graph names the other two
