"""What a scheme needs to know about a System, read once and in linear time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import openmm
from numpy.typing import NDArray
from openmm import unit

from openmm_geomint.inputs.quantities import count

Array: TypeAlias = NDArray[Any]

BONDED = (
    openmm.HarmonicBondForce,
    openmm.HarmonicAngleForce,
    openmm.PeriodicTorsionForce,
    openmm.RBTorsionForce,
    openmm.CMAPTorsionForce,
    openmm.CustomBondForce,
    openmm.CustomAngleForce,
    openmm.CustomTorsionForce,
)
_PAIRWISE = (openmm.NonbondedForce, openmm.CustomNonbondedForce, openmm.GBSAOBCForce)


@dataclass(frozen=True)
class ForceFacts:
    """One contribution to the potential energy."""

    name: str
    group: int
    ignores_box: bool
    """Depends on internal coordinates alone, so its virial is exactly the sum of r.F."""
    conserves_momentum: bool
    """Known not to push the System as a whole."""


@dataclass(frozen=True, eq=False)
class SystemFacts:
    dimensions: int
    masses: Array
    constraints: Array
    """Pairs of particles, at least one of them massive."""
    bonds: Array
    """Pairs of particles joined by a bond that does not cross the periodic boundary."""
    sites: Array
    """Pairs of a virtual site and its first parent."""
    forces: tuple[ForceFacts, ...]
    parameters: frozenset[str]
    periodic: bool
    cutoff: float
    removes_momentum: bool
    barostats: tuple[str, ...]
    thermostats: tuple[str, ...]
    drude: bool

    def same_as(self, other: "SystemFacts") -> bool:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return all(np.array_equal(a, b) if isinstance(a, np.ndarray) else a == b for a, b in pairs)

    @property
    def constrained(self) -> bool:
        return len(self.constraints) > 0

    @property
    def has_sites(self) -> bool:
        return len(self.sites) > 0

    @property
    def frozen(self) -> Array:
        """A mask of the massless particles that are not virtual sites."""
        frozen: Array = self.masses == 0
        frozen[self.sites[:, 0]] = False
        return frozen

    @property
    def axes(self) -> Array:
        """1 for each Cartesian axis along which particles move, 0 for the others."""
        return (np.arange(3) < self.dimensions).astype(float)

    @property
    def degrees_of_freedom(self) -> int:
        moving = int(np.count_nonzero(self.masses)) - self.removes_momentum
        return self.dimensions * moving - len(self.constraints)

    @property
    def groups(self) -> frozenset[int]:
        return frozenset(force.group for force in self.forces)

    @property
    def box_free_groups(self) -> frozenset[int]:
        """The groups whose virial is the sum of r.F over the moving particles."""
        if self.frozen.any():
            return frozenset()
        return frozenset(range(32)) - {f.group for f in self.forces if not f.ignores_box}


def require_system(system: object) -> None:
    if not isinstance(system, openmm.System):
        raise TypeError(
            f"The first argument must be the openmm.System to simulate, but got {system!r}. "
            "Its constraints and forces set the degrees of freedom."
        )


def read_system(system: openmm.System, dimensions: int = 3) -> SystemFacts:
    require_system(system)
    particles = range(system.getNumParticles())
    masses = np.array([system.getParticleMass(i).value_in_unit(unit.dalton) for i in particles])
    constraints = _pairs(
        [system.getConstraintParameters(i)[:2] for i in range(system.getNumConstraints())]
    )
    massless = map(int, np.flatnonzero(masses == 0))
    sites = [(i, system.getVirtualSite(i)) for i in massless if system.isVirtualSite(i)]
    forces = system.getForces()
    nested = [inner for force in forces for inner in _with_inner_forces(force)]
    return SystemFacts(
        dimensions=count("dimensions", dimensions, most=3),
        masses=masses,
        constraints=constraints[masses[constraints].any(axis=1)],
        bonds=_pairs([pair for force in forces for pair in _bonds(force)]),
        sites=_pairs([(i, site.getParticle(0)) for i, site in sites]),
        forces=tuple(facts for force in forces for facts in _describe(force)),
        parameters=frozenset(name for force in nested for name in _parameters(force)),
        periodic=system.usesPeriodicBoundaryConditions(),
        cutoff=max(map(_periodic_cutoff, nested), default=0.0),
        removes_momentum=any(isinstance(f, openmm.CMMotionRemover) for f in forces),
        barostats=tuple(_kind(f) for f in forces if is_barostat(f)),
        thermostats=tuple(_kind(f) for f in forces if isinstance(f, openmm.AndersenThermostat)),
        drude=any(isinstance(f, openmm.DrudeForce) for f in nested),
    )


def is_barostat(force: openmm.Force) -> bool:
    return _kind(force).endswith("Barostat")


def _kind(force: openmm.Force) -> str:
    return type(force).__name__


def _pairs(pairs: list[Any]) -> Array:
    return np.array(pairs, dtype=np.intp).reshape(-1, 2)


def _describe(force: openmm.Force) -> Iterator[ForceFacts]:
    if is_barostat(force) or isinstance(force, openmm.CMMotionRemover | openmm.AndersenThermostat):
        return
    bonded = isinstance(force, BONDED)
    yield ForceFacts(
        _kind(force),
        force.getForceGroup(),
        ignores_box=bonded and not force.usesPeriodicBoundaryConditions(),
        conserves_momentum=bonded or isinstance(force, _PAIRWISE),
    )
    if isinstance(force, openmm.NonbondedForce):
        group = force.getReciprocalSpaceForceGroup()
        if group >= 0 and force.getNonbondedMethod() in (force.Ewald, force.PME, force.LJPME):
            yield ForceFacts("the reciprocal space of NonbondedForce", group, False, True)


def _bonds(force: openmm.Force) -> list[Any]:
    bonded = isinstance(force, openmm.HarmonicBondForce | openmm.CustomBondForce)
    if not bonded or force.usesPeriodicBoundaryConditions():
        return []
    return [force.getBondParameters(i)[:2] for i in range(force.getNumBonds())]


def _with_inner_forces(force: openmm.Force) -> Iterator[openmm.Force]:
    yield force
    if isinstance(force, openmm.CustomCVForce):
        for i in range(force.getNumCollectiveVariables()):
            yield from _with_inner_forces(force.getCollectiveVariable(i))


def _parameters(force: openmm.Force) -> list[str]:
    if hasattr(force, "getNumGlobalParameters"):
        return [force.getGlobalParameterName(i) for i in range(force.getNumGlobalParameters())]
    return list(force.getGlobalParameters()) if hasattr(force, "getGlobalParameters") else []


def _periodic_cutoff(force: openmm.Force) -> float:
    if hasattr(force, "getCutoffDistance") and force.usesPeriodicBoundaryConditions():
        return float(force.getCutoffDistance().value_in_unit(unit.nanometer))
    return 0.0
