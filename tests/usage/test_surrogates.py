"""split_forces with a surrogate: the model stays the true one, and only the levels change."""

import runpy
from pathlib import Path

import numpy as np
import openmm
import pytest
from openmm import app
from support.contexts import K_B, conserved, context_for, plain, potential
from support.devices import assert_follows_reference, clone
from support.marks import needs_python_force
from support.schemes import TOY_POSITIONS, assert_same, default_schemes_that, toy, whole_state
from support.systems import peptide, periodic_system, small_water, water

import openmm_geomint as g
from openmm_geomint import short_range_forces, split_forces

COULOMB = 138.935457644


def soft_pairs(height, particles=4, cutoff=0.5):
    force = openmm.CustomNonbondedForce(f"{height}*(1 - (r/{cutoff})^2)^6")
    force.setNonbondedMethod(force.CutoffPeriodic)
    force.setCutoffDistance(cutoff)
    for _ in range(particles):
        force.addParticle()
    return force


def spring(i=1, j=2):
    force = openmm.HarmonicBondForce()
    force.addBond(i, j, 0.3, 50)
    return force


def system_of(*forces, particles=4):
    system = periodic_system([1] * particles, 1.5)
    for force in forces:
        system.addForce(force)
    return system


def energy_and_forces(system, start, platform="Reference", groups=-1, **parameters):
    options = {"Precision": "double"} if platform == "OpenCL" else {}
    context = context_for(system, openmm.VerletIntegrator(1), start, None, platform, **options)
    for name, value in parameters.items():
        context.setParameter(name, value)
    state = context.getState(energy=True, forces=True, groups=groups)
    return np.append(plain(state.getPotentialEnergy()), plain(state.getForces(asNumpy=True)))


SURROGATES = {
    "force": lambda: soft_pairs(24),
    "list": lambda: [soft_pairs(24), soft_pairs(5, cutoff=0.4), spring()],
    "system": lambda: system_of(soft_pairs(24), spring(), openmm.CMMotionRemover()),
}


@pytest.mark.extended
@pytest.mark.parametrize(
    ("kind", "platform"),
    [*((kind, "Reference") for kind in SURROGATES), ("list", "CPU"), ("list", "OpenCL")],
)
def test_the_energy_and_the_forces_stay_the_models(kind, platform):
    system = toy()
    whole = energy_and_forces(system, TOY_POSITIONS, platform)
    inner = energy_and_forces(system, TOY_POSITIONS, platform, {1})
    assert split_forces(system, bonded=2, surrogate=SURROGATES[kind]()) == [(0, 1), (1, 2)]
    tolerance = 1e-3 if platform == "CPU" else 1e-7
    assert_same(energy_and_forces(system, TOY_POSITIONS, platform), whole, tolerance)
    assert energy_and_forces(system, TOY_POSITIONS, platform, {1})[0] > inner[0] + 1


@pytest.mark.parametrize("scaling", ["molecules", "atoms"])
def test_the_pressure_and_the_molecules_stay_the_models(scaling):
    """The surrogate's spring joins the two molecules, and must not make one of them."""
    found = []
    for surrogate in (None, SURROGATES["list"]()):
        system = toy()
        respa = split_forces(system, bonded=2, surrogate=surrogate)
        integrator = g.MTKIntegrator(system, 250, 60, 0.004, respa=respa, scaling=scaling)
        context = context_for(system, integrator, TOY_POSITIONS, 400)
        found.append(g.compute_pressure(context)._value)
    assert found[1] == pytest.approx(found[0], rel=1e-6)


def split_by_hand():
    """The toy's pairs of height 30, as 6 on the outer level and 24 on the inner."""
    system = toy()
    system.getForce(0).setGlobalParameterDefaultValue(0, 6)
    system.addForce(inner := soft_pairs(24))
    inner.setForceGroup(1)
    return system, [(0, 1), (1, 2)]


def split_by_surrogate():
    system = toy()
    return system, split_forces(system, bonded=2, surrogate=soft_pairs(24))


def assert_runs_as_if_split_by_hand(build):
    ends = []
    for system, respa in (split_by_hand(), split_by_surrogate()):
        integrator = build(system, respa)
        context = context_for(system, integrator, TOY_POSITIONS, 400)
        integrator.step(45)
        ends.append(np.append(whole_state(integrator, context), conserved(integrator)))
    assert_same(*ends, 1e-6)


