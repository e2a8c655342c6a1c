"""What a scheme needs to know about a System, read once and in linear time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import chain, pairwise, repeat
from typing import Any, TypeAlias

import numpy as np
import openmm
from numpy.typing import NDArray
from openmm import _openmm as raw
from openmm import unit

from openmm_geomint.inputs.quantities import count

Array: TypeAlias = NDArray[Any]

HELPER_NAME = "openmm_geomint molecule centres"
_EARLIER_HELPER_NAME = "openmm_geomint centres"
FAINT_NAME = "openmm_geomint faint shift"
SHIFT_NAME = "openmm_geomint cutoff shift"
SURROGATE_NAME = "openmm_geomint surrogate"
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
# Cheap, and often stiff.
FAST = (
    *BONDED,
    openmm.CustomCompoundBondForce,
    openmm.CustomCentroidBondForce,
    openmm.CustomExternalForce,
    openmm.AmoebaTorsionTorsionForce,
)
_SAMPLED_BONDS = 1000
_TERMS = (("Bond", 2), ("Angle", 3), ("Torsion", 4))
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
    opaque: bool = False
    """Computed by the user's code or a plugin's, to a precision that is unknown."""


@dataclass(frozen=True, eq=False)
class SystemFacts:
    dimensions: int
    masses: Array
    constraints: Array
    """Pairs of particles, at least one of them massive."""
    bonds: Array
    """Pairs of particles joined by a bond that does not cross the periodic boundary."""
    bond_stiffness: float
    """k r0^2 of a typical harmonic bond (kJ/mol), or 0 if there is none."""
    links: Array
    """If any atom is frozen, pairs of particles that share a constraint or any bonded term."""
    sites: Array
    """Pairs of a virtual site and its first parent."""
    shells: Array
    """Pairs of a Drude particle and its parent."""
    forces: tuple[ForceFacts, ...]
    energy_groups: frozenset[int]
    """The force groups that hold only the shifts of `shift_cutoffs`, and so have no forces."""
    parameters: frozenset[str]
    periodic: bool
    cutoff: float
    removes_momentum: bool
    barostats: tuple[str, ...]
    barostats_idle: bool
    """Whether they all have the frequency 0, and so move nothing."""
    barostat_temperatures: tuple[str, ...]
    """The Context parameters that hold the barostats' temperatures."""
    thermostats: tuple[str, ...]
    drude: bool

    def same_as(self, other: "SystemFacts") -> bool:
        pairs = ((getattr(self, f.name), getattr(other, f.name)) for f in fields(self))
        return all(np.array_equal(a, b) if isinstance(a, np.ndarray) else a == b for a, b in pairs)

    @cached_property
    def constrained(self) -> bool:
        return len(self.constraints) > 0

    @cached_property
    def has_sites(self) -> bool:
        return len(self.sites) > 0

    @property
    def frozen(self) -> Array:
        """A mask of the massless particles that are not virtual sites."""
        frozen: Array = self.masses == 0
        frozen[self.sites[:, 0]] = False
        return frozen

    @cached_property
    def axes(self) -> Array:
        """1 for each Cartesian axis along which particles move, 0 for the others."""
        return (np.arange(3) < self.dimensions).astype(float)

    @cached_property
    def mobilities(self) -> Array:
        """1/m for each particle and axis, and 0 where nothing moves."""
        return self.axes / np.where(self.masses > 0, self.masses, np.inf)[:, None]

    @cached_property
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


def require_system(system: object, call: str = "") -> None:
    if not isinstance(system, openmm.System):
        raise TypeError(
            f"The first argument must be the openmm.System to simulate, but got {system!r}. Its "
            f"constraints and forces set the degrees of freedom.{f' Call {call}.' * bool(call)}"
        )


