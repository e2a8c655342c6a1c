"""A small fluid with a plain cutoff, and its virial as a sum over pairs."""

import numpy as np
import openmm

import openmm_geomint as g
from support.contexts import context_for
from support.schemes import PAPER

CUTOFF, EDGE, SIZE = 0.7, 1.6, 64
RNG = np.random.default_rng(1)
START = (np.argwhere(np.ones((4, 4, 4))) + 0.3 * RNG.random((SIZE, 3))) * EDGE / 4
# One pair lies so near to the cutoff that the probes take it across.
START[21] = START[0] + 0.9999 * CUTOFF * np.ones(3) / 3**0.5
TYPES = np.arange(SIZE) % 2
SIGMAS, EPSILONS = np.array([0.3, 0.34]), np.array([1.0, 0.5])
TABLE = np.array([[1.0, 0.2], [0.2, 0.6]])


def periodic(force):
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*EDGE * np.eye(3))
    for _ in TYPES:
        system.addParticle(40)
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(CUTOFF)
    system.addForce(force)
    return system


def native(tail=False, offset=False):
    """The System, and the sigma and epsilon of each pair."""
    force, scale = openmm.NonbondedForce(), np.ones(SIZE)
    force.setUseDispersionCorrection(tail)
    for kind in TYPES:
        force.addParticle(0, SIGMAS[kind], EPSILONS[kind])
    force.addException(0, 1, 0, 1, 0)
    if offset:
        force.addGlobalParameter("growth", 0)
        for i in range(0, SIZE, 4):
            force.addParticleParameterOffset("growth", i, 0, 0, 1.0)
            scale[i] = 3
    sigma, epsilon = SIGMAS[TYPES], scale * EPSILONS[TYPES]
    return periodic(force), (sigma + sigma[:, None]) / 2, np.sqrt(np.outer(epsilon, epsilon))


def tabulated(tail=False, groups=False):
    force = openmm.CustomNonbondedForce("growth*depth(k1, k2)*(s^2 - s)*2; s = (0.3/r)^6")
    force.addTabulatedFunction("depth", openmm.Discrete2DFunction(2, 2, TABLE.ravel()))
    force.addGlobalParameter("growth", 0)
    force.addPerParticleParameter("k")
    force.setUseLongRangeCorrection(tail)
    for kind in TYPES:
        force.addParticle([kind])
    force.addExclusion(0, 1)
    epsilon = TABLE[np.ix_(TYPES, TYPES)]
    if groups:
        force.addInteractionGroup(range(20), range(20, SIZE))
        epsilon *= (np.arange(SIZE) < 20) != (np.arange(SIZE) < 20)[:, None]
    return periodic(force), 0.3, epsilon


def separations(x, edges):
    d = x[:, None] - x
    d -= edges * np.round(d / edges)
    return d, np.linalg.norm(d, axis=2) + 1e9 * np.eye(len(x))


def many_body(energy):
    force = openmm.CustomManyParticleForce(2, f"{energy}; r = distance(p1, p2)")
    for _ in TYPES:
        force.addParticle([])
    return periodic(force)


def custom(energy):
    force = openmm.CustomNonbondedForce(energy)
    for _ in TYPES:
        force.addParticle([])
    return periodic(force)


def mtk(**options):
    return lambda system: g.MTKIntegrator(system, 150, 300, 0.002, barostat_time=1.5, **options)


RUNS = {
    "mtk": mtk(),
    "respa": lambda s: mtk(respa=g.split_forces(s, bonded=2))(s),
    "every-step": lambda s: mtk(respa=g.split_forces(s, bonded=2), **PAPER)(s),
    "with_barostat": lambda s: g.with_barostat(
        s, openmm.NoseHooverIntegrator(150, 1, 0.002), g.MTKBarostat(300, time=1.5)
    ),
}


def run(name, steps=120, regroup=False, shifted=True, tail=False, **platform):
    system, _, _ = native(tail)
    bond = openmm.HarmonicBondForce()
    bond.addBond(0, 1, 0.4, 100)
    system.addForce(bond)
    if shifted:
        g.shift_cutoffs(system)
    if regroup:
        system.getForce(2).setForceGroup(0)
    integrator = RUNS[name](system)
    context = context_for(system, integrator, START, **platform)
    context.setVelocities(0.2 * np.sin(np.arange(3 * SIZE)).reshape(-1, 3))
    integrator.step(steps)
    return context


def forces_virial(sigma, epsilon, cutoff=CUTOFF):
    """The tensor at START, for the Lennard-Jones pairs of `native` or `tabulated`."""
    d, r = separations(START, EDGE)
    s = (sigma / r) ** 6
    inside = r < cutoff
    inside[0, 1] = inside[1, 0] = False
    return np.einsum("ij,ija,ijb->ab", inside * 12 * epsilon * (2 * s * s - s) / r**2, d, d)
