"""Averages, response functions, structure and transport, with errors that allow for correlation.

The functions need ``pip install -e '.[analysis]'``, and load its libraries when called.
"""

from openmm_geomint.analysis.elasticity import elastic_constants
from openmm_geomint.analysis.frames import unwrap
from openmm_geomint.analysis.log import read_log
from openmm_geomint.analysis.membrane import (
    area_compressibility,
    area_per_lipid,
    membrane_thickness,
)
from openmm_geomint.analysis.motion import (
    diffusion_coefficient,
    mean_square_displacement,
    velocity_autocorrelation,
)
from openmm_geomint.analysis.overview.assessment import summary
from openmm_geomint.analysis.overview.report import Summary
from openmm_geomint.analysis.profile import pressure_profile
from openmm_geomint.analysis.results import Curve, Estimate
from openmm_geomint.analysis.series import equilibration_end, estimate, mean, reweighted_mean
from openmm_geomint.analysis.stress import surface_tension, viscosity
from openmm_geomint.analysis.structure import radial_distribution
from openmm_geomint.analysis.thermodynamics import (
    compressibility,
    density,
    heat_capacity,
    thermal_expansion,
)

__all__ = [
    "Curve",
    "Estimate",
    "Summary",
    "area_compressibility",
    "area_per_lipid",
    "compressibility",
    "density",
    "diffusion_coefficient",
    "elastic_constants",
    "equilibration_end",
    "estimate",
    "heat_capacity",
    "mean",
    "mean_square_displacement",
    "membrane_thickness",
    "pressure_profile",
    "radial_distribution",
    "read_log",
    "reweighted_mean",
    "summary",
    "surface_tension",
    "thermal_expansion",
    "unwrap",
    "velocity_autocorrelation",
    "viscosity",
]
