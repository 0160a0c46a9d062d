import sys

import pytest


@pytest.fixture(autouse=True)
def seed():
    sys.modules["torch"].manual_seed(0)
