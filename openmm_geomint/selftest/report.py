"""Runs the cases on each platform, and prints the verdicts."""

import argparse
from collections.abc import Iterator, Sequence

import numpy as np
import openmm

from openmm_geomint.selftest import cases

# Position (nm), volume and energy. Wrongly wrapped atoms end some 0.1 nm off, and rounding in
# the forces grows to some 1e-4 nm.
LIMITS = (5e-3, 1e-3, 2e-3)
# RATTLE takes velocities from positions, so single precision adds noise of 1e-3 to each.
SINGLE_CONSTRAINED_LIMITS = (1e-1, 1e-3, 1e-2)
_ROW = "{:<10} {:<9} {:<6} {:>13} {:>11} {:>13}  {}"


def main(arguments: Sequence[str] | None = None) -> int:
    platforms = [openmm.Platform.getPlatform(i) for i in range(openmm.Platform.getNumPlatforms())]
    parser = argparse.ArgumentParser(
        prog="python -m openmm_geomint",
        description="Run short NPT simulations on every platform, and compare with Reference.",
    )
    parser.add_argument(
        "--platform",
        choices=[platform.getName() for platform in platforms],
        help="check only this platform, and fail if it has no working device",
    )
    only = parser.parse_args(arguments).platform
    print(f"OpenMM {openmm.__version__}")
    print(_ROW.format("platform", "precision", "system", "position (nm)", "volume", "energy", ""))
    print(_ROW.format("limit", "", "", *LIMITS, ""), flush=True)
    reference = openmm.Platform.getPlatformByName("Reference")
    expected = [(case, case.run(reference, {})) for case in (cases.water(), cases.argon())]
    passed = True
    for platform in platforms:
        if only in (None, platform.getName()):
            verdicts = list(_check(platform, expected))
            passed &= all(verdicts) and bool(verdicts or not only)
    print("Position and volume: difference from Reference. Energy: range, in kT/dof.")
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
            print(_ROW.format(name, precision, *[""] * 4, f"not run: {reason}"))
            continue
        for case, reference in expected:
            try:
                found = reference if name == "Reference" else case.run(platform, properties)
            except openmm.OpenMMException as error:
                print(_ROW.format(name, precision, case.name, *[""] * 3, f"FAILED: {error}"))
                yield False
                continue
            position = np.abs(found.positions - reference.positions).max()
            errors = position, abs(found.volume / reference.volume - 1), found.energy_error
            noisy = precision == "single" and case.system.getNumConstraints() > 0
            limits = SINGLE_CONSTRAINED_LIMITS if noisy else LIMITS
            good = bool(np.less(errors, limits).all())
            cells = (f"{error:.1e}" for error in errors)
            verdict = ("ok" if good else "FAILED") + (f", limits {limits}" if noisy else "")
            print(_ROW.format(name, precision, case.name, *cells, verdict), flush=True)
            yield good


def _why_unusable(platform: openmm.Platform, properties: dict[str, str]) -> str:
    """A plugin may be installed with no device, or with one that lacks this precision."""
    system = openmm.System()
    system.addParticle(1)
    try:
        openmm.Context(system, openmm.VerletIntegrator(1), platform, properties)
    except openmm.OpenMMException as error:
        return str(error)
    return ""
