import os
import zlib
from itertools import combinations

import pytest

# One thread makes the CPU platform repeatable, and lets the tests run side by side.
os.environ["OPENMM_CPU_THREADS"] = "1"
os.environ.setdefault("POCL_MAX_PTHREAD_COUNT", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_configure(config):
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
    """Leave most combinations of parameters to the second tier."""
    _thin_variants(items)
    _cover_pairs(items)


def _thin_variants(items):
    """A quick test takes each class at its defaults, and its own third of the other variants."""
    for item in items:
        scheme = item.callspec.params.get("scheme") if hasattr(item, "callspec") else None
        if getattr(scheme, "options", None) and zlib.crc32(item.nodeid.encode()) % 3:
            item.add_marker(pytest.mark.extended)


def _cover_pairs(items):
    """Of a product of parameters, quick tests cover each value, or each pair of three or more."""
    covered = set()
    for item in items:
        values = sorted(item.callspec.params.items()) if hasattr(item, "callspec") else []
        axes = len(list(item.iter_markers("parametrize"))) + ("backend" in dict(values))
        if axes < 2 or any(map(item.get_closest_marker, ("slow", "extended"))):
            continue
        test = item.nodeid.partition("[")[0]
        new = {(test, repr(part)) for part in combinations(values, min(2, axes - 1))} - covered
        covered |= new
        if not new:
            item.add_marker(pytest.mark.extended)
