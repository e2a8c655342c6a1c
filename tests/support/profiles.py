"""Single frames, and their pressure profiles."""

import mdtraj
import numpy as np

from openmm_geomint import analysis
from support.contexts import plain

T = 300


def default_box(system):
    return np.array([plain(vector) for vector in system.getDefaultPeriodicBoxVectors()])


def trajectory_of(positions, boxes):
    """One frame or many."""
    xyz = np.reshape(positions, (-1, *np.shape(positions)[-2:]))
    topology = mdtraj.Topology()
    chain = topology.add_chain()
    for _ in range(xyz.shape[1]):
        topology.add_atom("X", None, topology.add_residue("X", chain))
    trajectory = mdtraj.Trajectory(xyz, topology)
    trajectory.unitcell_vectors = np.broadcast_to(boxes, (len(xyz), 3, 3))
    return trajectory


def as_stored(positions, box):
    """The frame in the single precision that a trajectory has."""
    trajectory = trajectory_of(positions, box)
    return trajectory.xyz[0].astype(float), trajectory.unitcell_vectors[0].astype(float)


def curve_of(system, positions, boxes, **options):
    options = {"platform": "Reference", "progress": False, "bins": 6} | options
    return analysis.pressure_profile(system, trajectory_of(positions, boxes), T, **options)


def profile_of(system, positions, boxes, **options):
    """In bar."""
    return np.asarray(curve_of(system, positions, boxes, **options).value._value)
