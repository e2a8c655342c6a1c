"""Geometric thermostats and barostats for OpenMM.

Only the names listed here, and in the submodules' ``__all__``, are public.
"""

from openmm_geomint import models
from openmm_geomint.algebra.combinators import Repeat, Sequence, Stride, SuzukiYoshida, Trotter
from openmm_geomint.algebra.flows import Drift, Flow, Kick
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.barostats.cell_rescaling import CellRescaling
from openmm_geomint.barostats.langevin_piston import LangevinPiston
from openmm_geomint.barostats.mtk import MTKBarostat
from openmm_geomint.compiler.program import Program, compile_scheme
from openmm_geomint.errors import SimulationError
from openmm_geomint.forces.force_groups import split_forces
from openmm_geomint.forces.restraints import position_restraints
from openmm_geomint.forces.shift import shift_cutoffs
from openmm_geomint.forces.surrogate import short_range_forces
from openmm_geomint.forces.virial import virial_force
from openmm_geomint.integrators import hooks as _hooks
from openmm_geomint.integrators.around import with_barostat
from openmm_geomint.integrators.general import GeometricIntegrator
from openmm_geomint.integrators.named import (
    MTKIntegrator,
    NoseHooverChainIntegrator,
    VelocityVerletIntegrator,
)
from openmm_geomint.integrators.papers.bond import (
    ExplicitNoseHooverIntegrator,
    ImplicitNoseHooverIntegrator,
    NosePoincareIntegrator,
)
from openmm_geomint.integrators.papers.sergi import (
    BiasedNoseHooverIntegrator,
    NoseAndersenIntegrator,
    NoseHooverPowerIntegrator,
)
from openmm_geomint.integrators.papers.tapias import DensityDynamicsIntegrator
from openmm_geomint.integrators.restoring import restore_integrator
from openmm_geomint.integrators.scheme import SchemeIntegrator
from openmm_geomint.integrators.stochastic import (
    LangevinPistonIntegrator,
    StochasticRescalingIntegrator,
)
from openmm_geomint.observables.pressure import compute_pressure, compute_pressure_tensor
from openmm_geomint.persistence import legacy as _legacy
from openmm_geomint.rigid.build import make_rigid
from openmm_geomint.thermostats.density_dynamics import DensityDynamics
from openmm_geomint.thermostats.isokinetic import Isokinetic
from openmm_geomint.thermostats.langevin import Langevin
from openmm_geomint.thermostats.nose_hoover_chain import NoseHooverChain
from openmm_geomint.thermostats.nose_hoover_leapfrog import LeapfrogNoseHoover
from openmm_geomint.thermostats.nose_hoover_power import NoseHooverPower
from openmm_geomint.thermostats.nose_poincare.step import NosePoincare
from openmm_geomint.thermostats.stochastic_rescaling import StochasticRescaling

__version__ = "0.2.0"

__all__ = [
    "BiasedNoseHooverIntegrator",
    "CellRescaling",
    "DensityDynamics",
    "DensityDynamicsIntegrator",
    "Drift",
    "ExplicitNoseHooverIntegrator",
    "Flow",
    "GeometricIntegrator",
    "ImplicitNoseHooverIntegrator",
    "Isokinetic",
    "Kick",
    "Langevin",
    "LangevinPiston",
    "LangevinPistonIntegrator",
    "LeapfrogNoseHoover",
    "MTKBarostat",
    "MTKIntegrator",
    "NoseAndersenIntegrator",
    "NoseHooverChain",
    "NoseHooverChainIntegrator",
    "NoseHooverPower",
    "NoseHooverPowerIntegrator",
    "NosePoincare",
    "NosePoincareIntegrator",
    "Program",
    "Propagator",
    "Repeat",
    "SchemeIntegrator",
    "Sequence",
    "SimulationError",
    "StochasticRescaling",
    "StochasticRescalingIntegrator",
    "Stride",
    "SuzukiYoshida",
    "Trotter",
    "Variable",
    "VelocityVerletIntegrator",
    "compile_scheme",
    "compute_pressure",
    "compute_pressure_tensor",
    "make_rigid",
    "models",
    "position_restraints",
    "restore_integrator",
    "shift_cutoffs",
    "short_range_forces",
    "split_forces",
    "virial_force",
    "with_barostat",
]

_hooks.install()
_legacy.register_old_modules()
