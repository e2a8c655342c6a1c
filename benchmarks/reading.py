"""The time and the memory that summarising a long log takes, beside pandas reading it."""

import csv
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from openmm import Platform, app

from benchmarks.timing import heading, row
from openmm_geomint import MTKIntegrator, models
from openmm_geomint.reporters import LogReporter

COMMANDS = {
    "pandas.read_csv": ["-c", "import sys, pandas; pandas.read_csv(sys.argv[1])"],
    "read_log": [
        "-c",
        "import sys; from openmm_geomint.analysis import read_log; read_log(sys.argv[1])",
    ],
    "summary": ["-m", "openmm_geomint", "summary"],
}
USUAL = ("step", "time", "potentialEnergy", "temperature", "volume", "density")
REPORTERS = {
    "StateDataReporter": lambda path: app.StateDataReporter(path, 10, **dict.fromkeys(USUAL, True)),
    "LogReporter": lambda path: LogReporter(path, 10),
}


def short_log(make_reporter, path):
    model = models.lennard_jones_fluid(108, density=0.78, cutoff=2.2)
    integrator = MTKIntegrator(model.system, 120, 400, 0.01)
    platform = Platform.getPlatformByName("CPU")
    simulation = app.Simulation(model.topology, model.system, integrator, platform)
    simulation.context.setPositions(model.positions)
    simulation.context.setVelocitiesToTemperature(120, 1)
    simulation.step(500)
    simulation.reporters.append(make_reporter(str(path)))
    simulation.step(1000)
    simulation.reporters.clear()
    return path.read_text().splitlines(keepends=True)


def lengthen(lines, path, rows):
    """Real rows in a random order, under a clock that goes on."""
    header, *lines = lines
    values = [line.split(",", 2)[2] for line in lines]
    picks = np.random.default_rng(1).integers(len(values), size=rows)
    with open(path, "w") as file:
        file.write(header)
        file.writelines(f"{10 * k},{k / 10},{values[pick]}" for k, pick in enumerate(picks, 1))
    return len(next(csv.reader([header])))


def measure(arguments):
    """The CPU time (s) and the peak memory (MB) of a whole Python process."""
    process = subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    # A summary ends with 1 if the run is off target, which a shuffled one may be.
    if process.returncode not in ((0, 1) if "summary" in arguments else (0,)):
        raise RuntimeError(f"{arguments} ended with the status {process.returncode}.")
    bytes_in_a_unit = 1 if sys.platform == "darwin" else 1024
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * bytes_in_a_unit / 1e6


def main(options):
    heading(f"{options.rows} rows", "Columns", "File (MB)", *COMMANDS, "summary over pandas")
    with tempfile.TemporaryDirectory() as folder:
        for name, make_reporter in REPORTERS.items():
            path = Path(folder) / "long.csv"
            lines = short_log(make_reporter, Path(folder) / f"{name}.csv")
            width = lengthen(lines, path, options.rows)
            rounds = [
                [measure([*command, path]) for command in COMMANDS.values()]
                for _ in range(options.rounds or 3)
            ]
            costs = np.median(rounds, axis=0)
            cells = (f"{seconds:.1f} s, {megabytes:.0f} MB" for seconds, megabytes in costs)
            ratio = costs[-1, 0] / costs[0, 0]
            row(name, width, f"{path.stat().st_size / 1e6:.0f}", *cells, f"{ratio:.2f}")
