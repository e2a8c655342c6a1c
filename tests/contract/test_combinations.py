"""Features drawn at random and combined, against invariants that hold exactly."""

import pickle
from dataclasses import dataclass
from unittest import mock

import numpy as np
import openmm
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist
from support.contexts import conserved, context_for, positions, velocities
from support.schemes import PAPER, RESPA, Scheme, assert_same, whole_state

import openmm_geomint as g
from openmm_geomint.runtime import backends

pytestmark = pytest.mark.usefixtures("silenced")

MOLECULES, LENGTH = 5, 0.15
CELLS = ["isotropic", "semi-isotropic", "anisotropic", "flexible"]
SCHEMES = st.one_of(
    st.builds(
        lambda cls, **options: Scheme(cls, options),
        st.sampled_from(
            [g.MTKIntegrator, g.LangevinPistonIntegrator, g.StochasticRescalingIntegrator]
        ),
        cell=st.sampled_from(CELLS),
        barostat_interval=st.sampled_from([1, 2, 5, 10]),
        respa=st.sampled_from([None, RESPA]),
    ),
    st.sampled_from(
        [
            Scheme(g.MTKIntegrator, PAPER),
            Scheme(g.MTKIntegrator, {"temperature": None, "barostat_interval": 2}),
            Scheme(g.MTKIntegrator, {"thermostat_position": "ends", "barostat_interval": 10}),
            Scheme(g.NoseAndersenIntegrator, {"barostat_interval": 10}),
            Scheme(g.NoseHooverChainIntegrator, {"respa": RESPA}),
            Scheme(g.NosePoincareIntegrator),
            Scheme(g.DensityDynamicsIntegrator, {"density": "logistic"}),
        ]
    ),
)
DEFAULT_SCHEMES = st.builds(
    lambda cls, cell: Scheme(cls, {"cell": cell}),
    st.sampled_from([g.MTKIntegrator, g.LangevinPistonIntegrator, g.StochasticRescalingIntegrator]),
    st.sampled_from(CELLS),
)


def restrain(context):
    restraint = openmm.CustomExternalForce("30*(y - 0.7)^2")
    restraint.addParticle(4)
    context.getSystem().addForce(restraint)
    context.reinitialize(preserveState=True)


def heat(context):
    if hasattr(context.getIntegrator(), "setTemperature"):
        context.getIntegrator().setTemperature(320)


CHANGES = {
    "none": lambda context: None,
    "temperature": heat,
    "parameter": lambda context: context.setParameter("k", 1500),
    "velocities": lambda context: context.setVelocities(-0.8 * velocities(context)),
    "a new force": restrain,
}


@dataclass
class Case:
    scheme: Scheme
    constraints: bool
    sites: bool
    frozen: bool
    restraint: bool
    remover: bool
    tilted: bool
    cutoff: str
    device: bool
    change: str
    restart: str
    at: int
    defaults: bool = False
    """Whether the integrator chooses its stride and its mass, and has its usual strain step."""

    def system(self):
        """Bent molecules of three atoms and a fourth particle. The first may be frozen."""
        system, pairs = openmm.System(), openmm.NonbondedForce()
        system.setDefaultPeriodicBoxVectors([1.6, 0, 0], [0.3 * self.tilted, 1.6, 0], [0, 0, 1.6])
        pairs.setNonbondedMethod(pairs.PME if self.cutoff == "pme" else pairs.CutoffPeriodic)
        pairs.setCutoffDistance(0.7)
        pairs.setUseSwitchingFunction(self.cutoff != "hard")
        pairs.setSwitchingDistance(0.4)
        pairs.setPMEParameters(6, 20, 20, 20)
        bonds = openmm.CustomBondForce("k*(r - r0)^2/2")
        bonds.addGlobalParameter("k", 900)
        bonds.addPerBondParameter("r0")
        bonds.setForceGroup(1)
        charge = 0.1 * (self.cutoff == "pme")
        for first in range(0, 4 * MOLECULES, 4):
            a, b, c, d = range(first, first + 4)
            moves = not (self.frozen and first == 0)
            for mass, q in zip((12, 16, 9, 5 * (not self.sites)), (1, 0, 0, -1), strict=True):
                system.addParticle(mass * moves)
                pairs.addParticle(q * charge, 0.25, 0.3)
            for i, j in zip(*np.triu_indices(4, 1), strict=True):
                pairs.addException(first + i, first + j, 0, 1, 0)
            system.addConstraint(a, b, LENGTH) if self.constraints else bonds.addBond(a, b, [0.14])
            bonds.addBond(b, c, [0.16])
            if self.sites:
                system.setVirtualSite(d, openmm.ThreeParticleAverageSite(a, b, c, 0.6, -0.2, 0.6))
            else:
                bonds.addBond(c, d, [0.15])
        forces = [pairs, bonds] + [openmm.CMMotionRemover()] * self.remover
        if self.restraint:
            forces.append(openmm.CustomExternalForce("40*periodicdistance(x, y, z, 0, 0, 0)^2"))
            forces[-1].addParticle(8)
        for force in forces:
            system.addForce(force)
        return system

    def build(self, system, timestep):
        given = {} if self.defaults else {"barostat_time": 2, "strain_step": 1e-5}
        return self.scheme.build(system, timestep, **given)

    def start(self, timestep):
        shape = LENGTH * np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.2]])
        places = np.array([[0, 0, 0], [5, 1, 1], [1, 5, 2], [6, 6, 4], [2, 1, 6]]) / 10
        system = self.system()
        integrator = self.build(system, timestep)
        context = context_for(system, integrator, (places[:, None] + shape).reshape(-1, 3), 250)
        context.applyVelocityConstraints(1e-12)
        # The first step takes the momentum of the whole out, if anything does.
        integrator.step(round(0.01 / timestep))
        return integrator, context

    def restarted(self, integrator, context):
        system = openmm.XmlSerializer.clone(context.getSystem())
        flags = dict.fromkeys(("positions", "velocities", "parameters"), True)
        twin = self.build(system, 0.001)
        if self.restart == "pickle":
            twin = pickle.loads(pickle.dumps(integrator))
        fresh = context_for(system, twin, positions(context))
        if self.restart == "checkpoint":
            fresh.loadCheckpoint(context.createCheckpoint())
        else:
            fresh.setState(context.getState(**flags, integratorParameters=self.restart == "state"))
        return twin, fresh


