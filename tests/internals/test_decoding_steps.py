"""The native steps that a replay is made of, against numpy."""

import decoding_steps
import numpy as np
import pytest

import mmm
from mmm._settings.policy import resolve


@pytest.mark.parametrize("name", ["functions", "layouts", "reductions", "attention"])
@pytest.mark.parametrize("threads", [3, 64])
def test_step_matches_numpy(backend, rng, name, threads):
    getattr(decoding_steps, name)(np.array, resolve(4, threads=threads), rng)


@pytest.mark.parametrize("threads", [3, 64])
def test_parts_of_a_product_add_up(backend, rng, threads):
    def prepare(values, storage):
        return mmm.prepare(values, storage=storage)

    decoding_steps.products_by_parts(np.array, resolve(4, threads=threads), rng, prepare)
