import numpy as np
import pytest
from hypothesis import settings

import jtod

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def case5():
    return jtod.load("case5")


@pytest.fixture
def rng():
    return np.random.default_rng(7)
