"""Extends a System's forces to the carriers, which none of them may feel."""

import math
from typing import Any

import numpy as np
import openmm
from openmm import unit

from openmm_geomint.inputs.quantities import plain
from openmm_geomint.inputs.system import Array, is_barostat

_MASK = "is_atom"
_COULOMB = 138.93545764438198
# These act on the particles that they list, and do not use their masses.
_INDIFFERENT = frozenset(
    {
        "AmoebaTorsionTorsionForce",
        "AndersenThermostat",
        "CMAPTorsionForce",
        "CMMotionRemover",
        "CustomAngleForce",
        "CustomBondForce",
        "CustomCompoundBondForce",
        "CustomExternalForce",
        "CustomHbondForce",
        "CustomTorsionForce",
        "CustomVolumeForce",
        "HarmonicAngleForce",
        "HarmonicBondForce",
        "PeriodicTorsionForce",
        "RBTorsionForce",
    }
)
# For these, an empty list of particles stands for all of them.
_ON_ALL = frozenset({"OrientationRestraintForce", "PythonForce", "RGForce", "RMSDForce"})


def extend_forces(system: openmm.System, masses: Array) -> None:
    """`masses` are those that the atoms had; the particles after them are carriers."""
    carriers = system.getNumParticles() - len(masses)
    # OpenMM can only append, so the forces after a replaced one are moved along to keep the order.
    kinds = [type(force) for force in system.getForces()]
    if openmm.GBSAOBCForce in kinds:
        first = kinds.index(openmm.GBSAOBCForce)
        for kind in kinds[first:]:
            copy = _custom_obc if kind is openmm.GBSAOBCForce else openmm.XmlSerializer.clone
            system.addForce(copy(system.getForce(first)))
            system.removeForce(first)
    for force in system.getForces():
        _extend(force, masses, carriers)


def _extend(force: Any, masses: Array, carriers: int) -> None:
    kind = type(force).__name__
    if kind == "NonbondedForce":
        for _ in range(carriers):
            force.addParticle(0, 0, 0)
    elif kind == "LCPOForce":
        for _ in range(carriers):
            force.addParticle(0, 0, 0, 0, 0)
    elif kind in ("CustomNonbondedForce", "CustomGBForce", "CustomManyParticleForce"):
        _extend_custom(force, carriers)
    elif kind == "CustomCVForce":
        for i in range(force.getNumCollectiveVariables()):
            _extend(force.getCollectiveVariable(i), masses, carriers)
    elif kind == "CustomCentroidBondForce":
        for i in range(force.getNumGroups()):
            atoms, weights = force.getGroupParameters(i)
            force.setGroupParameters(i, atoms, weights or masses[list(atoms)].tolist())
    elif kind in _ON_ALL and hasattr(force, "setParticles"):
        force.setParticles(force.getParticles() or list(range(len(masses))))
        if hasattr(force, "getReferencePositions"):
            reference = plain(force.getReferencePositions())
            force.setReferencePositions(np.vstack([reference, np.zeros((carriers, 3))]))
    elif kind not in _INDIFFERENT and not is_barostat(force):
        raise ValueError(
            f"These bodies need extra particles to carry their mass, and make_rigid cannot hide "
            f"those from the System's {kind}. Remove that force, and add it to the rigid System "
            "yourself; or keep to bodies of two or three massive atoms, which need none."
        )


def _extend_custom(force: Any, carriers: int) -> None:
    """No value of its parameters is sure to switch an expression off, so it gets one more."""
    many = isinstance(force, openmm.CustomManyParticleForce)
    pairs = isinstance(force, openmm.CustomNonbondedForce)
    rows = [force.getParticleParameters(i) for i in range(force.getNumParticles())]
    rows = rows if many else [[row] for row in rows]
    parameters, *type_ = rows[0]
    if not (pairs and force.getNumInteractionGroups()):
        taken = map(force.getPerParticleParameterName, range(len(parameters)))
        mask = _MASK + "_" * sum(name.startswith(_MASK) for name in taken)
        force.addPerParticleParameter(mask)
        for i, (values, *rest) in enumerate(rows):
            force.setParticleParameters(i, [*values, 1], *rest)
        parameters = [*parameters, 0]
        if many or pairs:
            size = force.getNumParticlesPerSet() if many else 2
            force.setEnergyFunction(_masked(force.getEnergyFunction(), mask, size))
        else:
            _mask_gb(force, mask)
    for _ in range(carriers):
        force.addParticle(parameters, *type_)


def _mask_gb(force: openmm.CustomGBForce, mask: str) -> None:
    for i in range(force.getNumComputedValues()):
        name, expression, kind = force.getComputedValueParameters(i)
        if kind != force.SingleParticle:
            force.setComputedValueParameters(i, name, _masked(expression, mask, 2), kind)
    for i in range(force.getNumEnergyTerms()):
        expression, kind = force.getEnergyTermParameters(i)
        size = 1 if kind == force.SingleParticle else 2
        force.setEnergyTermParameters(i, _masked(expression, mask, size), kind)


def _masked(expression: str, mask: str, particles: int) -> str:
    value, semicolon, definitions = expression.partition(";")
    masks = [mask] if particles == 1 else [f"{mask}{i + 1}" for i in range(particles)]
    return f"select({'*'.join(masks)}, {value}, 0){semicolon}{definitions}"


def _custom_obc(native: openmm.GBSAOBCForce) -> openmm.CustomGBForce:
    """The same energy in a form that can be masked: natively, every particle has a surface."""
    force = openmm.CustomGBForce()
    force.setName(native.getName())
    force.setForceGroup(native.getForceGroup())
    force.setNonbondedMethod(native.getNonbondedMethod())
    force.setCutoffDistance(native.getCutoffDistance())
    for name in ("charge", "radius", "scale"):
        force.addPerParticleParameter(name)
    for i in range(native.getNumParticles()):
        parameters = native.getParticleParameters(i)
        force.addParticle([float(plain(p)) if unit.is_quantity(p) else p for p in parameters])
    force.addComputedValue(
        "I",
        "step(U - core)*(1/L - 1/U + (r - s^2/r)*(1/U^2 - 1/L^2)/4 + log(L/U)/(2*r)"
        " + 2*step(s - r - core)*(1/core - 1/L))/2;"
        "L = max(core, abs(r - s)); U = r + s;"
        "core = radius1 - 0.009; s = scale2*(radius2 - 0.009)",
        force.ParticlePairNoExclusions,
    )
    force.addComputedValue(
        "B",
        "1/(1/core - tanh(psi - 0.8*psi^2 + 4.85*psi^3)/radius); psi = I*core;"
        "core = radius - 0.009",
        force.SingleParticle,
    )
    screening = _COULOMB * (1 / native.getSolventDielectric() - 1 / native.getSoluteDielectric())
    tension = 4 * math.pi * float(plain(native.getSurfaceAreaEnergy()))
    cut = native.getNonbondedMethod() != native.NoCutoff
    shift = 1 / float(plain(native.getCutoffDistance())) if cut else 0.0
    force.addEnergyTerm(
        f"{tension!r}*(radius + 0.14)^2*(radius/B)^6 + ({screening!r})*charge^2/(2*B)",
        force.SingleParticle,
    )
    force.addEnergyTerm(
        f"({screening!r})*charge1*charge2*(1/sqrt(r^2 + B1*B2*exp(-r^2/(4*B1*B2))) - {shift!r})",
        force.ParticlePairNoExclusions,
    )
    return force
