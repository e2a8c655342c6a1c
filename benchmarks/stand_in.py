"""Loads OpenMM's real CUDA plugin over `cuda_driver.c`, a driver that runs no kernel.

This needs Linux, a C compiler, NVRTC from the "test" extra, and the plugin, which
``pip install --no-deps openmm-cuda-12`` gives at the version of OpenMM. CUDA_PLUGIN may name
another folder that holds it. CUDA then becomes the process's default platform, for good.
"""

import contextlib
import ctypes
import functools
import importlib.util
import math
import os
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import openmm

from openmm_geomint.barostats import pace
from openmm_geomint.box import centres
from openmm_geomint.inputs.quantities import BOLTZMANN
from openmm_geomint.inputs.system import read_system

_DRIVER = "libcuda.so.1"
_FFT = "libcufft.so.11"


class Request(NamedTuple):
    """What the plugin asked of the driver."""

    kind: str
    """A "launch", a "copy" in the background, a "wait" for the device, or a new "context"."""
    kernel: str
    code: str
    """A hash of the kernel's compiled code."""
    size: int
    """The bytes copied."""
    device: int


@functools.cache
def load():
    """Returns the driver, once the CUDA platform is there."""
    present = map(openmm.Platform.getPlatform, range(openmm.Platform.getNumPlatforms()))
    if any(platform.getName() == "CUDA" for platform in present):
        raise RuntimeError("This machine has NVIDIA's driver, so use --platform CUDA instead.")
    folder = os.environ.get("CUDA_PLUGIN") or openmm.Platform.getDefaultPluginsDirectory()
    plugin = _find("libOpenMMCUDA.so", [folder], f"--no-deps openmm-cuda-12=={openmm.__version__}")
    nvidia = importlib.util.find_spec("nvidia")
    roots = nvidia.submodule_search_locations if nvidia else []
    # The plugin takes a library that is already loaded for any that it needs by that name.
    driver = _build(_DRIVER)
    _build(_FFT)
    ctypes.CDLL(_find("libnvrtc.so.12", roots, "nvidia-cuda-nvrtc-cu12"))
    openmm.Platform.loadPluginLibrary(plugin)
    # No force is computed, so this check would send every move of the box to the host.
    centres.gives_centres = lambda *_: True
    # Without forces the box expands for ever, which would keep the stride at its shortest.
    pace._TRAVEL_WORK = math.inf
    return driver


def _find(name, folders, requirement):
    for folder in folders:
        for path in Path(folder).rglob(name):
            return str(path)
    raise RuntimeError(f"The stand-in for CUDA needs {name}. Run: pip install {requirement}")


def _build(name):
    source = Path(__file__).with_name("cuda_driver.c")
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, name)
        # The plugin asks for cuFFT's symbols at a version that is the library's name.
        options = f"-Wl,-soname,{name},--default-symver"
        subprocess.run(
            ["cc", "-O1", "-shared", "-fPIC", options, source, "-o", library], check=True
        )
        return ctypes.CDLL(str(library))


def hold_at(temperature, system):
    """Make each sum over the atoms read as twice the kinetic energy at this temperature."""
    twice_kinetic = read_system(system).degrees_of_freedom * BOLTZMANN * temperature
    ctypes.c_double.in_dll(load(), "result_of_sums").value = twice_kinetic


@contextlib.contextmanager
def exclusive_mode():
    """There is one GPU, which takes one Context, as under ``nvidia-smi -c EXCLUSIVE_PROCESS``."""
    load().set_exclusive(1)
    try:
        yield
    finally:
        load().set_exclusive(0)


def requests_of(function, *arguments):
    with tempfile.NamedTemporaryFile("r") as trace:
        load().trace_to(trace.name.encode())
        try:
            function(*arguments)
        finally:
            load().trace_to(b"")
        rows = map(str.split, trace)
        return [Request(*words, int(size), int(device)) for *words, size, device in rows]
