"""A small box of flexible AMOEBA water, and surrogates for its nonbonded forces."""

import numpy as np
import openmm
from openmm import app

import openmm_geomint as g
from benchmarks.systems import Case, context_on

CUTOFF = 0.6
# With y = 1 - r/cutoff between molecules, and within one to second order about its shape.
PAIR_TERMS = [f"{kind}*y^{k}" for kind in ("oo", "oh", "hh") for k in (2, 3, 4, 5, 6, 8, 12, 16)]
BOND_TERMS = [f"{w}*(r - {r})^{k}" for w, r in (("oh", 0.0965), ("(1-oh)", 0.155)) for k in (1, 2)]
_WITHIN = ((0, 1), (0, 2), (1, 2))


def water(platform):
    """65 molecules at 1 g/mL and 300 K, and their Topology."""
    box = app.Modeller(app.Topology(), [])
    box.addSolvent(app.ForceField("tip3p.xml"), boxSize=openmm.Vec3(1.3, 1.3, 1.3))
    topology = box.topology
    topology.setUnitCellDimensions(
        openmm.Vec3(1, 1, 1) * (topology.getNumResidues() / 33.3) ** (1 / 3)
    )
    integrator = openmm.LangevinMiddleIntegrator(300, 5, 0.002)
    integrator.setRandomNumberSeed(1)
    context = context_on(platform, tip3p(topology, rigid=True), integrator)
    context.setPositions(box.positions)
    openmm.LocalEnergyMinimizer.minimize(context, 100, 100)
    integrator.step(2500)

    system = app.ForceField("amoeba2018.xml").createSystem(
        topology, app.PME, CUTOFF, vdwCutoff=CUTOFF, rigidWater=False, removeCMMotion=False
    )
    for i, force in reversed(list(enumerate(system.getForces()))):
        if isinstance(force, openmm.AmoebaMultipoleForce):
            force.setEwaldErrorTolerance(5e-4)
        # Water has none of these terms, and their expressions take seconds to compile.
        elif isinstance(force, openmm.CustomCompoundBondForce) and not force.getNumBonds():
            system.removeForce(i)
    state = context.getState(positions=True, velocities=True)
    return Case("AMOEBA water", system, state, 300, 1, 0.002, platform), topology


def tip3p(topology, rigid=False):
    return app.ForceField("tip3p.xml").createSystem(
        topology, app.CutoffPeriodic, CUTOFF, switchDistance=0.5, rigidWater=rigid
    )


def training_set(case, pairs):
    """After a warm-up, pairs of States 4 fs apart, with their nonbonded forces."""
    case = case.copied()
    integrator = openmm.MTSLangevinIntegrator(300, 30, 0.002, g.split_forces(case.system, bonded=4))
    context, states = case.start(integrator), []
    integrator.step(10 * pairs)
    for steps in (4, 2) * pairs:
        integrator.step(steps)
        states.append(context.getState(positions=True, velocities=True, forces=True, groups={0}))
    return states


def fitted(case, states):
    """Pair forces that match the nonbonded forces, and above all their change over 4 fs."""

    def rows(frames):
        forces = np.array([state.getForces(asNumpy=True)._value for state in frames])
        return np.concatenate([forces.ravel(), 6 * (forces[1::2] - forces[::2]).ravel()])

    def column(force):
        system = openmm.System()
        system.setDefaultPeriodicBoxVectors(*case.system.getDefaultPeriodicBoxVectors())
        for _ in range(atoms):
            system.addParticle(1)
        system.addForce(force)
        context = context_on("CPU", system, openmm.VerletIntegrator(1))
        return rows((context.setState(s), context.getState(forces=True))[1] for s in states)

    atoms = case.system.getNumParticles()
    basis = [_pairs(term, atoms) for term in PAIR_TERMS] + [_bonds(t, atoms) for t in BOND_TERMS]
    sizes = np.linalg.lstsq(np.transpose([column(f) for f in basis]), rows(states), rcond=None)[0]
    terms = [f"({size})*{term}" for size, term in zip(sizes, PAIR_TERMS + BOND_TERMS, strict=True)]
    split = len(PAIR_TERMS)
    return [_pairs(" + ".join(terms[:split]), atoms), _bonds(" + ".join(terms[split:]), atoms)]


def _pairs(energy, atoms):
    force = openmm.CustomNonbondedForce(
        f"{energy}; y = 1 - r/{CUTOFF}; oh = 1 - oo - hh; oo = o1*o2; hh = (1 - o1)*(1 - o2)"
    )
    force.addPerParticleParameter("o")
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(CUTOFF)
    for atom in range(atoms):
        force.addParticle([atom % 3 == 0])
    for oxygen in range(0, atoms, 3):
        for i, j in _WITHIN:
            force.addExclusion(oxygen + i, oxygen + j)
    return force


def _bonds(energy, atoms):
    force = openmm.CustomBondForce(energy)
    force.addPerBondParameter("oh")
    for oxygen in range(0, atoms, 3):
        for i, j in _WITHIN:
            force.addBond(oxygen + i, oxygen + j, [i == 0])
    return force
