"""The bases and the tools with which to add a method."""

from openmm_geomint.algebra.builder import Builder
from openmm_geomint.algebra.combinators import Named
from openmm_geomint.algebra.respa import Respa
from openmm_geomint.barostats.base import Barostat, PistonBarostat
from openmm_geomint.barostats.piston.coupling import Coupling
from openmm_geomint.thermostats.base import Thermostat, WholeStepThermostat
from openmm_geomint.verification.contract import check_contract

__all__ = [
    "Barostat",
    "Builder",
    "Coupling",
    "Named",
    "PistonBarostat",
    "Respa",
    "Thermostat",
    "WholeStepThermostat",
    "check_contract",
]
