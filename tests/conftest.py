import os

import pytest

# One thread makes the CPU platform repeatable, and lets the tests run side by side.
os.environ["OPENMM_CPU_THREADS"] = "1"
os.environ.setdefault("POCL_MAX_PTHREAD_COUNT", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(params=["host", "device"])
def backend(request, monkeypatch):
    """The device back end runs on Reference too, for atoms or an isotropic cell."""
    if request.param == "device":
        monkeypatch.setattr("openmm_geomint.runtime.backends.HOST_PLATFORMS", ())
    return request.param


@pytest.fixture
def silenced(monkeypatch):
    """Programs are emitted with their noise at its median, so that two runs can be compared.

    All Reference and CPU Contexts of a process draw on one stream of random numbers.
    """
    from openmm_geomint.compiler import emit

    rename, medians = emit.rename, {"gaussian": "0", "uniform": "0.5"}
    monkeypatch.setattr(emit, "rename", lambda block, names: rename(block, names | medians))
