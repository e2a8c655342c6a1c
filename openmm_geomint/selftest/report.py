"""Runs the cases on each platform, and prints the verdicts and any timings."""

import argparse
import contextlib
import os
import platform as machine
import re
from collections.abc import Iterator, Sequence
from importlib import metadata
from pathlib import Path

import numpy as np
import openmm

from openmm_geomint.selftest import cases, timing

# Position (nm), volume and energy. Wrongly wrapped atoms end some 0.1 nm off, and rounding in
# the forces grows to some 1e-4 nm.
LIMITS = (5e-3, 1e-3, 2e-3)
# RATTLE takes velocities from positions, so single precision adds noise of 1e-3 to each.
SINGLE_CONSTRAINED_LIMITS = (1e-1, 1e-3, 1e-2)
_ROW = "{:<10} {:<9} {:<6} {:<8} {:>13} {:>11} {:>13}  {}"


def main(arguments: Sequence[str] | None = None) -> int:
    platforms = [openmm.Platform.getPlatform(i) for i in range(openmm.Platform.getNumPlatforms())]
    parser = argparse.ArgumentParser(
        prog="python -m openmm_geomint",
        description="Run short NPT simulations on every platform, and compare with Reference.",
        epilog="To read the log of a run instead, use: %(prog)s summary run.csv",
    )
    parser.add_argument(
        "--platform",
        choices=[platform.getName() for platform in platforms],
        help="check only this platform, and fail if it has no working device",
    )
    parser.add_argument(
        "--report",
        action="store_true",
        help="also describe the machine and time the barostats, for a report to send to us",
    )
    options = parser.parse_args(arguments)
    only = options.platform
    chosen = [platform for platform in platforms if only in (None, platform.getName())]
    print(f"OpenMM {openmm.__version__}")
    if options.report:
        print(*_describe(chosen), "", sep="\n")
    titles = "platform", "precision", "system", "box on", "position (nm)", "volume", "energy"
    print(_ROW.format(*titles, ""))
    print(_ROW.format("limit", "", "", "", *LIMITS, ""), flush=True)
    reference = openmm.Platform.getPlatformByName("Reference")
    expected = [
        (case, case.run(reference, {})) for case in (cases.water(), cases.argon(), cases.large())
    ]
    passed = True
    for platform in chosen:
        verdicts = list(_check(platform, expected))
        passed &= all(verdicts) and bool(verdicts or not only)
    print("Position and volume: difference from Reference. Energy: range, in kT/dof.")
    if options.report:
        passed &= _time(chosen)
        print("\nPlease paste all of this into an issue of openmm-geomint, whatever the result.")
    print("Passed." if passed else "FAILED.")
    return 0 if passed else 1


def _check(
    platform: openmm.Platform, expected: list[tuple[cases.Case, cases.Outcome]]
) -> Iterator[bool]:
    name = platform.getName()
    has_precisions = "Precision" in platform.getPropertyNames()
    for precision in ("mixed", "single") if has_precisions else ("",):
        properties = {"Precision": precision} if precision else {}
        if reason := _why_unusable(platform, properties):
            print(_ROW.format(name, precision, *[""] * 5, f"not run: {reason}"))
            continue
        for case, reference in expected:
            try:
                found = reference if name == "Reference" else case.run(platform, properties)
            except openmm.OpenMMException as error:
                print(_ROW.format(name, precision, case.name, *[""] * 4, f"FAILED: {error}"))
                yield False
                continue
            position = np.abs(found.positions - reference.positions).max()
            errors = position, abs(found.volume / reference.volume - 1), found.energy_error
            noisy = precision == "single" and case.system.getNumConstraints() > 0
            limits = SINGLE_CONSTRAINED_LIMITS if noisy else LIMITS
            good = bool(np.less(errors, limits).all())
            cells = (f"{error:.1e}" for error in errors)
            verdict = ("ok" if good else "FAILED") + (f", limits {limits}" if noisy else "")
            print(
                _ROW.format(name, precision, case.name, found.backend, *cells, verdict), flush=True
            )
            yield good


def _describe(platforms: list[openmm.Platform]) -> Iterator[str]:
    """Versions and hardware, with no name of a host, a user or a folder."""
    with contextlib.suppress(metadata.PackageNotFoundError):
        yield f"openmm-geomint {metadata.version('openmm-geomint')}"
    yield f"Python {machine.python_version()}, NumPy {np.__version__}"
    yield f"{machine.system()} {machine.machine()}, {os.cpu_count()} cores of {_processor()}"
    for platform in platforms:
        if not _why_unusable(platform, {}):
            context = _empty_context(platform, {})
            for key in platform.getPropertyNames():
                if key in ("Threads", "DeviceName", "OpenCLPlatformName"):
                    yield f"{platform.getName()} {key}: {platform.getPropertyValue(context, key)}"
    failures = " ".join(openmm.Platform.getPluginLoadFailures())
    for name in ("CUDA", "HIP", "OpenCL"):
        if re.search(rf"OpenMM{name}\.", failures):
            yield f"OpenMM's {name} plugin is installed, but did not load. Is its driver missing?"


def _processor() -> str:
    with contextlib.suppress(OSError):
        if found := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text("utf-8")):
            return found[1]
    return machine.processor() or "an unknown processor"


def _time(platforms: list[openmm.Platform]) -> bool:
    """Returns whether every run came to its end."""
    print("\nRigid water with PME, in mixed precision where there is a choice. The first time is")
    print("that of LangevinMiddleIntegrator with MonteCarloBarostat, in ms for a step. The others")
    print("are multiples of it.\n")
    _row("platform", "atoms", "fs", f"{timing.PEER} (ms)", *list(timing.CONTESTANTS)[1:])
    _row(*["---"] * (3 + len(timing.CONTESTANTS)))
    passed = True
    for platform in platforms:
        name = platform.getName()
        properties = {"Precision": "mixed"} if "Precision" in platform.getPropertyNames() else {}
        slow = "it is not built for speed" if name == "Reference" else ""
        if reason := slow or _why_unusable(platform, properties):
            _row(name, f"not timed: {reason}")
            continue
        try:
            for atoms, timestep, seconds in timing.measure(platform, properties):
                peer, *ours = seconds.values()
                ratios = (f"{each / peer:.2f}" for each in ours)
                _row(name, atoms, f"{1e3 * timestep:g}", f"{1e3 * peer:.3g}", *ratios)
        except openmm.OpenMMException as error:
            _row(name, f"FAILED: {error}")
            passed = False
    return passed


def _row(*cells: object) -> None:
    """Of a Markdown table, which a bug report shows as one."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def _empty_context(platform: openmm.Platform, properties: dict[str, str]) -> openmm.Context:
    system = openmm.System()
    system.addParticle(1)
    return openmm.Context(system, openmm.VerletIntegrator(1), platform, properties)


def _why_unusable(platform: openmm.Platform, properties: dict[str, str]) -> str:
    """A plugin may be installed with no device, or with one that lacks this precision."""
    try:
        _empty_context(platform, properties)
    except openmm.OpenMMException as error:
        return str(error)
    return ""
