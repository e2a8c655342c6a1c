"""The force evaluations that a box takes to come near its volume, from a start far from it."""

import itertools
from dataclasses import replace

import numpy as np
import openmm

from benchmarks import beads, systems
from benchmarks.sampling import contestant
from benchmarks.timing import heading, row

EVERY = 20
# A box is near when its volume is within this share of the settled one.
NEAR = 0.02
CONTESTANTS = ("mtk", "piston", "rescaling", "with_barostat", "25")

_evaluations = 0


def water(platform, growth):
    """The 895 waters, with their centres spread until the volume has grown by this share."""
    case = systems.water(platform)
    stretch = (1 + growth) ** (1 / 3)
    atoms = case.state.getPositions(asNumpy=True)._value.reshape(-1, 3, 3)
    context = case.start(openmm.VerletIntegrator(case.timestep))
    context.setPeriodicBoxVectors(*stretch * case.state.getPeriodicBoxVectors(asNumpy=True))
    context.setPositions((atoms + (stretch - 1) * atoms[:, :1]).reshape(-1, 3))
    state = context.getState(positions=True, velocities=True)
    return replace(case, name=f"{case.name}, {growth:+.0%} in volume", state=state)


STARTS = {
    "chains1000": lambda platform: beads.chains(platform, 1000),
    "chains8000": lambda platform: beads.chains(platform, 8000),
    "bilayer1000": lambda platform: beads.bilayer(platform, 1000),
    "bilayer8000": lambda platform: beads.bilayer(platform, 8000),
    "loose-water": lambda platform: water(platform, 0.25),
    "squeezed-water": lambda platform: water(platform, -0.15),
}


def _count(state):
    """A force that is nothing. It is no closure, because copying a System pickles it."""
    global _evaluations
    _evaluations += 1
    return 0.0, np.zeros(state.getPositions(asNumpy=True).shape)


def course(name, case):
    """The integrator, the evaluations so far and the volume, every few steps and without end."""
    case = case.copied()
    first = _evaluations
    case.system.addForce(openmm.PythonForce(_count))
    case, integrator = contestant(name, case)
    context = case.start(integrator)
    while True:
        integrator.step(EVERY)
        yield integrator, _evaluations - first, context.getState().getPeriodicBoxVolume()._value


def first_course(name, case):
    """The course of one of our barostats until it says that the box has settled."""
    rows = []
    for integrator, evaluations, volume in course(name, case):
        rows.append((evaluations, volume))
        if integrator.box_settled:
            return rows


def evaluations_to_reach(target, rows):
    return next((n for n, volume in rows if abs(volume / target - 1) < NEAR), None)


def main(options):
    names = options.barostats or CONTESTANTS
    titles = [f"Monte Carlo every {name}" if name.isdigit() else name for name in names]
    heading("Start", "Volume (nm³)", *titles, "Steps of the first one's warm-up")
    for start in options.starts or STARTS:
        case = STARTS[start](options.platform)
        rows = first_course(names[0], case)
        # Those are the 400 calm steps by which the integrator has judged.
        target = np.mean([volume for _, volume in rows[-400 // EVERY :]])
        counts = [evaluations_to_reach(target, rows)]
        most = options.patience * counts[0]
        for name in names[1:]:
            others = (row[1:] for row in course(name, case))
            in_time = itertools.takewhile(lambda row, most=most: row[0] <= most, others)
            counts.append(evaluations_to_reach(target, in_time))
        cells = [f"{count:,}" if count else f"over {most:,}" for count in counts]
        volumes = f"{case.state.getPeriodicBoxVolume()._value:.1f} to {target:.1f}"
        row(case.name, volumes, *cells, f"{EVERY * len(rows):,}")
