import os
import signal
import zlib
from collections import defaultdict

import pytest

QUICK_CASES = 4

# One thread makes the CPU platform repeatable, and lets the tests run side by side.
os.environ["OPENMM_CPU_THREADS"] = "1"
os.environ.setdefault("POCL_MAX_PTHREAD_COUNT", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_configure(config):
    # A run in the background begins with Ctrl-C ignored, and would have no handler to hold back.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    config.pluginmanager.import_plugin("support.seeds")
    config.pluginmanager.import_plugin("support.selection")


@pytest.fixture(params=["host", "device"])
def backend(request, monkeypatch):
    """The device back end runs on Reference too, for atoms or an isotropic cell."""
    if request.param == "device":
        monkeypatch.setattr("openmm_geomint.runtime.backends.DEVICE_EVERYWHERE", True)
    return request.param


@pytest.fixture
def silenced(monkeypatch):
    """Programs are emitted with their noise at its median, so that two runs can be compared.

    All Reference and CPU Contexts of a process draw on one stream of random numbers.
    """
    from openmm_geomint.compiler import emit

    rename, medians = emit.rename, {"gaussian": "0", "uniform": "0.5"}
    monkeypatch.setattr(emit, "rename", lambda block, names: rename(block, names | medians))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The quick tests take a few cases of each test, and leave the others to the second tier."""
    cases = defaultdict(list)
    for item in items:
        if not any(map(item.get_closest_marker, ("slow", "extended"))):
            cases[item.nodeid.partition("[")[0]].append(item)
    for of_one_test in cases.values():
        for item in sorted(of_one_test, key=_rank)[QUICK_CASES:]:
            item.add_marker(pytest.mark.extended)


def _rank(item):
    """The main method comes first. The others are shuffled, in another way for each test."""
    return not item.name.endswith("[MTK-default]"), zlib.crc32(item.nodeid.encode())
