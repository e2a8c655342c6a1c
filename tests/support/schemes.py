"""Finds every scheme: each exported integrator, with each variant that its keywords allow."""

import inspect
from dataclasses import dataclass, field

import numpy as np
import openmm
import pytest

import openmm_geomint
from openmm_geomint import Drift, Kick, SchemeIntegrator, Trotter
from support.contexts import context_for, masses, snapshot, velocities

RESPA = [(0, 1), (1, 2)]
PAPER = {"barostat_interval": 1, "thermostat_position": "ends"}
NPH = {"temperature": None, "cell": "isotropic"}
MAIN_VARIANTS = {
    "default": {},
    "respa": {"respa": RESPA},
    "ends": {"thermostat_position": "ends"},
    "dof": {"coupling": "dof", "chain_length": 2, "chain_stages": 1},
    "paper": PAPER,
    "paper-respa": {**PAPER, "respa": RESPA},
    "odd-stride": {"barostat_interval": 5},
    "nph": {**NPH, "barostat_interval": 4},
    "poincare-chain": {"chain_length": 3, "confinement": 0.04, "respa": RESPA},
    "logistic-dof": {"density": "logistic", "coupling": "dof"},
    "semi-isotropic": {"cell": "semi-isotropic", "surface_tension": 15, "barostat_interval": 4},
    "anisotropic": {"cell": "anisotropic", "fixed_axes": "y", "barostat_interval": 3},
    "flexible": {"cell": "flexible", "respa": RESPA, "barostat_interval": 10},
}
VARIANTS = MAIN_VARIANTS | {
    "particle": {"coupling": "particle", "chain_length": 2},
    "every-step-thermostat": {"thermostat_interval": 1},
    "thermostat-stride-at-ends": {"thermostat_interval": 5, "thermostat_position": "ends"},
    "one-link": {"chain_length": 1, "chain_stages": 1},
    "long-chain": {"chain_length": 4, "chain_substeps": 2, "chain_stages": 7},
    "atoms": {"scaling": "atoms"},
    "every-step-middle": {"barostat_interval": 1},
    "paper-nph": {**NPH, "barostat_interval": 1},
    "paper-2d": {**PAPER, "respa": RESPA, "dimensions": 2},
    "2d": {"dimensions": 2},
    "2d-particle": {"dimensions": 2, "coupling": "particle", "chain_stages": 1},
    "poincare-two-links": {"chain_length": 2, "confinement": 0.1},
    "quartic": {"density": "quartic", "thermostat_position": "ends"},
    "lopsided": {"density": "exp(2*z - exp(z))"},
    "2d-quartic-dof": {"density": "quartic", "coupling": "dof", "dimensions": 2},
    "fourth-order": {"order": 4},
    "fourth-order-respa": {"order": 4, "respa": RESPA},
    "three-pressures": {"cell": "anisotropic", "pressure": (30, 60, 110)},
    "fixed-area": {"cell": "semi-isotropic", "fixed_axes": "xy", **PAPER},
    "flexible-atoms-nph": {"cell": "flexible", "temperature": None, "barostat_interval": 1},
    "flexible-2d": {"cell": "flexible", "dimensions": 2, "barostat_interval": 4},
}
# Most classes take these. Outside the geometric tests, only the chain's classes run them.
COMMON = ("respa", "ends", "paper", "paper-respa", "odd-stride")
CHAIN_CLASSES = ("VelocityVerletIntegrator", "NoseHooverChainIntegrator", "MTKIntegrator")
STOCHASTIC_CLASSES = ("LangevinPistonIntegrator", "StochasticRescalingIntegrator")
# The cell's geometry is MTK's, so one shape is enough for them outside the geometric tests.
STOCHASTIC_MAIN = ("default", "flexible")
# The named classes are thin over these two, so one variant of each is enough.
GENERAL = ("SchemeIntegrator", "GeometricIntegrator")


