"""Geometric thermostats and barostats for OpenMM.

Only the names listed here, and in the subpackages' ``__all__``, are public.
"""

from openmm_geomint import models
from openmm_geomint.algebra.combinators import Repeat, Sequence, Stride, SuzukiYoshida, Trotter
from openmm_geomint.algebra.flows import Drift, Flow, Kick
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.box.pressure import compute_pressure, compute_pressure_tensor
from openmm_geomint.compiler.program import Program, compile_scheme
from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.force_groups import split_forces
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
from openmm_geomint.integrators.scheme import SchemeIntegrator, restore_integrator
from openmm_geomint.integrators.stochastic import (
    LangevinPistonIntegrator,
    StochasticRescalingIntegrator,
)
from openmm_geomint.physics.cell_rescaling import CellRescaling
from openmm_geomint.physics.density import DensityDynamics
from openmm_geomint.physics.langevin import Langevin
from openmm_geomint.physics.langevin_piston import LangevinPiston
from openmm_geomint.physics.mtk import MTKBarostat
from openmm_geomint.physics.nose_hoover import NoseHooverChain
from openmm_geomint.physics.nose_hoover_leapfrog import LeapfrogNoseHoover
from openmm_geomint.physics.nose_hoover_power import NoseHooverPower
from openmm_geomint.physics.nose_poincare import NosePoincare
from openmm_geomint.physics.stochastic_rescaling import StochasticRescaling
from openmm_geomint.rigid.build import make_rigid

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
    "restore_integrator",
    "split_forces",
]
