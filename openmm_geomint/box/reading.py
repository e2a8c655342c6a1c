"""Plain numbers from a Context. Attaching units to them would cost more than reading them."""

from collections.abc import Set

import numpy as np
import openmm
from openmm import _openmm as raw

from openmm_geomint.box.lattice import Triangle, matrix
from openmm_geomint.inputs.system import Array

Groups = frozenset[int] | None
"""A set of force groups; None stands for all that the integrator sees."""


def is_gpu(platform: openmm.Context | str | None) -> bool:
    """Whether a platform, given by its name or by a Context on it, keeps the atoms on a device."""
    if isinstance(platform, openmm.Context):
        platform = platform.getPlatform().getName()
    return platform not in ("Reference", "CPU")


def is_single_precision(context: openmm.Context) -> bool:
    """Whether a GPU keeps its positions, and adds up its energies, in 32 bits."""
    platform = context.getPlatform()
    return is_gpu(context) and platform.getPropertyValue(context, "Precision") == "single"


def only(group: int | None) -> Groups:
    """One force group as a set; None still stands for all."""
    return None if group is None else frozenset({group})


def group_mask(applied: int, groups: Groups = None) -> int:
    """Those of `groups` that are in the mask `applied`, as getState takes them."""
    return applied & (0xFFFFFFFF if groups is None else mask_of(groups))


def mask_of(groups: Set[int]) -> int:
    """A set of force groups as bits."""
    return sum(1 << group for group in groups)


def read_box(context: openmm.Context) -> Array:
    return matrix(read_triangle(context))


def read_triangle(context: openmm.Context) -> Triangle:
    a, b, c = raw.State_getPeriodicBoxVectors(raw.Context_getState(context, 0, False, -1))
    return a[0], b[0], b[1], c[0], c[1], c[2]


def read_volume(context: openmm.Context) -> float:
    return float(read_box(context).diagonal().prod())


def read_vectors(context: openmm.Context, kind: int) -> Array:
    return vectors_of(raw.Context_getState(context, kind, False, -1), kind)


def read_positions(context: openmm.Context) -> Array:
    return read_vectors(context, openmm.State.Positions)


def read_velocities(context: openmm.Context) -> Array:
    return read_vectors(context, openmm.State.Velocities)


def vectors_of(state: openmm.State, kind: int) -> Array:
    vectors = np.empty((raw.State__getNumParticles(state), 3))
    raw.State__getVectorAsNumpy(state, kind, vectors)
    return vectors


def settings_of(context: openmm.Context) -> dict[str, str]:
    """The platform's properties with which another Context would be made alike."""
    platform = context.getPlatform()
    # A device's name is a result, not a setting.
    names = (name for name in platform.getPropertyNames() if not name.endswith("Name"))
    return {name: platform.getPropertyValue(context, name) for name in names}


read_groups = raw.Integrator_getIntegrationForceGroups
energy_of = raw.State_getPotentialEnergy
read_time = raw.Context_getTime
write_time = raw.Context_setTime
read_count = raw.Context_getStepCount
write_count = raw.Context_setStepCount
read_timestep = raw.Integrator_getStepSize
