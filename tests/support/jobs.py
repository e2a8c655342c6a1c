"""A small job that writes one file of each kind, and ways to look at what it left."""

import contextlib
import resource
import signal
from pathlib import Path

import mdtraj
import openmm
from openmm import app

from openmm_geomint import MTKIntegrator, models
from openmm_geomint.reporters import LogReporter, VelocityReporter
from support.signals import handled
from support.simulations import simulate

MODEL = models.lennard_jones_fluid(32, density=0.8, cutoff=1.5)
HALF = list(range(1, 32, 2))


def state_data(file, interval, append):
    columns = {"step": True, "potentialEnergy": True, "kineticEnergy": True}
    return app.StateDataReporter(file, interval, append=append, **columns)


FILES = {
    "log.csv": LogReporter,
    "v.dcd": VelocityReporter,
    "x.dcd": app.DCDReporter,
    "x.xtc": app.XTCReporter,
    "data.csv": state_data,
}


def mtk(system):
    return MTKIntegrator(system, 170, 500, 0.004)


def verlet(_):
    """Far quicker to build, for tests in which only the files matter."""
    return openmm.VerletIntegrator(0.004)


def job(build=verlet, seed=1, platform="Reference"):
    simulation = simulate(MODEL.system, build(MODEL.system), MODEL.positions, platform=platform)
    simulation.context.setVelocitiesToTemperature(170, seed)
    return simulation


def reporters(appends=False, prefix="", interval=20):
    if isinstance(appends, bool):
        appends = [appends] * len(FILES)
    pairs = zip(FILES.items(), appends, strict=True)
    return [kind(prefix + name, interval, append=append) for (name, kind), append in pairs]


def without_date(name):
    """A file's bytes, less the time of day in a DCD file's title."""
    data = Path(name).read_bytes()
    return data[:180] + data[260:] if name.endswith(".dcd") else data


def folder_contents():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def frames(name):
    with mdtraj.open(name) as file:
        return len(file)


def steps_of(name):
    return [int(line.split(",")[0]) for line in Path(name).read_text().splitlines()[1:]]


@contextlib.contextmanager
def disk_full_at(size):
    """No file can grow beyond this many bytes."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with handled(signal.SIGXFSZ, lambda: None):
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