@default_schemes_that(lambda scheme: scheme.takes("respa"))
def test_each_integrator_runs_as_if_the_force_were_split_by_hand(scheme, silenced):
    assert_runs_as_if_split_by_hand(lambda system, respa: scheme.build(system, respa=respa))


@pytest.mark.parametrize("barostat", [None, g.LangevinPiston(60), g.MTKBarostat(60, interval=1)])
def test_so_does_the_isokinetic_thermostat(barostat, silenced, backend):
    parts = {"thermostat": g.Isokinetic(250), "barostat": barostat}
    assert_runs_as_if_split_by_hand(
        lambda system, respa: g.GeometricIntegrator(system, 0.004, respa=respa, **parts)
    )


def test_so_does_openmms_integrator_under_with_barostat():
    ends = []
    for system, respa in (split_by_hand(), split_by_surrogate()):
        inner = openmm.MTSLangevinIntegrator(250, 1, 0.004, respa)
        integrator = g.with_barostat(system, inner, 60)
        integrator.setRandomNumberSeed(1)
        context = context_for(system, integrator, TOY_POSITIONS, 400)
        integrator.step(60)
        ends.append([potential(context), plain(context.getState().getPeriodicBoxVolume())])
    assert_same(*ends, 1e-6)
    assert ends[0][1] != pytest.approx(1.5**3, rel=1e-4)


@pytest.mark.slow
@pytest.mark.device
def test_the_device_follows_reference_past_several_reorderings():
    system, _, start = small_water()
    near = short_range_forces(system, cutoff=0.45, switch=0.3)
    respa = split_forces(system, bonded=2, surrogate=near)
    assert_follows_reference(system, start, "device", respa=respa)


def test_three_levels_and_a_second_call():
    system = toy()
    first = split_forces(system, bonded=4, surrogate=soft_pairs(24), surrogate_substeps=2)
    assert first == [(0, 1), (1, 2), (2, 4)]
    pairs = energy_and_forces(toy(), TOY_POSITIONS, groups={0})
    assert_same(energy_and_forces(system, TOY_POSITIONS, groups={1}), pairs * 24 / 30)
    stored = clone(system)
    assert split_forces(stored, bonded=2) == [(0, 1), (1, 2)]
    assert openmm.XmlSerializer.serialize(stored) == openmm.XmlSerializer.serialize(toy())


def test_a_force_of_the_systems_own_is_only_moved():
    system = toy()
    system.addForce(soft_pairs(3))
    split_forces(system, bonded=2, surrogate=system.getForce(0))
    assert [force.getForceGroup() for force in system.getForces()] == [1, 1, 0]


def ion_pair():
    system, force = periodic_system([20, 30], 3), openmm.NonbondedForce()
    force.setNonbondedMethod(force.PME)
    force.addParticle(0.5, 0.3, 0.6)
    force.addParticle(-0.8, 0.34, 0.15)
    force.addGlobalParameter("charging", 0)
    force.addParticleParameterOffset("charging", 0, 0.25, 0, 0.9)
    system.addForce(force)
    return system


@pytest.mark.parametrize("charging", [0, 1])
def test_the_short_range_force_is_whole_nearby_and_fades_smoothly(charging):
    near = periodic_system([20, 30], 3)
    for force in short_range_forces(ion_pair()):
        near.addForce(force)

    def at(r):
        return energy_and_forces(near, [[0, 0, 0], [r, 0, 0]], charging=charging)[[0, 4]]

    def whole(r):
        charges, depth = -0.8 * (0.5 + 0.25 * charging), np.sqrt(0.15 * (0.6 + 0.9 * charging))
        return COULOMB * charges / r**2 + 24 * depth * (2 * (0.32 / r) ** 12 - (0.32 / r) ** 6) / r

    for r in (0.3, 0.4, 0.5):
        assert at(r)[1] == pytest.approx(whole(r), rel=1e-8)
    assert 0.1 < at(0.65)[1] / whole(0.65) < 0.9
    # The force has a double zero at the cutoff, and the energy a triple one.
    assert at(0.798) / at(0.799) == pytest.approx([8, 4], rel=0.01)
    assert not at(0.801).any()


