"""Compares short runs on each platform with the same runs on Reference."""

from collections.abc import Iterator

import numpy as np
import openmm

from openmm_geomint.box.reading import is_gpu
from openmm_geomint.selftest import cases, tables
from openmm_geomint.selftest.machine import Device

# Position (nm), volume and energy. Wrongly wrapped atoms end some 0.1 nm off, and rounding in
# the forces grows to some 1e-4 nm.
LIMITS = (5e-3, 1e-3, 2e-3)
# RATTLE takes velocities from positions, so single precision adds noise of 1e-3 to each.
SINGLE_CONSTRAINED_LIMITS = (1e-1, 1e-3, 1e-2)
_TWO_DEVICES = {"DeviceIndex": "0,1"}


def check(devices: list[Device], is_thorough: bool) -> Iterator[bool]:
    """A thorough check adds a flexible cell, virtual sites, and two GPUs together."""
    tables.heading(
        "Agreement with the Reference platform",
        "Position (nm) and volume are differences from Reference after a short NPT run. Energy is "
        "the range of the conserved energy, in kT per degree of freedom. Their limits are "
        f"{LIMITS}, or {SINGLE_CONSTRAINED_LIMITS} with constraints in single precision.",
        ["platform", "precision", "system", "box on", "position", "volume", "energy", ""],
    )
    settings = []
    for device in devices:
        for precision, refusal in device.refusals.items():
            if precision != "double" and refusal:
                tables.row(device.name, precision, f"not run: {refusal}")
            elif precision != "double":
                settings.append((device, precision, device.properties(precision)))
    builders = [cases.water, cases.argon, cases.large]
    if is_thorough:
        builders += [cases.flexible, cases.four_sites]
        settings += _on_two_devices(devices)
    reference = openmm.Platform.getPlatformByName("Reference")
    for build in builders if settings else ():
        case = build()
        expected = case.run(reference, {})
        for device, label, properties in settings:
            yield _compare(case, expected, device, label, properties)


def _on_two_devices(devices: list[Device]) -> Iterator[tuple[Device, str, dict[str, str]]]:
    # OpenCL's second device is often the processor.
    for device in (each for each in devices if each.name in ("CUDA", "HIP") and each.precisions):
        properties = device.properties() | _TWO_DEVICES
        label = f"{device.precisions[0]}, two GPUs"
        if refusal := device.why_unusable(properties):
            tables.row(device.name, label, f"not run: {refusal}")
        else:
            yield device, label, properties


def _compare(
    case: cases.Case,
    expected: cases.Outcome,
    device: Device,
    label: str,
    properties: dict[str, str],
) -> bool:
    cells = device.name, label, case.name
    try:
        found = expected if device.name == "Reference" else case.run(device.platform, properties)
    except openmm.OpenMMException as error:
        return tables.judged(False, *cells, error)
    position = np.abs(found.positions - expected.positions).max()
    errors = position, abs(found.volume / expected.volume - 1), found.energy_error
    is_noisy = properties.get("Precision") == "single" and case.system.getNumConstraints() > 0
    agrees = bool(np.less(errors, SINGLE_CONSTRAINED_LIMITS if is_noisy else LIMITS).all())
    # The host would give the right result, but slowly.
    is_misplaced = is_gpu(device.name) and found.backend != case.backend_on_gpu
    figures = (f"{error:.1e}" for error in errors)
    return tables.judged(agrees and not is_misplaced, *cells, found.backend, *figures)
