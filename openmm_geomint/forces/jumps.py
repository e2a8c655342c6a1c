"""Finds the jumps of the energy that no shift can remove, and how much they add to the virial."""

import contextlib
import copy
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import openmm
from openmm import _openmm as raw
from openmm import unit

from openmm_geomint.forces import formulas
from openmm_geomint.forces.alone import alone, energy_in, take_parameters
from openmm_geomint.forces.pair_jumps import pair_jumps
from openmm_geomint.forces.pairs import Parameters
from openmm_geomint.inputs.quantities import plain
from openmm_geomint.inputs.system import Array, model_forces, with_inner_forces

EWALD = (openmm.NonbondedForce.Ewald, openmm.NonbondedForce.PME, openmm.NonbondedForce.LJPME)
# Reference would take a time of N^3 for a CustomManyParticleForce.
_PLATFORM = "CPU"
# The share of the cutoff that is cut off to count the pairs near it. The thick shell is for a
# lattice, which may have none in the thin one.
_SHELLS = (0.02, 0.1)
_STEP_SHIFT = 0.002
_TAILS = ("UseDispersionCorrection", "UseLongRangeCorrection")


@dataclass(frozen=True)
class Jump:
    """A jump that stays in the energy."""

    top: openmm.Force
    """The System's Force."""
    holder: openmm.Force
    """That again, or a copy of one of the Forces in an ATMForce."""
    index: int
    """The place of the Force that jumps, among the holder and the Forces inside it."""
    step: str | None = None
    """The argument of the step() that makes the jump, unless the cutoff does."""

    @property
    def force(self) -> openmm.Force:
        return list(with_inner_forces(self.holder))[self.index]

    @property
    def is_nested(self) -> bool:
        return self.index > 0 or self.holder is not self.top

    def __str__(self) -> str:
        inside = f", inside the {type(self.top).__name__}," if self.is_nested else ""
        where = "its cutoff" if self.step is None else f"step({self.step})"
        return f"The energy of the {type(self.force).__name__}{inside} jumps at {where}"

    def virial(self, x: Array, box: Array, parameters: Mapping[str, float], tail: bool) -> float:
        """What the jump adds to -dU/d(eps) of an isotropic strain.

        A strain takes the same pairs across the cutoff as a change of the cutoff does. Without
        `tail`, no dispersion correction is allowed to make up for the jump.
        """

        def energy(share: float) -> float:
            holder = copy.copy(self.holder)
            _narrow(list(with_inner_forces(holder))[self.index], self.step, share, box, tail)
            context = alone([holder], x, box, _PLATFORM)
            take_parameters(context, parameters)
            return energy_in(context)

        if self.step is not None:
            return (energy(1 + _STEP_SHIFT) - energy(1 - _STEP_SHIFT)) / (2 * _STEP_SHIFT)
        whole = energy(1)
        for shell in _SHELLS:
            change = whole - energy(1 - shell)
            if abs(change) > 1e-7 * abs(whole):
                return change / shell
        return 0.0


def lasting_jumps(system: openmm.System) -> Iterator[Jump]:
    for top in model_forces(system):
        for holder in _holders(top):
            for index, force in enumerate(with_inner_forces(holder)):
                jump = Jump(top, holder, index)
                if isinstance(force, openmm.CustomNonbondedForce):
                    yield from _lasting_pair_jumps(jump, force)
                elif isinstance(force, openmm.NonbondedForce):
                    if jump.is_nested and (lennard_jones_jumps(force) or coulomb_jumps(force)):
                        yield jump
                elif is_ewald(force) or _energy_jumps(force, system.getNumParticles()):
                    yield jump


def _holders(top: openmm.Force) -> Iterator[openmm.Force]:
    """An ATMForce hands its Forces out as the base class, and only a copy shows what they are."""
    if not isinstance(top, openmm.ATMForce):
        yield top
        return
    for i in range(top.getNumForces()):
        # What cannot be copied is the user's own code, whose cutoff cannot be seen anyway.
        with contextlib.suppress(openmm.OpenMMException):
            yield openmm.XmlSerializer.clone(top.getForce(i))


def cutoff_of(force: openmm.Force) -> float:
    """0 if it has none, or always switches its energy off there."""
    if not hasattr(force, "getCutoffDistance") or isinstance(force, openmm.AmoebaVdwForce):
        return 0.0
    if hasattr(force, "getNonbondedMethod") and force.getNonbondedMethod() == force.NoCutoff:
        return 0.0
    return float(plain(force.getCutoffDistance()))


