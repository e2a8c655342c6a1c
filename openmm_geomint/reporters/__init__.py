"""Reporters for a Simulation: a log that shows if the run is right, velocities, and restarts."""

from openmm_geomint.reporters.log import LogReporter
from openmm_geomint.reporters.restart import Restart
from openmm_geomint.reporters.rewinding import rewind
from openmm_geomint.reporters.velocities import VelocityReporter

__all__ = ["LogReporter", "Restart", "VelocityReporter", "rewind"]