def read_system(system: openmm.System, dimensions: int = 3) -> SystemFacts:
    require_system(system)
    # Units, and even Python's method calls, would take longer than OpenMM needs to make a Context.
    this, particles = repeat(system.this), range(system.getNumParticles())
    masses = np.fromiter(map(raw.System_getParticleMass, this, particles), float)
    rows = map(raw.System_getConstraintParameters, this, range(system.getNumConstraints()))
    constraints = _pairs(np.fromiter(chain.from_iterable(rows), float).reshape(-1, 3)[:, :2])
    massless = map(int, np.flatnonzero(masses == 0))
    sites = [(i, system.getVirtualSite(i)) for i in massless if system.isVirtualSite(i)]
    forces = own_forces(system)
    nested = [inner for force in forces for inner in with_inner_forces(force)]
    # A surrogate cancels, so it has no say in what is a molecule.
    model = model_forces(system)
    links = _links(system, model) if np.count_nonzero(masses == 0) > len(sites) else ()
    described = [(is_shift(force), facts) for force in forces for facts in _describe(force)]
    pushing = {facts.group for shift, facts in described if not shift}
    return SystemFacts(
        dimensions=count("dimensions", dimensions, most=3),
        masses=masses,
        constraints=constraints[masses[constraints].any(axis=1)],
        bonds=_pairs([pair for force in model for pair in _bonds(force)]),
        bond_stiffness=_bond_stiffness(model),
        links=_pairs([pair for link in links for pair in pairwise(link)]),
        sites=_pairs([(i, site.getParticle(0)) for i, site in sites]),
        shells=_pairs([pair for force in nested for pair in _shells(force)]),
        forces=tuple(facts for _, facts in described if facts.group in pushing),
        energy_groups=frozenset(facts.group for _, facts in described) - pushing,
        parameters=frozenset(name for force in nested for name in parameters_of(force)),
        periodic=system.usesPeriodicBoundaryConditions(),
        cutoff=max(map(periodic_cutoff, nested), default=0.0),
        removes_momentum=any(isinstance(f, openmm.CMMotionRemover) for f in forces),
        barostats=tuple(_kind(f) for f in forces if is_barostat(f)),
        barostats_idle=not any(f.getFrequency() for f in forces if is_barostat(f)),
        barostat_temperatures=tuple(
            f.Temperature() for f in forces if is_barostat(f) and hasattr(f, "Temperature")
        ),
        thermostats=tuple(_kind(f) for f in forces if isinstance(f, openmm.AndersenThermostat)),
        drude=any(isinstance(f, openmm.DrudeForce) for f in nested),
    )


def signed_mask(mask: int) -> int:
    """A mask of force groups as the 32-bit integer that OpenMM's C++ takes."""
    return (mask + 2**31) % 2**32 - 2**31


def own_forces(system: openmm.System) -> list[openmm.Force]:
    """All but the barostat's helper."""
    return [force for force in system.getForces() if not is_helper(force)]


def model_forces(system: openmm.System) -> list[openmm.Force]:
    """Those that the user added: neither the helper, nor a surrogate, nor a shift."""
    return [force for force in own_forces(system) if not (is_surrogate(force) or is_shift(force))]


def is_shift(force: openmm.Force) -> bool:
    return bool(force.getName().startswith(SHIFT_NAME))


def is_surrogate(force: openmm.Force) -> bool:
    """Whether `split_forces` added it, as a part of a surrogate or of its negative."""
    return bool(force.getName().startswith(SURROGATE_NAME))


def has_energy(force: openmm.Force) -> bool:
    movers = openmm.CMMotionRemover | openmm.AndersenThermostat
    return not (is_barostat(force) or isinstance(force, movers))


def is_helper(force: openmm.Force) -> bool:
    """Whether it is one of the hidden Forces that the device back end adds."""
    return force.getName() in (HELPER_NAME, _EARLIER_HELPER_NAME, FAINT_NAME)


def pressure_parameters(barostat: type | None) -> list[str]:
    """The Context parameters that hold the pressure of this class of Monte Carlo barostat."""
    getters = ("Pressure", "PressureX", "PressureY", "PressureZ")
    return [getattr(barostat, getter)() for getter in getters if hasattr(barostat, getter)]


def is_barostat(force: openmm.Force) -> bool:
    return _kind(force).endswith("Barostat")


def _kind(force: openmm.Force) -> str:
    return type(force).__name__


def _pairs(pairs: list[Any] | Array) -> Array:
    return np.array(pairs, dtype=np.intp).reshape(-1, 2)


