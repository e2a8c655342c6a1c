"""With no call, every pressure is the forces' virial, and the user's System stays as it is.

The expected values are sums over pairs in NumPy.
"""

import copy

import numpy as np
import openmm
import pytest
from openmm import app
from support.contexts import (
    BAR,
    box,
    conserved,
    context_for,
    find_platform,
    positions,
    potential,
    snapshot,
)
from support.devices import DOUBLE, clone
from support.pairs import (
    CUTOFF,
    EDGE,
    RUNS,
    SIZE,
    START,
    TABLE,
    custom,
    forces_virial,
    many_body,
    native,
    run,
    tabulated,
)
from support.schemes import assert_same
from support.systems import peptide, water

import openmm_geomint as g
from openmm_geomint.box.system_view import all_forces
from openmm_geomint.forces.alone import energy_in

serialize = openmm.XmlSerializer.serialize


def mtk(system, **options):
    return g.MTKIntegrator(system, 150, 300, 0.002, barostat_time=1.5, **options)


def start(system, **platform):
    """At rest, so that the pressure is the virial alone."""
    return context_for(system, mtk(system), START, **platform)


def assert_virial(context, sigma, epsilon, cutoff=CUTOFF, rounding=0):
    """The pair that the probes take across the cutoff would add 25 epsilon with no correction.

    With it, they miss 40% of that pair's virial, or 0.04 epsilon.
    """
    found = g.compute_pressure(context)._value * BAR * 3 * EDGE**3
    expected = np.trace(forces_virial(sigma, epsilon, cutoff))
    assert found == pytest.approx(expected, abs=0.05 * epsilon.max() + rounding)


@pytest.mark.extended
@pytest.mark.parametrize("name", RUNS)
def test_a_run_is_that_of_the_shifted_system(name, backend):
    default, shifted = run(name, shifted=False, tail=True), run(name, tail=True)
    assert_same(snapshot(default), snapshot(shifted), 1e-7)
    assert abs(box(default)[0, 0] - EDGE) > 1e-3
    if name != "with_barostat":
        energies = [conserved(context.getIntegrator()) for context in (default, shifted)]
        assert energies[0] == pytest.approx(energies[1], abs=1e-6)
        assert abs(potential(default) - potential(shifted)) > 0.1


def test_the_users_system_and_energies_are_plain_openmms(backend):
    system, _, _ = tabulated(tail=True)
    before = serialize(system)
    plain = context_for(clone(system), openmm.VerletIntegrator(1), START)
    context = start(system)
    for each in (context, plain):
        each.setParameter("growth", 2)
    assert potential(context) == potential(plain)
    assert dict(context.getParameters()) == dict(plain.getParameters())
    assert context.getIntegrator().getIntegrationForceGroups() == -1
    assert serialize(system) == before == serialize(copy.deepcopy(system))
    assert system.getNumForces() == 1
    assert len(all_forces(system)) == (2 if backend == "device" else 1)


def test_the_conserved_energy_has_no_jumps_at_constant_volume_either():
    system, _, _ = native()
    integrator = g.NoseHooverChainIntegrator(system, 150, 0.0005)
    context = context_for(system, integrator, START, 150)
    energies = []
    for _ in range(10):
        integrator.step(20)
        energies.append(conserved(integrator))
    # One pair that crosses the cutoff is worth 0.025 kJ/mol.
    assert np.ptp(energies) < 0.01
    assert np.abs(positions(context) - START).max() > 0.02


@pytest.mark.parametrize("loud", [False, True])
@pytest.mark.parametrize("ours", [True, False])
def test_it_follows_update_parameters_in_context(ours, loud, backend):
    system, sigma, epsilon = native()
    if loud:
        g.shift_cutoffs(system)
    context = start(system) if ours else context_for(system, openmm.VerletIntegrator(1), START)
    assert_virial(context, sigma, epsilon)
    scale_depths(system.getForce(0), 3)
    assert_virial(context, sigma, epsilon)
    system.getForce(0).updateParametersInContext(context)
    assert_virial(context, sigma, 3 * epsilon)
    if loud:
        g.shift_cutoffs(fresh := clone(system))
        expected = potential(context_for(fresh, openmm.VerletIntegrator(1), START))
        assert potential(context) == pytest.approx(expected)


def scale_depths(force, factor):
    for i in range(SIZE):
        charge, sigma, epsilon = force.getParticleParameters(i)
        force.setParticleParameters(i, charge, sigma, factor * epsilon)


def test_the_force_may_be_in_the_last_group(backend):
    system, sigma, epsilon = native()
    system.getForce(0).setForceGroup(31)
    assert_virial(start(system), sigma, epsilon)


def test_a_context_from_before_shift_cutoffs_can_still_be_updated():
    system, _, _ = native()
    context = context_for(system, openmm.VerletIntegrator(1), START)
    before = potential(context)
    g.shift_cutoffs(system)
    scale_depths(system.getForce(0), 2)
    system.getForce(0).updateParametersInContext(context)
    assert potential(context) == pytest.approx(2 * before)


