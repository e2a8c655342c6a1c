"""Our barostats, and the peer beside which the report puts them."""

from collections.abc import Callable

import openmm

import openmm_geomint as g
from openmm_geomint.integrators.common import Common
from openmm_geomint.integrators.trials import take_as_settled
from openmm_geomint.selftest.systems import Start

PEER = "Monte Carlo"
SHIFTED_PEER = "Monte Carlo after shift_cutoffs"
SHIFTED_MTK = "MTK after shift_cutoffs"

Builder = Callable[[openmm.System, float, float, float], openmm.Integrator]
"""Takes the System, which it may change, the temperature, the pressure and the time step."""


def _langevin(temperature: float, timestep: float) -> openmm.Integrator:
    return openmm.LangevinMiddleIntegrator(temperature, 1, timestep)


def _monte_carlo(system: openmm.System, T: float, P: float, dt: float) -> openmm.Integrator:
    system.addForce(openmm.MonteCarloBarostat(P, T))
    return _langevin(T, dt)


def _shifted(build: Builder) -> Builder:
    def shift_and_build(system: openmm.System, T: float, P: float, dt: float) -> openmm.Integrator:
        g.shift_cutoffs(system)
        return build(system, T, P, dt)

    return shift_and_build


CONTESTANTS: dict[str, Builder] = {
    PEER: _monte_carlo,
    "MTK": g.MTKIntegrator,
    "Langevin piston": g.LangevinPistonIntegrator,
    "stochastic rescaling": lambda s, T, P, dt: g.StochasticRescalingIntegrator(s, T, dt, P),
    "with_barostat": lambda s, T, P, dt: g.with_barostat(s, _langevin(T, dt), P),
    "MTK, semi-isotropic": lambda s, T, P, dt: g.MTKIntegrator(s, T, P, dt, cell="semi-isotropic"),
    "MTK, flexible": lambda s, T, P, dt: g.MTKIntegrator(s, T, P, dt, cell="flexible"),
    SHIFTED_MTK: _shifted(g.MTKIntegrator),
    SHIFTED_PEER: _shifted(_monte_carlo),
}


def integrator_for(name: str, start: Start) -> openmm.Integrator:
    """This contestant's integrator, with all random numbers seeded."""
    integrator = CONTESTANTS[name](start.system, start.temperature, start.pressure, start.timestep)
    seed(start.system, integrator)
    return integrator


def seed(system: openmm.System, integrator: openmm.Integrator) -> None:
    for part in (integrator, *system.getForces()):
        if hasattr(part, "setRandomNumberSeed"):
            part.setRandomNumberSeed(1)


def settle_piston(integrator: openmm.Integrator) -> None:
    """As in a long run, in which the stiffness and a move's error are seldom measured again."""
    if isinstance(integrator, Common):
        take_as_settled(integrator)
