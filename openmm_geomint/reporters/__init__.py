"""Reporters for a Simulation: a log that shows whether the run is right, and velocities."""

from openmm_geomint.reporters.log import LogReporter
from openmm_geomint.reporters.rewinding import rewind
from openmm_geomint.reporters.velocities import VelocityReporter

__all__ = ["LogReporter", "VelocityReporter", "rewind"]