def test_two_contexts_of_one_system_keep_their_own_parameters(backend):
    system, sigma, epsilon = native()
    contexts = start(system), start(system)
    for context in contexts:
        scale_depths(system.getForce(0), 2)
        system.getForce(0).updateParametersInContext(context)
    assert_virial(contexts[0], sigma, 2 * epsilon)
    assert_virial(contexts[1], sigma, 4 * epsilon)
    assert len(all_forces(system)) <= 2


def test_it_follows_a_table_and_a_jump_that_appears_later(backend):
    system, sigma, epsilon = tabulated()
    force = system.getForce(0)
    force.getTabulatedFunction(0).setFunctionParameters(2, 2, np.zeros(4))
    context = start(system)
    context.setParameter("growth", 2)
    for factor in (1, 3):
        force.getTabulatedFunction(0).setFunctionParameters(2, 2, factor * TABLE.ravel())
        force.updateParametersInContext(context)
        assert_virial(context, sigma, factor * epsilon)


@pytest.mark.parametrize("loud", [False, True])
@pytest.mark.parametrize("ours", [True, False])
def test_it_follows_a_changed_cutoff_through_reinitialize(ours, loud, backend):
    system, sigma, epsilon = native()
    if loud:
        g.shift_cutoffs(system)
    context = start(system) if ours else context_for(system, openmm.VerletIntegrator(1), START)
    assert_virial(context, sigma, epsilon)
    system.getForce(0).setCutoffDistance(0.55)
    context.reinitialize(preserveState=True)
    assert_virial(context, sigma, epsilon, 0.55)


def test_a_stale_shift_is_refused_under_openmms_barostat():
    system, _, _ = native()
    g.shift_cutoffs(system)
    system.addForce(openmm.MonteCarloBarostat(300, 150))
    system.getForce(0).setCutoffDistance(0.55)
    integrator = g.NoseHooverChainIntegrator(system, 150, 0.002)
    _context = context_for(system, integrator, START, 150)
    with pytest.raises(g.SimulationError, match="Call shift_cutoffs"):
        integrator.step(1)


@pytest.mark.parametrize("loud", [False, True])
def test_it_ignores_a_force_that_is_not_integrated(loud, backend):
    system, sigma, epsilon = native()
    recorded = copy.copy(system.getForce(0))
    recorded.setForceGroup(5)
    system.addForce(recorded)
    system.addForce(openmm.CMMotionRemover())
    if loud:
        g.shift_cutoffs(system)
    context = start(system)
    assert_virial(context, sigma, 2 * epsilon)
    context.getIntegrator().setIntegrationForceGroups(set(range(32)) - {5})
    assert_virial(context, sigma, epsilon)
    context.getIntegrator().step(0)
    context.setVelocities(np.zeros((SIZE, 3)))
    assert_virial(context, sigma, epsilon)


@pytest.mark.extended
def test_it_follows_an_alchemical_factory(backend):
    alchemy = pytest.importorskip("openmmtools.alchemy")
    system, _, _ = native(tail=True)
    _first = start(system)
    region = alchemy.AlchemicalRegion(alchemical_atoms=range(2, 20))
    system = alchemy.AbsoluteAlchemicalFactory().create_alchemical_system(system, region)
    g.shift_cutoffs(shifted := copy.deepcopy(system))
    found = []
    for each in (system, shifted):
        context = start(each)
        context.setParameter("lambda_sterics", 0.4)
        found.append(g.compute_pressure(context)._value)
    assert found[0] == pytest.approx(found[1], abs=1e-3)


@pytest.mark.parametrize("backend", ["device"], indirect=True)
def test_a_context_that_cpp_builds_sees_no_energy(backend):
    """LocalEnergyMinimizer builds one on the CPU platform, if a GPU's forces overflow."""
    system, _, _ = native(tail=True)
    first = start(system)
    integrator = openmm.VerletIntegrator(1)
    built = openmm._openmm.new_Context(system, integrator, find_platform("CPU"))
    openmm._openmm.Context_setPositions(built, START)
    assert energy_in(built) == pytest.approx(potential(first), rel=1e-5)
    del built


@pytest.mark.parametrize("backend", ["device"], indirect=True)
@pytest.mark.parametrize(
    "platform", ["Reference", "CPU", pytest.param("OpenCL", marks=pytest.mark.slow)]
)
def test_the_system_can_be_changed_and_used_in_plain_openmm_after_a_run(platform, backend):
    def assert_plain(x):
        found, expected = (
            potential(context_for(each, openmm.VerletIntegrator(1), x, platform=platform))
            for each in (system, copy.deepcopy(system))
        )
        assert found == pytest.approx(expected, rel=1e-6)

    system, sigma, epsilon = native()
    first = start(system)
    pairs = system.getForce(0)
    assert_plain(START)
    # The run goes on, although the other Context has retired its hidden Force.
    assert_virial(first, sigma, epsilon)
    scale_depths(pairs, 2)
    pairs.updateParametersInContext(first)
    assert_virial(first, sigma, 2 * epsilon)

    del first
    system.addParticle(40)
    pairs.addParticle(0, 0.3, 1)
    pairs.addException(2, 3, 0, 1, 0)
    pairs.setNonbondedMethod(pairs.NoCutoff)
    assert_plain(np.vstack([START, [0.25, 0.25, 0.25]]))


