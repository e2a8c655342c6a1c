import gc
import os

import pytest

# One thread makes the CPU platform repeatable, and lets the tests run side by side.
os.environ["OPENMM_CPU_THREADS"] = "1"
os.environ.setdefault("POCL_MAX_PTHREAD_COUNT", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="module", autouse=True)
def frozen_imports():
    """Each integrator seeks its Context among the live objects, of which libraries make many."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def silenced(monkeypatch):
    """Programs are emitted with their noise at its median, so that two runs can be compared.

    All Reference and CPU Contexts of a process draw on one stream of random numbers.
    """
    from openmm_geomint.compiler import emit

    rename, medians = emit.rename, {"gaussian": "0", "uniform": "0.5"}
    monkeypatch.setattr(emit, "rename", lambda block, names: rename(block, names | medians))