def cases(schemes, at, defaults):
    return st.builds(
        Case,
        schemes,
        *[st.booleans()] * 6,
        cutoff=st.sampled_from(["switched", "pme", "hard"]),
        device=st.booleans(),
        change=st.sampled_from(list(CHANGES)),
        restart=st.sampled_from(["checkpoint", "state", "pickle"]),
        at=at,
        defaults=st.just(defaults),
    )


CASES = cases(SCHEMES, st.integers(1, 10), defaults=False)
# Long enough for the change and the restart to fall on either side of a move.
DEFAULT_CASES = cases(DEFAULT_SCHEMES, st.integers(1, 60), defaults=True)


def energy_error(case, refinement):
    integrator, _context = case.start(0.001 / refinement)
    energies = [conserved(integrator)]
    for _ in range(3):
        integrator.step(10 * refinement)
        energies.append(conserved(integrator))
    return np.ptp(energies)


def check(case):
    # Reference can run the device back end in an isotropic cell only.
    device = case.device and case.scheme.cell == "isotropic"
    with mock.patch.object(backends, "DEVICE_EVERYWHERE", device):
        integrator, context = case.start(0.001)
        frozen_shape = pdist(positions(context)[:4])
        integrator.step(case.at)
        CHANGES[case.change](context)
        integrator.step(case.at)
        twin, fresh = case.restarted(integrator, context)
        for each in (integrator, twin):
            each.step(100 if case.defaults else 15)
        assert_same(whole_state(twin, fresh), whole_state(integrator, context), 1e-8)
        x = positions(context)
        if case.constraints:
            assert_same(np.linalg.norm(x[0::4] - x[1::4], axis=1), LENGTH)
        if case.frozen:
            assert_same(pdist(x[:4]), frozen_shape, 1e-12)
        if case.sites:
            assert_same(x[3::4], 0.6 * x[0::4] - 0.2 * x[1::4] + 0.6 * x[2::4], 1e-12)
        # An automatic mass changes with the step, so only a given one shows the order.
        if case.cutoff != "hard" and not case.defaults:
            # A quarter of the step leaves a sixteenth of the error, and first order a quarter.
            # A cold start's redraws give each step size a path of its own, so one error may be
            # small by chance. A first-order error only grows plainer at the shorter pair.
            assert any(energy_error(case, 4 * n) < energy_error(case, n) / 8 for n in (1, 4))


def drawn(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )


@pytest.mark.extended
@drawn(25)
@given(CASES)
def test_a_few_combinations(case):
    check(case)


@pytest.mark.extended
@drawn(15)
@given(DEFAULT_CASES)
def test_a_few_combinations_at_the_defaults(case):
    check(case)


@pytest.mark.extended
def test_a_redraw_beside_frozen_atoms_gives_the_piston_no_momentum_that_is_then_removed():
    scheme = Scheme(g.MTKIntegrator, {"barostat_interval": 5})
    present = dict.fromkeys(("frozen", "remover", "sites", "restraint", "tilted"), True)
    usual = {"cutoff": "switched", "change": "none", "restart": "state", "at": 1}
    check(Case(scheme, constraints=False, device=False, **present, **usual))


@pytest.mark.slow
@drawn(600)
@given(CASES | DEFAULT_CASES)
def test_many_combinations(case):
    check(case)