@pytest.mark.slow
def test_on_opencl_with_two_cutoffs_a_tail_and_an_update():
    def end(**platform):
        system, _, _ = native(tail=True)
        holder = custom("step(0.5 - r)*0.002/r^6")
        extra = copy.copy(holder.getForce(0))
        extra.setCutoffDistance(0.6)
        extra.addExclusion(0, 1)
        extra.setForceGroup(1)
        system.addForce(extra)
        integrator = mtk(system, barostat_interval=10, cell="semi-isotropic")
        context = context_for(system, integrator, START, 150, **platform)
        integrator.step(30)
        scale_depths(system.getForce(0), 2)
        system.getForce(0).updateParametersInContext(context)
        integrator.step(30)
        return context

    found, expected = end(platform="OpenCL", **DOUBLE), end()
    assert found.getIntegrator().box_backend.name == "device"
    assert len(all_forces(found.getSystem())) == 4
    assert_same(snapshot(found), snapshot(expected), 1e-4)
    tensors = [g.compute_pressure_tensor(context)._value for context in (found, expected)]
    assert_same(*tensors, 0.5)


@pytest.mark.extended
@pytest.mark.device
def test_the_faint_shift_survives_single_precision():
    system, sigma, epsilon = native()
    assert_virial(start(system, platform="OpenCL", Precision="single"), sigma, epsilon, CUTOFF, 0.5)


@pytest.mark.extended
@pytest.mark.parametrize("backend", ["device"], indirect=True)
@pytest.mark.parametrize(("cell", "shifts"), [("isotropic", 0), ("semi-isotropic", 2)])
def test_water_in_an_isotropic_cell_pays_nothing(cell, shifts, backend, monkeypatch):
    system, _, x = water(1.7, 0.8, method=app.PME)
    forces = system.getNumForces()
    integrator = g.MTKIntegrator(system, 300, 1, 0.002, cell=cell)
    context = context_for(system, integrator, x, 300)
    monkeypatch.setattr("openmm_geomint.box.correction._Apart", None)
    integrator.step(0)
    g.compute_pressure(context)
    conserved(integrator)
    # One more is the helper that finds the molecules' centres.
    assert len(all_forces(system)) == forces + 1 + shifts


def nested(depth):
    system, _, _ = native()
    variable = openmm.CustomCVForce(f"{depth}*u")
    variable.addCollectiveVariable("u", copy.copy(system.getForce(0)))
    system.addForce(variable)
    return system


def transferred(depth):
    inner, _, _ = native()
    scale_depths(inner.getForce(0), depth)
    transfer = openmm.ATMForce("(u0 + u1)/2")
    transfer.addForce(copy.copy(inner.getForce(0)))
    for _ in range(SIZE):
        transfer.addParticle(openmm.Vec3(0, 0, 0))
    system, _, _ = native()
    system.addForce(transfer)
    return system


LASTING = {
    "inside the ATMForce": transferred,
    "CustomManyParticleForce": lambda depth: many_body(f"-{depth}*0.003/r^6"),
    "inside the CustomCVForce": nested,
    r"step\(sin": lambda depth: custom(f"-{depth}*step(sin(5.5*r))*0.003/r^6"),
}


@pytest.mark.extended
@pytest.mark.parametrize("name", LASTING)
def test_a_jump_that_stays_is_refused_if_it_matters(name):
    small, large = (start(LASTING[name](depth)) for depth in (1e-4, 1))
    for context in (small, large):
        context.setVelocitiesToTemperature(150, 1)
    small.getIntegrator().step(1)
    for attempt in (lambda: large.getIntegrator().step(1), lambda: g.compute_pressure(large)):
        with pytest.raises(g.SimulationError, match=f"{name}.*density by about"):
            attempt()


@pytest.mark.extended
@pytest.mark.filterwarnings("error")
def test_a_solvated_peptide_runs_and_has_a_tensor():
    system, x = peptide("amber14-all.xml", "amber14/tip3p.xml")
    for force in system.getForces():
        if isinstance(force, openmm.NonbondedForce):
            force.setUseSwitchingFunction(False)
    integrator = g.MTKIntegrator(system, 300, 1, 0.002)
    context = context_for(system, integrator, x, 300, "CPU")
    integrator.step(1)
    tensor = g.compute_pressure_tensor(context)._value
    assert np.trace(tensor) / 3 == pytest.approx(g.compute_pressure(context)._value, abs=20)
