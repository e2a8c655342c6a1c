"""The command: checks each platform, and with --report goes through a checklist on the fastest."""

import argparse
import sys
import time
import warnings
from collections.abc import Iterator, Sequence

import openmm

from openmm_geomint.selftest import agreement, machine, pressures, sampling, timing, trajectories
from openmm_geomint.selftest.machine import Device
from openmm_geomint.selftest.plan import Plan

# The price comes first, because the others leave out what it shows to be too slow.
CHECKLIST = (
    timing.price,
    trajectories.conservation,
    sampling.ensembles,
    sampling.settling,
    pressures.tensor,
    timing.replica_exchange,
    trajectories.repetition,
    pressures.precisions,
)
_FULL_SIZE = Plan()


def main(arguments: Sequence[str] | None = None, plan: Plan = _FULL_SIZE) -> int:
    began = time.perf_counter()
    platforms = [openmm.Platform.getPlatform(i) for i in range(openmm.Platform.getNumPlatforms())]
    options = _parser(platforms).parse_args(arguments)
    devices = [Device(each) for each in platforms if options.platform in (None, each.getName())]
    usable = [device for device in devices if device.precisions]
    print(f"OpenMM {openmm.__version__}")
    if options.report:
        print(*machine.describe(devices), sep="\n", flush=True)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        passed = _all_pass(agreement.check(devices, options.report)) and bool(usable)
        if options.report and usable:
            passed &= _go_through_checklist(usable, plan)
    if options.report:
        print(f"\nThis took {time.perf_counter() - began:.0f} s.")
        print("Please paste all of it into an issue of openmm-geomint, whatever the result.")
    print("\nPassed." if passed else "\nFAILED.")
    return 0 if passed else 1


def _parser(platforms: list[openmm.Platform]) -> argparse.ArgumentParser:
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
        help="also describe the machine, and compare its fastest platform's speed and results "
        "with OpenMM's Monte Carlo barostat, for a report to send to us",
    )
    return parser


def _go_through_checklist(usable: list[Device], plan: Plan) -> bool:
    device = max(usable, key=lambda each: each.platform.getSpeed())
    if device.name == "Reference":
        print("\nThe Reference platform is too slow for the rest of the report.")
        return True
    print(
        f"\nThe rest is run on {device.name}, with {device.properties()} unless it says otherwise."
    )
    verdicts = [_all_pass(section(device, plan)) for section in CHECKLIST]
    return all(verdicts)


def _all_pass(section: Iterator[bool]) -> bool:
    """Run a section to its end. Whatever stops one is worth reporting, and so are the others."""
    try:
        verdicts = list(section)
    except Exception as error:
        print(f"\nFAILED with {type(error).__name__}: {error}", flush=True)
        return False
    return all(verdicts)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Without the path of the file, which may name the user."""
    print(f"Warning: {message}", file=sys.stderr, flush=True)
