"""Run openmm-geomint and its peers side by side, and print ratios with their spread."""

import argparse
import os
import subprocess
import sys

import openmm

from benchmarks import (
    construction,
    cutoffs,
    drift,
    gpu,
    membrane,
    other_codes,
    pressure_profile,
    profile,
    reading,
    replicas,
    respa,
    restart,
    sampling,
    settling,
    steps,
    surrogate,
    tensor,
)

TIMINGS = {
    "steps": steps.main,
    "profile": profile.main,
    "diatomics": respa.diatomics,
    "villin": respa.villin,
    "python-force": surrogate.python_force,
    "short-range": surrogate.fixed_charges,
    "codes": other_codes.main,
    "gpu": gpu.main,
    "construction": construction.main,
    "pressure-profile": pressure_profile.main,
    "reading": reading.main,
    "restart": restart.main,
    "cutoffs": cutoffs.main,
    "tensor": tensor.main,
}
TABLES = TIMINGS | {"replicas": replicas.main}
TABLES |= {"amoeba": surrogate.polarisable, "sampling": sampling.main}
TABLES |= {"drift": drift.main, "membrane": membrane.main}
TABLES |= {"settling": settling.main, "bilayer": sampling.bilayer}
SYSTEMS = ["lj256", "lj4000", "water", "villin", "dhfr"]
PLATFORMS = [openmm.Platform.getPlatform(i) for i in range(openmm.Platform.getNumPlatforms())]

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument(
    "tables",
    nargs="*",
    help=f"any of {', '.join(TABLES)}, or all; by default those before replicas",
)
parser.add_argument("--platform", default="CPU", choices=[p.getName() for p in PLATFORMS])
parser.add_argument("--threads", type=int, nargs="+", default=[1, 2], help="of the CPU platform")
parser.add_argument("--systems", nargs="+", choices=SYSTEMS, help="for steps")
parser.add_argument("--atoms", type=int, nargs="+", help="for gpu, cutoffs, replicas and restart")
parser.add_argument("--contestants", nargs="+", choices=list(gpu.CONTESTANTS)[1:], help="for gpu")
parser.add_argument("--rounds", type=int, help="of 100 steps each")
parser.add_argument("--picoseconds", type=float, help="of each run, for the long tables")
parser.add_argument(
    "--patience",
    type=int,
    default=10,
    help="for settling: give a run up at this multiple of the first one's evaluations",
)
parser.add_argument("--starts", nargs="+", choices=list(settling.STARTS), help="for settling")
parser.add_argument("--rows", type=int, default=2_000_000, help="of each log, for reading")
parser.add_argument("--edge", type=float, help="nm: another box of water, for sampling")
parser.add_argument("--reaction-field", action="store_true", help="for sampling, in place of PME")
parser.add_argument(
    "--barostats",
    nargs="+",
    help="for sampling, bilayer and settling: mtk, piston, rescaling or with_barostat, each with "
    "an interval if wanted, as in mtk:25, and Monte Carlo by its frequency",
)
options = parser.parse_args()
tables = list(TABLES) if options.tables == ["all"] else options.tables or list(TIMINGS)
if unknown := set(tables) - TABLES.keys():
    parser.error(f"there is no table {unknown.pop()!r}. Choose from {', '.join(TABLES)}.")

threads = options.threads if options.platform == "CPU" else options.threads[:1]
if len(threads) == 1 and os.environ.get("OPENMM_CPU_THREADS") == str(threads[0]):
    print(f"\nOpenMM {openmm.__version__}, {options.platform}, CPU threads: {threads[0]}")
    for name in tables:
        TABLES[name](options)
else:
    # OpenMM and its PME read the number of threads once, when they are loaded.
    for number in map(str, threads):
        limits = {"OPENMM_CPU_THREADS": number, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        command = [sys.executable, "-m", "benchmarks", *sys.argv[1:], "--threads", number]
        if failure := subprocess.run(command, env=os.environ | limits).returncode:
            sys.exit(failure)
