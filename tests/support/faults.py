"""A small fluid that is quick on Reference, and thermostats with known faults."""

import numpy as np
import openmm

from openmm_geomint import Flow, Sequence, Trotter, Variable
from support.contexts import K_B, context_for

TEMPERATURE = 300
KT = Variable("kT", K_B * TEMPERATURE)


def soft_fluid(remove_momentum=True, cells=2):
    """Soft spheres of two masses, with a smooth energy. Its pressure is about 300 bar."""
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*np.eye(3) * 0.8 * cells)
    pairs = openmm.CustomNonbondedForce("height*(1 - (r/0.6)^2)^4")
    pairs.addGlobalParameter("height", 20)
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(0.6)
    corners = np.indices((cells,) * 3).reshape(3, -1).T
    start = 0.8 * np.concatenate([corners, corners + 0.5])
    for i in range(len(start)):
        system.addParticle((12, 20)[i % 2])
        pairs.addParticle()
    system.addForce(pairs)
    if remove_momentum:
        system.addForce(openmm.CMMotionRemover())
    return system, start


def started(build, **fluid):
    """A Context of the soft fluid, a little way into its run."""
    system, start = soft_fluid(**fluid)
    context = context_for(system, build(system), start, TEMPERATURE)
    context.getIntegrator().step(200)
    return context


def seeded(integrator):
    integrator.setRandomNumberSeed(1)
    return integrator


def berendsen(time=0.5):
    updates = {"twice_K": "sum(m*v*v)", "v": f"v*sqrt(1 + t/{time}*(dof*kT/twice_K - 1))"}
    return Flow(updates, [KT, Variable("twice_K")])


def nose_hoover(count="dof", metric="dof", symmetric=True, odd=True, energy="dof"):
    variables = [
        KT,
        Variable("zeta", odd=odd, energy="zeta^2/(2*dof*0.1)"),
        Variable("s", energy=f"({energy})*kT*s", log_metric=f"({metric})*s"),
    ]
    force = Flow({"zeta": f"zeta + t*(sum(m*v^2) - ({count})*kT)"}, variables)
    friction = Flow({"v": "v*exp(-t*zeta/(dof*0.1))", "s": "s + t*zeta/(dof*0.1)"})
    return (Trotter if symmetric else Sequence)(force, friction)
