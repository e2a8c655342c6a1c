"""The command line of the summary."""

import argparse
import json
import sys
import warnings
from collections.abc import Sequence

from openmm_geomint.analysis.overview.assessment import summary

SETTLED, NOT_SETTLED, UNREADABLE = range(3)


def main(arguments: Sequence[str]) -> int:
    options = _parser().parse_intermixed_args(arguments)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            found = summary(
                options.logs, options.temperature, options.pressure, discard=options.discard
            )
            if options.plot:
                found.plot(options.plot)
        except (OSError, ValueError, ModuleNotFoundError) as error:
            print(f"error: {error}", file=sys.stderr)
            if options.json:
                print(json.dumps({"ok": False, "error": str(error)}, indent=2))
            return UNREADABLE
    notes = [str(warning.message) for warning in caught if warning.category is UserWarning]
    for note in notes:
        print(f"warning: {note}", file=sys.stderr)
    if options.json:
        print(json.dumps(found.as_dict() | {"warnings": notes}, indent=2))
    else:
        print(found)
    return SETTLED if found.ok else NOT_SETTLED


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="geomint summary",
        description="Say when a run settled, and give its means beside their targets.",
        epilog="The exit status is 0 if the run is settled and on target, 1 if it is not, and 2 if "
        "a log cannot be read.",
    )
    parser.add_argument(
        "logs",
        nargs="+",
        metavar="LOG",
        help="the file of a LogReporter or a StateDataReporter, or those of consecutive jobs",
    )
    parser.add_argument("--plot", metavar="FILE", help="also draw the run, as PNG, PDF or SVG")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")
    parser.add_argument(
        "--discard",
        metavar="AMOUNT",
        help="how much to leave out, as in 50ps, 2ns or 5000steps; by default, the settling",
    )
    for name, its_unit in (("temperature", "K"), ("pressure", "BAR")):
        parser.add_argument(
            f"--{name}", type=float, metavar=its_unit, help="the target, if the log lacks it"
        )
    return parser
