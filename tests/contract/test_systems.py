"""Every kind of System conserves its energy to second order, or is refused."""

import functools

import numpy as np
import openmm
import pytest
from openmm import app
from support.contexts import box, conserved, context_for, plain, positions, velocities
from support.marks import needs_python_force
from support.schemes import (
    TOY_POSITIONS,
    VARIANTS,
    assert_same,
    default_schemes,
    main_schemes,
    main_schemes_that,
    toy,
    with_virtual_site,
)
from support.systems import minimised, peptide, small_water

from openmm_geomint import VelocityVerletIntegrator, compute_pressure

pytestmark = pytest.mark.usefixtures("silenced")

AMBER = ("amber14-all.xml", "amber14/tip3p.xml")


def amoeba():
    modeller = app.Modeller(*small_water()[1:])
    modeller.delete(list(modeller.topology.residues())[8:])
    options = {"nonbondedCutoff": 0.5, "vdwCutoff": 0.55, "polarization": "direct"}
    system = app.ForceField("amoeba2018.xml").createSystem(modeller.topology, app.PME, **options)
    for force in system.getForces():
        if isinstance(force, openmm.AmoebaVdwForce):
            force.setUseDispersionCorrection(False)  # it takes seconds to set up
    return system, plain(modeller.positions)


def triclinic():
    forcefield, modeller = app.ForceField("tip3p.xml"), app.Modeller(app.Topology(), [])
    # In some small tilted boxes OpenMM's neighbour lists miss pairs. This is not one of them.
    shape = [(1.4, 0, 0), (0.3, 1.4, 0), (-0.4, 0.35, 1.3)]
    modeller.addSolvent(forcefield, boxVectors=[openmm.Vec3(*row) for row in shape])
    options = {"switchDistance": 0.4, "ewaldErrorTolerance": 2e-5}
    system = forcefield.createSystem(modeller.topology, app.PME, 0.5, **options)
    return system, minimised(system, modeller.positions)


def restrained():
    system, start = peptide(*AMBER)
    force = openmm.CustomExternalForce("2000*periodicdistance(x, y, z, x0, y0, z0)^2")
    for name in ("x0", "y0", "z0"):
        force.addPerParticleParameter(name)
    for atom in range(10):
        force.addParticle(atom, start[atom] + 0.01)
    system.addForce(force)
    return system, start


def frozen_waters():
    system, _, start = small_water()
    for atom in range(12):
        system.setParticleMass(atom, 0)
    return system, start


REAL = {
    "amber": (lambda: peptide(*AMBER), 0.001),
    "charmm": (lambda: peptide("charmm36.xml", "charmm36/water.xml"), 0.001),
    "heavy-hydrogens": (lambda: peptide(*AMBER, hydrogenMass=3 * openmm.unit.dalton), 0.004),
    "implicit": (lambda: peptide("amber14-all.xml", "implicit/gbn2.xml", solvate=False), 0.001),
    "four-site-water": (lambda: small_water("tip4pew")[::2], 0.002),
    "amoeba": (amoeba, 0.0005),
    "triclinic": (triclinic, 0.002),
    "restrained": (restrained, 0.001),
    "frozen": (frozen_waters, 0.002),
}


@functools.cache
def real_system(name):
    return REAL[name][0]()


def assert_second_order(scheme, system, start, timestep, platform, samples):
    errors = []
    for refinement in (1, 2):
        integrator = scheme.build(system, timestep / refinement, barostat_interval=2)
        integrator.setConstraintTolerance(1e-8)
        context = context_for(system, integrator, start, 300, platform)
        context.applyVelocityConstraints(1e-8)
        stride = integrator.program.period
        energies, old_box = [conserved(integrator)], box(context)
        # In a longer run, a flexible cell of so few atoms would collapse.
        for _ in range(min(samples, 100 // stride)):
            integrator.step(stride * refinement)
            energies.append(conserved(integrator))
        errors.append(np.ptp(energies))
        assert (box(context) != old_box).any() == scheme.barostatted
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.3)
    return integrator, context


# Their Contexts take many seconds to make.
HEAVY = ("amoeba", "charmm")


def tier(scheme, name):
    """The quick tests run MTK on every light System, and every scheme on one."""
    if name in HEAVY:
        return [pytest.mark.extended if scheme == "MTK-default" else pytest.mark.slow]
    return [] if scheme == "MTK-default" or name == "four-site-water" else [pytest.mark.extended]


@pytest.mark.extended
@pytest.mark.parametrize(
    ("scheme", "name"),
    [
        pytest.param(
            *scheme.values,
            name,
            id=f"{scheme.id}-{name}",
            marks=tier(scheme.id, name),
        )
        for scheme in default_schemes.args[1]
        for name in REAL
    ],
)
def test_real_systems(scheme, name):
    system, start = real_system(name)
    if scheme.barostatted and name == "implicit":
        with pytest.raises(ValueError, match="periodic"):
            scheme.build(system)
        return
    samples = 3 if name == "amoeba" else 12
    assert_second_order(scheme, system, start, REAL[name][1], "CPU", samples)


@main_schemes
def test_virtual_sites_are_neither_counted_nor_left_behind(scheme):
    system, start = with_virtual_site()
    integrator, context = assert_second_order(scheme, system, start, 0.002, "Reference", 20)
    assert integrator.degrees_of_freedom == 12
    integrator.step(3)
    before = positions(context)
    context.computeVirtualSites()
    assert_same(positions(context), before, 1e-14)


@main_schemes
def test_frozen_atoms_stay_still_in_the_box(scheme):
    system = toy()
    system.setParticleMass(3, 0)
    integrator, context = assert_second_order(scheme, system, TOY_POSITIONS, 0.002, "Reference", 20)
    assert integrator.degrees_of_freedom == 9
    assert_same(positions(context)[3] @ np.linalg.inv(box(context)), TOY_POSITIONS[3] / 1.5)
    assert not velocities(context)[3].any()
    assert np.isfinite(compute_pressure(context).value_in_unit(openmm.unit.bar))


def tether_to_the_centre(state):
    offset = (
        plain(state.getPositions(asNumpy=True)) - plain(state.getPeriodicBoxVectors())[0, 0] / 2
    )
    return 20 * np.sum(offset**2), -40 * offset


@needs_python_force
@default_schemes
def test_python_force(scheme):
    system, force = toy(), openmm.PythonForce(tether_to_the_centre)
    force.setUsesPeriodicBoundaryConditions(True)
    system.addForce(force)
    assert_second_order(scheme, system, TOY_POSITIONS, 0.002, "Reference", 20)


@pytest.mark.parametrize("model", ["tip3p", "tip4pew"])
@pytest.mark.parametrize("remove", [True, False])
@default_schemes
def test_rigid_water_has_six_degrees_of_freedom(scheme, model, remove):
    system, topology, _ = small_water(model, removeCMMotion=remove)
    assert scheme.build(system).degrees_of_freedom == 6 * topology.getNumResidues() - 3 * remove


@pytest.mark.parametrize("kind", ["constrained", "remove_momentum"])
@main_schemes_that(lambda scheme: scheme.local_baths, VARIANTS)
def test_local_baths_are_refused_where_degrees_of_freedom_are_shared(scheme, kind):
    with pytest.raises(ValueError, match="constraints" if kind == "constrained" else "CMMotion"):
        scheme.build(toy(**{kind: True}))


def test_drude_particles_are_refused():
    system = toy()
    system.addForce(openmm.DrudeForce())
    with pytest.raises(ValueError, match="DrudeForce"):
        VelocityVerletIntegrator(system, 0.001)
