"""The hardware, and the platform that is being checked."""

import contextlib
import gc
import os
import platform as host
import re
import subprocess
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import openmm
from openmm import app

import openmm_geomint
from openmm_geomint.selftest.systems import Start

PRECISIONS = ("mixed", "single", "double")


class Device:
    """A platform, with the precisions that work on it and its speed as measured so far."""

    def __init__(self, platform: openmm.Platform) -> None:
        self.platform = platform
        self.name: str = platform.getName()
        tried = PRECISIONS if self.has("Precision") else ("",)
        self.refusals = {each: self.why_unusable(self.properties(each)) for each in tried}
        """For each precision, why it cannot be used. A platform without a choice has one, ""."""
        self.precisions = [each for each in tried if not self.refusals[each]]
        self._seconds: dict[int, float] = {}

    def has(self, name: str) -> bool:
        return name in self.platform.getPropertyNames()

    def properties(self, precision: str | None = None) -> dict[str, str]:
        """By default, mixed precision, or single if the device has no double."""
        chosen = self.precisions[0] if precision is None else precision
        return {"Precision": chosen} if chosen else {}

    def why_unusable(self, properties: dict[str, str]) -> str:
        """A plugin may be installed with no device, or with one that lacks this precision."""
        try:
            self._empty_context(properties)
        except openmm.OpenMMException as error:
            return str(error)
        return ""

    def description(self) -> Iterator[str]:
        context = self._empty_context(self.properties())
        for key in filter(self.has, ("Threads", "DeviceName", "OpenCLPlatformName")):
            yield f"{self.name} {key}: {self.platform.getPropertyValue(context, key)}"

    def simulation(
        self, start: Start, integrator: openmm.Integrator, properties: dict[str, str] | None = None
    ) -> app.Simulation:
        """The caller must have dropped the last one: a GPU in exclusive mode takes only one."""
        gc.collect()
        chosen = self.properties() if properties is None else properties
        simulation = app.Simulation(app.Topology(), start.system, integrator, self.platform, chosen)
        simulation.context.setPositions(start.positions)
        simulation.context.applyConstraints(1e-6)
        simulation.context.setVelocitiesToTemperature(start.temperature, 1)
        return simulation

    def note_speed(self, atoms: int, seconds_for_a_step: float) -> None:
        self._seconds[atoms] = seconds_for_a_step

    def seconds_for(self, atoms: int, steps: int) -> float:
        """An estimate from the boxes timed so far, which errs on the long side beyond them."""
        if not self._seconds:
            return 0.0
        sizes, seconds = zip(*sorted(self._seconds.items()), strict=True)
        return steps * float(np.interp(atoms, sizes, seconds)) * max(1.0, atoms / sizes[-1])

    def _empty_context(self, properties: dict[str, str]) -> openmm.Context:
        system = openmm.System()
        system.addParticle(1)
        return openmm.Context(system, openmm.VerletIntegrator(1), self.platform, properties)


def describe(devices: list[Device]) -> Iterator[str]:
    """Versions and hardware, with no name of a host, a user or a folder."""
    yield f"openmm-geomint {openmm_geomint.__version__}"
    yield f"Python {host.python_version()}, NumPy {np.__version__}"
    yield f"{host.system()} {host.machine()}, {os.cpu_count()} cores of {_processor()}"
    for device in devices:
        if device.precisions:
            yield from device.description()
    for gpu in _nvidia_gpus():
        yield f"NVIDIA GPU, driver, memory and compute mode: {gpu}"
    failures = " ".join(openmm.Platform.getPluginLoadFailures())
    for name in ("CUDA", "HIP", "OpenCL"):
        if re.search(rf"OpenMM{name}\.", failures):
            yield f"OpenMM's {name} plugin is installed, but did not load. Is its driver missing?"


def _processor() -> str:
    with contextlib.suppress(OSError):
        if found := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text("utf-8")):
            return found[1]
    return host.processor() or "an unknown processor"


def _nvidia_gpus() -> list[str]:
    fields = "name,driver_version,memory.total,compute_mode"
    command = ["nvidia-smi", f"--query-gpu={fields}", "--format=csv,noheader"]
    try:
        return subprocess.check_output(command, text=True, timeout=20).splitlines()
    except (OSError, subprocess.SubprocessError):
        return []
