import sys

from openmm_geomint.selftest.report import main

if __name__ == "__main__":
    sys.exit(main())
