"""A pytest plugin that obeys --platform and --stand-in."""

import openmm
import pytest

from support import contexts

_QUICK = "not slow and not extended"


def pytest_configure(config):
    platform = config.getoption("platform")
    if config.getoption("stand_in"):
        from benchmarks import stand_in

        try:
            stand_in.load()
        except RuntimeError as error:
            raise pytest.UsageError(error) from None
    if platform:
        try:
            openmm.Platform.getPlatformByName(platform)
        except openmm.OpenMMException:
            failures = "\n".join(openmm.Platform.getPluginLoadFailures())
            raise pytest.UsageError(f"OpenMM has no {platform} platform.\n{failures}") from None
        contexts.device_platform = platform
    if (platform or config.getoption("stand_in")) and config.option.markexpr == _QUICK:
        config.option.markexpr = "not slow"


def pytest_collection_modifyitems(config, items):
    unwanted = [item for item in items if not _is_wanted(item, config)]
    config.hook.pytest_deselected(items=unwanted)
    items[:] = [item for item in items if _is_wanted(item, config)]


def _is_wanted(item, config):
    platform = config.getoption("platform")
    needs_stand_in = item.path.parent.name == "cuda"
    if not platform:
        return needs_stand_in == config.getoption("stand_in")
    if item.get_closest_marker("opencl_only"):
        return platform == "OpenCL"
    return "opencl" in item.nodeid.lower() or bool(item.get_closest_marker("device"))