def _describe(force: openmm.Force) -> Iterator[ForceFacts]:
    if not has_energy(force):
        return
    bonded = isinstance(force, BONDED)
    parts = (_inner_forces(force) if is_surrogate(force) else []) or [force]
    yield ForceFacts(
        "the surrogate" if is_surrogate(force) else _kind(force),
        force.getForceGroup(),
        ignores_box=bonded and not force.usesPeriodicBoundaryConditions(),
        conserves_momentum=all(isinstance(part, BONDED + _PAIRWISE) for part in parts),
        opaque=is_opaque(force),
    )
    if isinstance(force, openmm.NonbondedForce):
        group = force.getReciprocalSpaceForceGroup()
        if group >= 0 and force.getNonbondedMethod() in (force.Ewald, force.PME, force.LJPME):
            yield ForceFacts("the reciprocal space of NonbondedForce", group, False, True)


def _shells(force: openmm.Force) -> list[Any]:
    count = force.getNumParticles() if isinstance(force, openmm.DrudeForce) else 0
    return [force.getParticleParameters(i)[:2] for i in range(count)]


def is_opaque(force: openmm.Force) -> bool:
    # A plugin's Force comes back from a System as the base class.
    kinds = map(_kind, with_inner_forces(force))
    return any(kind in ("Force", "PythonForce") or not hasattr(openmm, kind) for kind in kinds)


def _links(system: openmm.System, forces: list[openmm.Force]) -> Iterator[Sequence[int]]:
    """Each set of particles that a constraint or a bonded term ties together."""
    yield from (system.getConstraintParameters(i)[:2] for i in range(system.getNumConstraints()))
    for force in forces:
        for inner in with_inner_forces(force):
            yield from bonded_terms(inner)


def bonded_terms(force: openmm.Force) -> Iterator[Sequence[int]]:
    """The particles of each of its bonds, angles or torsions."""
    if isinstance(force, openmm.CustomCompoundBondForce):
        yield from (force.getBondParameters(i)[0] for i in range(force.getNumBonds()))
    elif isinstance(force, BONDED) and not isinstance(force, openmm.CMAPTorsionForce):
        term, size = next(item for item in _TERMS if hasattr(force, f"getNum{item[0]}s"))
        parameters = getattr(force, f"get{term}Parameters")
        yield from (parameters(i)[:size] for i in range(getattr(force, f"getNum{term}s")()))


def _bonds(force: openmm.Force) -> list[Any]:
    bonded = isinstance(force, openmm.HarmonicBondForce | openmm.CustomBondForce)
    if not bonded or force.usesPeriodicBoundaryConditions():
        return []
    harmonic = isinstance(force, openmm.HarmonicBondForce)
    get = raw.HarmonicBondForce_getBondParameters if harmonic else type(force).getBondParameters
    return [get(force, i)[:2] for i in range(force.getNumBonds())]


def _bond_stiffness(forces: list[openmm.Force]) -> float:
    """The median of a sample, since a large System has too many bonds to read twice."""
    found = []
    for force in forces:
        if isinstance(force, openmm.HarmonicBondForce):
            bonds = force.getNumBonds()
            for i in range(0, bonds, 1 + bonds // _SAMPLED_BONDS):
                _, _, length, k = raw.HarmonicBondForce_getBondParameters(force, i)
                found.append(k * length**2)
    return float(np.median(found)) if found else 0.0


def with_inner_forces(force: openmm.Force) -> Iterator[openmm.Force]:
    yield force
    for inner in _inner_forces(force):
        yield from with_inner_forces(inner)


def _inner_forces(force: openmm.Force) -> list[openmm.Force]:
    if isinstance(force, openmm.CustomCVForce):
        return [force.getCollectiveVariable(i) for i in range(force.getNumCollectiveVariables())]
    if isinstance(force, openmm.ATMForce):
        return [force.getForce(i) for i in range(force.getNumForces())]
    return []


def parameters_of(force: openmm.Force) -> dict[str, float]:
    """Its global parameters, with their defaults."""
    if hasattr(force, "getNumGlobalParameters"):
        name, default = force.getGlobalParameterName, force.getGlobalParameterDefaultValue
        return {name(i): default(i) for i in range(force.getNumGlobalParameters())}
    return dict(force.getGlobalParameters()) if hasattr(force, "getGlobalParameters") else {}


def periodic_cutoff(force: openmm.Force) -> float:
    if hasattr(force, "getCutoffDistance") and force.usesPeriodicBoundaryConditions():
        return float(force.getCutoffDistance().value_in_unit(unit.nanometer))
    return 0.0