@pytest.mark.extended
def test_the_short_range_leaves_a_slow_rest_in_a_solvated_peptide():
    system, start = peptide("amber14-all.xml", "amber14/tip3p.xml")
    whole, errors = energy_and_forces(system, start, "CPU"), []
    for surrogate in (None, short_range_forces(system, cutoff=0.7, switch=0.4)):
        respa = split_forces(system, bonded=5, surrogate=surrogate)
        assert_same(energy_and_forces(system, start, "CPU"), whole, 0.05)
        integrator = g.VelocityVerletIntegrator(system, 0.005, respa=respa)
        context = context_for(system, integrator, start, 300, "CPU")  # noqa: F841
        errors.append(np.std([(integrator.step(1), conserved(integrator))[1] for _ in range(30)]))
    assert errors[1] < errors[0] / 2


@pytest.mark.extended
def test_tip3p_stands_in_for_amoeba_without_its_bonds():
    _, topology, start = water(1.25, 0.5)
    system = app.ForceField("amoeba2018.xml").createSystem(topology, app.PME, 0.5, vdwCutoff=0.5)
    for i, force in reversed(list(enumerate(system.getForces()))):
        # Water has none of these terms, and their expressions take seconds to compile.
        if isinstance(force, openmm.CustomCompoundBondForce) and not force.getNumBonds():
            system.removeForce(i)
    whole = energy_and_forces(system, start)
    split_forces(system, bonded=2)
    bonds = energy_and_forces(system, start, groups={1})
    cheap = small_water(rigidWater=False)[0]
    split_forces(system, bonded=2, surrogate=cheap)
    split_forces(cheap, bonded=2)
    assert_same(energy_and_forces(system, start), whole, 1e-6)
    pairs = energy_and_forces(cheap, start, groups={0})
    assert_same(energy_and_forces(system, start, groups={1}), bonds + pairs, 1e-6)


@needs_python_force
def test_a_python_model_is_called_once_in_an_outer_step_and_its_error_falls():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "surrogate.py"))
    errors = []
    for stands_in in (False, True):
        system, start = example["crystal"](3)
        pairs = example["pair_surrogate"](len(start))
        respa = split_forces(system, bonded=5, surrogate=pairs) if stands_in else None
        integrator = g.VelocityVerletIntegrator(system, 0.02, respa=respa)
        context = context_for(system, integrator, start, 1500)  # noqa: F841
        errors.append(np.std([(integrator.step(1), conserved(integrator))[1] for _ in range(20)]))
        integrator.step(1)
        example["Copper"].calls = 0
        integrator.step(10)
        assert example["Copper"].calls == 10
    assert errors[1] < errors[0] / 4 and errors[1] < K_B * 750


def with_parameter():
    force = soft_pairs("height")
    force.addGlobalParameter("height", 24)
    return force


def not_periodic():
    force = soft_pairs(24)
    force.setNonbondedMethod(force.NoCutoff)
    return force


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"surrogate": "tip3p.xml"}, TypeError, "a Force, a list of Forces or a System"),
        ({"surrogate": []}, ValueError, "no force that could stand in"),
        ({"surrogate": openmm.CMMotionRemover()}, ValueError, "has no energy"),
        ({"surrogate": soft_pairs(24, 3)}, ValueError, "3 particles, but the System has 4"),
        ({"surrogate": system_of(particles=5)}, ValueError, "5 particles, but the System has 4"),
        ({"surrogate": spring(1, 9)}, ValueError, "acts on particle 9"),
        ({"surrogate": not_periodic()}, ValueError, "CutoffPeriodic"),
        ({"surrogate": with_parameter()}, ValueError, "'height' has the default 24"),
        ({"surrogate": spring(), "bonded": 1}, ValueError, "no more often"),
        ({"surrogate": spring(), "surrogate_substeps": 3}, ValueError, "multiple of surrogate_"),
        ({"surrogate_substeps": 2}, ValueError, "without a surrogate"),
    ],
)
def test_a_bad_surrogate_leaves_the_system_alone(options, error, message):
    system, _ = split_by_surrogate()
    before = openmm.XmlSerializer.serialize(system)
    with pytest.raises(error, match=message):
        split_forces(system, **{"bonded": 4} | options)
    assert openmm.XmlSerializer.serialize(system) == before


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (toy, {}, "no NonbondedForce"),
        (ion_pair, {"cutoff": 1.2}, "beyond the NonbondedForce's own"),
        (ion_pair, {"switch": 0.8}, "switch must be"),
    ],
)
def test_a_bad_short_range_is_refused(system, options, message):
    with pytest.raises(ValueError, match=message):
        short_range_forces(system(), **options)
