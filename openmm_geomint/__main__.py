"""The command line: ``geomint summary`` reads a run, and ``geomint`` alone tests the machine."""

import sys

from openmm_geomint.analysis.overview import command
from openmm_geomint.selftest import report


def main() -> int:
    arguments = sys.argv[1:]
    if arguments[:1] == ["summary"]:
        return command.main(arguments[1:])
    return report.main(arguments)


if __name__ == "__main__":
    sys.exit(main())