@dataclass
class Scheme:
    cls: type
    options: dict = field(default_factory=dict)

    def takes(self, keyword):
        return keyword in inspect.signature(self.cls.__init__).parameters

    @property
    def thermostatted(self):
        return self.takes("temperature") and self.options.get("temperature", True) is not None

    @property
    def barostatted(self):
        return self.takes("pressure")

    @property
    def stochastic(self):
        return self.cls.__name__ in STOCHASTIC_CLASSES

    @property
    def local_baths(self):
        return self.options.get("coupling", "global") != "global"

    @property
    def cell(self):
        return self.options.get("cell", "isotropic")

    def build(self, system, timestep=0.004, **changes):
        """`changes` are defaults: they apply where the class takes them and the variant is mute."""
        usual = {"temperature": 250, "pressure": 60, "scheme": Trotter(Kick(), Drift())} | changes
        if self.thermostatted:
            usual["bias_group"] = max(force.getForceGroup() for force in system.getForces())
        arguments = {name: value for name, value in usual.items() if self.takes(name)}
        integrator = self.cls(system, timestep=timestep, **arguments | self.options)
        integrator.setConstraintTolerance(1e-12)
        integrator.setRandomNumberSeed(1)
        return integrator

    def start(self, timestep=0.004, system=None, **changes):
        """An integrator and its Context, on the toy System."""
        system = system or toy()
        integrator = self.build(system, timestep, **changes)
        context = context_for(system, integrator, TOY_POSITIONS, 400)
        if any(isinstance(force, openmm.CMMotionRemover) for force in system.getForces()):
            v = velocities(context)
            context.setVelocities(v - np.average(v, axis=0, weights=masses(system)))
        return integrator, context


def discover(variants):
    exported = [getattr(openmm_geomint, name) for name in openmm_geomint.__all__]
    for cls in exported:
        if isinstance(cls, type) and issubclass(cls, SchemeIntegrator):
            for name, options in variants.items():
                scheme = Scheme(cls, options)
                common = name in COMMON and cls.__name__ not in CHAIN_CLASSES
                if common and variants is not VARIANTS:
                    continue
                if scheme.stochastic and not scheme.thermostatted:
                    continue
                if scheme.stochastic and variants is not VARIANTS and name not in STOCHASTIC_MAIN:
                    continue
                if all(map(scheme.takes, options)) and not (options and cls.__name__ in GENERAL):
                    label = f"{cls.__name__.removesuffix('Integrator')}-{name}"
                    yield pytest.param(scheme, id=label, marks=tier(scheme))


def tier(scheme):
    """The quick tests have every class, and every variant on MTK if that can take it."""
    mtk = Scheme(openmm_geomint.MTKIntegrator)
    repeated = scheme.options and scheme.cls is not mtk.cls and all(map(mtk.takes, scheme.options))
    return [pytest.mark.extended] if repeated else []


def main_schemes_that(condition, variants=MAIN_VARIANTS):
    return pytest.mark.parametrize(
        "scheme", [p for p in discover(variants) if condition(*p.values)]
    )


def default_schemes_that(condition):
    return main_schemes_that(
        lambda scheme: condition(scheme) and scheme.cls.__name__ not in GENERAL, {"default": {}}
    )


every_scheme = main_schemes_that(bool, VARIANTS)
main_schemes = main_schemes_that(bool)
default_schemes = default_schemes_that(bool)

TOY_POSITIONS = np.array([[0.1, 0.1, 0.1], [0.26, 0.22, 0.1], [0.5, 0.3, 0.3], [0.5, 0.46, 0.42]])


def toy(constrained=False, remove_momentum=False):
    """Two diatomics of unequal masses: smooth periodic pairs in group 0, bonds in group 1."""
    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*np.eye(3) * 1.5)
    pairs = openmm.CustomNonbondedForce("height*(1 - (r/0.5)^2)^6")
    pairs.addGlobalParameter("height", 30)
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(0.5)
    for mass in (12, 16, 30, 7):
        system.addParticle(mass)
        pairs.addParticle()
    bonds = openmm.HarmonicBondForce()
    bonds.setForceGroup(1)
    bonds.addBond(0, 1, 0.21, 900)
    bonds.addBond(2, 3, 0.19, 1400)
    system.addForce(pairs)
    system.addForce(bonds)
    if constrained:
        system.addConstraint(0, 1, 0.2)
    if remove_momentum:
        system.addForce(openmm.CMMotionRemover())
    return system


def with_virtual_site():
    system = toy()
    site = system.addParticle(0)
    system.setVirtualSite(site, openmm.TwoParticleAverageSite(2, 3, 1.4, -0.4))
    pairs = system.getForce(0)
    pairs.addParticle()
    pairs.addExclusion(2, site)
    return system, np.vstack([TOY_POSITIONS, [0, 0, 0]])


def dynamic_variables(integrator):
    """The variables of the extended phase space, as against settings and bookkeeping."""
    return [v for v in integrator.program.variables if v.odd or v.log_metric != "0"]


def whole_state(integrator, context):
    baths = [np.ravel(integrator.get_variable(v.name)) for v in dynamic_variables(integrator)]
    return np.concatenate([snapshot(context), *baths])


def assert_same(found, expected, tolerance=1e-10):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)
