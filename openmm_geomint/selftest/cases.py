"""Short NPT runs that expose what differs between platforms."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import openmm
from openmm import app

from openmm_geomint import MTKIntegrator, models
from openmm_geomint.box.reading import read_box, read_volume
from openmm_geomint.inputs.quantities import BOLTZMANN, plain
from openmm_geomint.inputs.system import Array

# More than the 250 steps after which a GPU platform reorders and wraps its atoms.
_SAMPLES, _STEPS = 15, 20


@dataclass(frozen=True)
class Outcome:
    positions: Array
    volume: float
    energy_error: float
    """The range of the conserved energy, in kT per degree of freedom."""
    backend: str
    """Where the box was moved: on the "device" or on the "host"."""


@dataclass(frozen=True)
class Case:
    name: str
    system: openmm.System
    positions: Array
    velocities: Array
    temperature: float
    pressure: float
    timestep: float
    options: Mapping[str, Any]
    backend_on_gpu: str = "device"

    def run(self, platform: openmm.Platform, properties: Mapping[str, str]) -> Outcome:
        integrator = MTKIntegrator(
            self.system, self.temperature, self.pressure, self.timestep, **self.options
        )
        context = openmm.Context(self.system, integrator, platform, dict(properties))
        context.setPositions(self.positions)
        context.setVelocities(self.velocities)
        energies = []
        for _ in range(_SAMPLES):
            integrator.step(_STEPS)
            energies.append(plain(integrator.conserved_energy()))
        scale = integrator.degrees_of_freedom * BOLTZMANN * self.temperature
        return Outcome(
            plain(context.getState(positions=True).getPositions(asNumpy=True)),
            read_volume(context),
            float(np.ptp(energies)) / scale,
            integrator.box_backend.name if integrator.box_backend else "",
        )


def water() -> Case:
    """The default scheme, with PME and constraints. A GPU moves its box on the device."""
    return _water("water", "tip3p", sites=3)


def flexible() -> Case:
    """A box that starts rectangular, and tilts."""
    return replace(water(), name="flexible cell", options={"cell": "flexible"})


def four_sites() -> Case:
    return _water("TIP4P-Ew", "tip4pew", sites=4)


def _water(name: str, model: str, sites: int) -> Case:
    forcefield = app.ForceField(f"{model}.xml")
    modeller = app.Modeller(app.Topology(), [])
    modeller.addSolvent(forcefield, model, boxSize=openmm.Vec3(1.3, 1.3, 1.3))
    system = forcefield.createSystem(modeller.topology, app.PME, 0.55, switchDistance=0.45)
    for force in system.getForces():
        if isinstance(force, openmm.NonbondedForce):
            # Left to themselves, platforms choose different grids.
            force.setPMEParameters(5.5, 20, 20, 20)
    state = _start(system, modeller.positions, 300, molecule=sites)
    return Case(name, system, *state, 300, 1, 0.001, {})


def argon() -> Case:
    """Every-step MTK, which always moves the box on the host."""
    model = models.lennard_jones_fluid(108, density=0.6, cutoff=2.5)
    state = _start(model.system, model.positions, 170, molecule=1)
    options = {"barostat_interval": 1, "thermostat_position": "ends"}
    return Case("argon", model.system, *state, 170, 500, 0.004, options, backend_on_gpu="host")


def large() -> Case:
    """GPU platforms build a neighbour list only for more than 3,000 atoms."""
    model = models.lennard_jones_fluid(3200, density=0.8, cutoff=2.0)
    state = _start(model.system, model.positions, 170, molecule=1)
    return Case("large", model.system, *state, 170, 500, 0.002, {"barostat_interval": 10})


def _start(
    system: openmm.System, positions: Any, temperature: float, molecule: int
) -> tuple[Array, Array]:
    """A relaxed, thermal state with its molecules scattered over several periodic images."""
    reference = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(1e-6), reference)
    context.setPositions(positions)
    if system.getNumConstraints():
        openmm.LocalEnergyMinimizer.minimize(context, 100, 30)
    context.setVelocitiesToTemperature(temperature, 1)
    state = context.getState(positions=True, velocities=True)
    images = np.random.default_rng(1).integers(-3, 4, (system.getNumParticles() // molecule, 3))
    shifts = np.repeat(images, molecule, axis=0) @ read_box(context)
    return plain(state.getPositions(True)) + shifts, plain(state.getVelocities(True))
