"""The automatic mass is safe where the energy has jumps, and follows a potential that stiffens."""

import numpy as np
import openmm
import pytest
from support.contexts import conserved, context_for, positions, volume
from support.faults import soft_fluid
from support.schemes import PAPER
from support.statistics import sample

import openmm_geomint as g


@pytest.mark.parametrize("lattice", [0.532, 0.535, 0.537])
def test_a_cold_crystal_with_a_shell_at_the_cutoff_does_not_collapse(lattice):
    """The 48 seventh neighbours lie at 1.87 lattice constants, and the cutoff at 1 nm."""
    corners = np.indices((5, 5, 5)).reshape(3, -1).T
    start = lattice * np.concatenate([corners + 0.5 * (1 - np.eye(4, 3)[k]) for k in range(3)])
    start = np.concatenate([start, lattice * corners])
    system, pairs = openmm.System(), openmm.NonbondedForce()
    system.setDefaultPeriodicBoxVectors(*np.eye(3) * 5 * lattice)
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    for _ in start:
        system.addParticle(40)
        pairs.addParticle(0, 0.3405, 0.996)
    system.addForce(pairs)
    system.addForce(openmm.CMMotionRemover())
    integrator = g.MTKIntegrator(system, 10, 1, 0.005)
    context = context_for(system, integrator, start, 10, "CPU")
    edges = sample(integrator, lambda: volume(context) ** (1 / 3), 20, 20, 0) / 5
    # The lattice sum has its minimum at 1.5417 sigma, or 0.525 nm.
    assert edges.min() > 0.52 and edges[-10:].mean() == pytest.approx(0.526, abs=0.003)


BAROSTATS = {
    "mtk": lambda s, **o: g.MTKIntegrator(s, 300, 300, 0.004, **o),
    "every-step": lambda s, **o: g.MTKIntegrator(s, 300, 300, 0.004, **PAPER, **o),
    "langevin-piston": lambda s, **o: g.LangevinPistonIntegrator(s, 300, 300, 0.004, **o),
    "rescaling": lambda s, **o: g.StochasticRescalingIntegrator(s, 300, 0.004, 300, **o),
    "andersen": lambda s, **o: g.NoseAndersenIntegrator(s, 300, 300, 0.004, **o),
}


@pytest.mark.parametrize("density", [0.01, 0.5, 0.6, 0.65, 0.7, 0.75, 0.8])
def test_nose_andersen_refuses_a_gas_but_no_stretched_lattice(density):
    model = g.models.lennard_jones_fluid(32, density=density, cutoff=1.5)
    bar = 6 if density < 0.1 else 300
    integrator = g.NoseAndersenIntegrator(model.system, 170, bar, 0.004)
    _context = model.create_context(integrator)
    if density < 0.1:
        with pytest.raises(g.SimulationError, match="MTKIntegrator"):
            integrator.step(20)
        integrator = g.NoseAndersenIntegrator(model.system, 170, bar, 0.004, barostat_time=1)
        _context = model.create_context(integrator)
    integrator.step(20)


def stiffened(name, **options):
    """A run that is long past its checks, and then gets a stiff spring on its box."""
    system, start = soft_fluid(cells=3)
    spring = openmm.CustomVolumeForce("k*(log(v/v0)/3)^2/2")
    spring.addGlobalParameter("k", 0)
    spring.addGlobalParameter("v0", 1)
    system.addForce(spring)
    integrator = BAROSTATS[name](system, **options)
    integrator.setRandomNumberSeed(1)
    context = context_for(system, integrator, start, 300)
    integrator.step(200)
    integrator.set_variable("piston_age", 2**20 + 1)
    integrator.set_variable("piston_volume", 1)
    context.setParameter("v0", volume(context))
    context.setParameter("k", 4e8 if name == "every-step" else 4e6)
    return integrator, context


@pytest.mark.parametrize("name", BAROSTATS)
def test_the_piston_notices_a_stiffer_potential(name, backend):
    integrator, context = stiffened(name)
    energy, size = conserved(integrator), volume(context)
    rows = sample(integrator, lambda: (conserved(integrator), volume(context)), 10, 20, 0)
    assert integrator.get_variable("piston_stiffness") == pytest.approx(
        context.getParameter("k"), rel=0.01
    )
    assert abs(rows[:, 1] / size - 1).max() < 0.02
    # The every-step piston learns of a kick only when it has had it.
    assert np.ptp(rows[:, 0]) < 5 and (name == "every-step" or abs(rows[0, 0] - energy) < 5)


@pytest.mark.parametrize("name", BAROSTATS)
def test_a_given_time_that_has_become_too_short_is_an_error(name):
    integrator, context = stiffened(name, barostat_time=1)
    with pytest.raises(g.SimulationError, match=r"too light|too fast"):
        integrator.step(100)
    assert np.isfinite(positions(context)).all()


@pytest.mark.parametrize(("density", "timestep"), [(0.7, 0.004), (0.5, 0.004), (0.7, 0.01)])
def test_a_long_stride_does_not_crush_a_stretched_lattice(density, timestep):
    """Its curvature is low, and the first kick of a piston chosen for that would be ruinous."""
    model = g.models.lennard_jones_fluid(density=density)
    integrator = g.LangevinPistonIntegrator(model.system, 170, 500, timestep)
    integrator.setRandomNumberSeed(1)
    context = model.create_context(integrator, "CPU")
    volumes = [(integrator.step(50), volume(context))[1] for _ in range(10)]
    # The liquid at this pressure takes 14.5 nm^3, and the close-packed crystal 10.
    assert min(volumes) > 11.5