def has_tail(force: openmm.Force) -> bool:
    """Whether it has a dispersion correction."""
    return any(getattr(force, f"get{name}")() for name in _TAILS if hasattr(force, f"get{name}"))


def is_ewald(force: openmm.Force) -> bool:
    if isinstance(force, openmm.NonbondedForce):
        return force.getNonbondedMethod() in EWALD
    return hasattr(force, "getPMEParameters") and cutoff_of(force) > 0


def ewald_alpha(force: openmm.Force) -> float:
    alpha = force.getPMEParameters()[0]
    # AMOEBA's comes without a unit.
    given = float(plain(alpha) if unit.is_quantity(alpha) else alpha)
    has_mesh = not (
        isinstance(force, openmm.NonbondedForce) and force.getNonbondedMethod() == force.Ewald
    )
    if given and has_mesh:
        return given
    return math.sqrt(-math.log(2 * force.getEwaldErrorTolerance())) / cutoff_of(force)


def lennard_jones_jumps(force: openmm.NonbondedForce) -> bool:
    # LJPME shifts its own energy.
    smooth = force.getUseSwitchingFunction() or force.getNonbondedMethod() == force.LJPME
    return bool(cutoff_of(force)) and not smooth and _has_pairs(force, "epsilon")


def coulomb_jumps(force: openmm.NonbondedForce) -> bool:
    """The direct space of an Ewald sum does. A reaction field goes to zero."""
    return is_ewald(force) and _has_pairs(force, "q")


def _has_pairs(force: openmm.NonbondedForce, quantity: str) -> bool:
    present = Parameters.of_particles(force, quantity).any(quantity).any()
    return bool(present and force.getIncludeDirectSpace())


def _lasting_pair_jumps(at_cutoff: Jump, force: openmm.CustomNonbondedForce) -> Iterator[Jump]:
    """Inside another Force, all its jumps stay. Otherwise, those that cannot be located do."""
    nested = at_cutoff.is_nested
    steps = list(formulas.arguments_of("step", force.getEnergyFunction()))
    if not (nested or steps):
        return
    found = pair_jumps(force)
    if nested and found.at_cutoff:
        yield at_cutoff
    lasting = steps if nested and found.inner else found.unlocated
    for step in dict.fromkeys(lasting):
        yield replace(at_cutoff, step=step)


def _narrow(force: openmm.Force, step: str | None, share: float, box: Array, tail: bool) -> None:
    """Take the Force's cutoff, or that of one step(), to this share of its distance."""
    for name in _TAILS:
        if hasattr(force, f"set{name}") and not tail:
            getattr(force, f"set{name}")(False)
    if step is not None:
        moved = formulas.with_step_at(force.getEnergyFunction(), step, f"r/{share!r}")
        force.setEnergyFunction(moved)
        return
    if is_ewald(force):
        # The mesh would otherwise change with the cutoff.
        alpha = ewald_alpha(force)
        points = np.ceil(2 * alpha * box.diagonal() / (3 * force.getEwaldErrorTolerance() ** 0.2))
        force.setPMEParameters(alpha, *np.maximum(points, 6).astype(int).tolist())
        if isinstance(force, openmm.NonbondedForce):
            force.setNonbondedMethod(force.PME)
    elif isinstance(force, openmm.NonbondedForce):
        # So would a reaction field, which has no jump.
        for i in range(force.getNumParticles()):
            _, sigma, epsilon = raw.NonbondedForce_getParticleParameters(force, i)
            force.setParticleParameters(i, 0, sigma, epsilon)
    force.setCutoffDistance(share * cutoff_of(force))


def _energy_jumps(force: openmm.Force, size: int) -> bool:
    """Cut a shell off the cutoff. A jump costs energy in proportion to its thickness, or more."""
    cutoff = cutoff_of(force)
    if not cutoff:
        return False
    side = int(np.ceil(size ** (1 / 3)))
    grid = np.argwhere(np.ones((side,) * 3))[:size]
    positions = (grid + np.random.default_rng(1).random((size, 3)) / 2) * cutoff / 2
    box = cutoff * max(side / 2, 2.1) * np.eye(3)
    energies = []
    for share in (1, 0.99, 0.9):
        shorter = copy.copy(force)
        shorter.setCutoffDistance(share * cutoff)
        energies.append(energy_in(alone([shorter], positions, box, _PLATFORM)))
    thin, thick = np.abs(np.subtract(energies[1:], energies[0]))
    return bool(thin > 1e-9 * abs(energies[0]) and thick < 35 * thin)
