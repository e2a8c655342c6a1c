"""Model systems for tests and examples, and reduced units."""

from openmm_geomint.models.bilayer import coarse_grained_bilayer
from openmm_geomint.models.fluids import flexible_diatomics, lennard_jones_fluid
from openmm_geomint.models.model import Model
from openmm_geomint.models.one_dimensional import cosine_potential, harmonic_oscillator
from openmm_geomint.models.units import ReducedUnits

__all__ = [
    "Model",
    "ReducedUnits",
    "coarse_grained_bilayer",
    "cosine_potential",
    "flexible_diatomics",
    "harmonic_oscillator",
    "lennard_jones_fluid",
]
