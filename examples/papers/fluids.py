"""The fluids of Bond, Tapias and Sergi, in the reduced units of argon."""

import dataclasses

import numpy as np
import openmm

from openmm_geomint import models


def smoothed_fluid(cutoff=2.4):
    """Equations 39 to 41 of Bond et al. (1999). Half the width of the box is 2.42."""
    smoothed = f"(1 - s^2/{cutoff**2})^3*(4*u*(u - 1) - {_lennard_jones(cutoff)})"
    return _fluid(108, 0.95, smoothed, cutoff)


def shifted_force_fluid(atoms, density, cutoff):
    """Lennard-Jones atoms whose energy and force both fall to zero at the cutoff."""
    force = 48 * cutoff**-13 - 24 * cutoff**-7
    shifted = f"4*u*(u - 1) - {_lennard_jones(cutoff)} + {force}*(s - {cutoff})"
    return _fluid(atoms, density, shifted, cutoff)


def plane_mixture(density, temperature):
    """216 atoms in a plane, in a random order. The first 108 are of one kind.

    Force group 31 holds alpha/r^3 between unlike atoms, shifted to zero at 8. alpha starts at 0.
    """
    model = shifted_force_fluid(216, density, 2.5)
    units, edge = model.units, (216 / density) ** 0.5
    # OpenMM wants room for the cutoff along the unused axis too.
    model.system.setDefaultPeriodicBoxVectors(*np.eye(3) * edge * units.length)
    bias = _pair_force(model, "alpha*(1/s^3 - 1/8^3)", 8)
    bias.addGlobalParameter("alpha", 0)
    bias.addInteractionGroup(range(108), range(108, 216))
    bias.setForceGroup(31)
    model.system.addForce(bias)
    sites = np.random.default_rng(1).permutation(15**2)[:216]
    positions = np.column_stack([sites % 15, sites // 15, 0 * sites]) * edge / 15 * units.length
    return models.Model(model.system, positions, temperature * units.temperature, units, 2)


def at_temperature(model, temperature):
    return dataclasses.replace(model, temperature=temperature * model.units.temperature)


def _lennard_jones(r):
    return 4 * (r**-12 - r**-6)


def _fluid(atoms, density, energy, cutoff):
    """The lattice and the CMMotionRemover of the package's fluid, with another potential."""
    model = models.lennard_jones_fluid(atoms, density=density, cutoff=cutoff)
    kinds = [type(force) for force in model.system.getForces()]
    model.system.removeForce(kinds.index(openmm.NonbondedForce))
    model.system.addForce(_pair_force(model, energy, cutoff))
    return model


def _pair_force(model, energy, cutoff):
    """`energy` is in reduced units, as a function of the distance s and of u = 1/s^6."""
    epsilon = model.units.energy / openmm.unit.kilojoule_per_mole
    sigma = model.units.length / openmm.unit.nanometer
    force = openmm.CustomNonbondedForce(f"{epsilon}*({energy}); u = 1/s^6; s = r/{sigma}")
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(cutoff * sigma)
    for _ in range(model.system.getNumParticles()):
        force.addParticle()
    return force
