import contextlib
import gc
import os

import numpy as np
import pytest
from machines import planning_for

import mmm
from mmm._native.backends import BACKENDS

for variable in ("MMM_BACKEND", "MMM_NUM_THREADS", "MMM_REPRODUCIBLE"):
    os.environ.pop(variable, None)

# For pytest's workers, which inherit these: spinning threads would take each other's cores.
os.environ.update(OMP_WAIT_POLICY="passive", OPENBLAS_THREAD_TIMEOUT="4")


def pytest_collection_modifyitems(items):
    """Start the long ones first, so that workers finish together."""
    items.sort(key=lambda item: item.get_closest_marker("xdist_group") is None)


def pytest_collection_finish():
    """Spare each later collection of garbage the walk through all modules and tests."""
    gc.freeze()


@pytest.fixture(autouse=True)
def environment():
    """A Dask cluster, for one, leaves OMP_NUM_THREADS behind."""
    before = dict(os.environ)
    yield
    for name in os.environ.keys() - before.keys():
        del os.environ[name]
    os.environ.update(before)


@pytest.fixture(autouse=True)
def machine():
    name = os.environ.get("MMM_TEST_MACHINE")
    with planning_for(name) if name else contextlib.nullcontext():
        yield


@pytest.fixture
def reference_machine(request):
    """For a test of what the planner chooses."""
    named = request.getfixturevalue("backend") if "backend" in request.fixturenames else None
    with planning_for("reference", named):
        yield


@pytest.fixture(params=BACKENDS)
def backend(request):
    """Runs the test with each back end in force."""
    reason = mmm.info()["backends"][request.param]["reason"]
    if reason:
        assert request.param != os.environ.get("MMM_TEST_NEEDS"), reason
        pytest.skip(f"{request.param} cannot run: {reason}")
    with mmm.config_context(backend=request.param):
        yield request.param


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    return np.dtype(request.param)


@pytest.fixture(params=mmm.METHODS)
def method(request):
    return request.param


@pytest.fixture
def lanes(backend, dtype):
    return BACKENDS[backend].vector_bytes // dtype.itemsize


@pytest.fixture
def rng():
    return np.random.default_rng(0)
