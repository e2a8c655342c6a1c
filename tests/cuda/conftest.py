"""These tests run under --stand-in: OpenMM's real CUDA plugin, over a driver that runs no kernel.

Every kernel is compiled and all host code runs, so they can count, but they can check no physics.
"""

import pytest

from benchmarks import stand_in


@pytest.fixture
def exclusive_gpu():
    with stand_in.exclusive_mode():
        yield
