"""split_forces, and the RESPA steps that it sets up."""

import numpy as np
import openmm
import pytest
from support.contexts import conserved, context_for, potential
from support.schemes import toy
from support.systems import peptide

from openmm_geomint import MTKIntegrator, split_forces


@pytest.fixture
def solvated():
    return peptide("amber14-all.xml", "amber14/tip3p.xml")


def groups_of(system):
    return {type(force).__name__: force.getForceGroup() for force in system.getForces()}


def test_three_levels_hold_the_whole_energy_and_conserve_it_to_second_order(solvated):
    system, start = solvated
    whole = potential(context_for(system, openmm.VerletIntegrator(1), start, platform="CPU"))
    respa = split_forces(system, bonded=4, direct=2)
    assert respa == [(0, 1), (1, 2), (2, 4)]
    groups = groups_of(system)
    assert groups["NonbondedForce"] == 1
    assert groups["HarmonicAngleForce"] == groups["PeriodicTorsionForce"] == 2
    errors = []
    for refinement in (1, 2):
        integrator = MTKIntegrator(
            system, 300, 1, 0.004 / refinement, respa=respa, barostat_interval=2
        )
        integrator.setConstraintTolerance(1e-8)
        context = context_for(system, integrator, start, 300, "CPU")
        parts = [potential(context, {group}) for group in range(3)]
        assert all(parts) and sum(parts) == pytest.approx(whole, abs=0.05)
        energies = [(integrator.step(2 * refinement), conserved(integrator))[1] for _ in range(10)]
        errors.append(np.ptp(energies))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.3)


def test_parts_with_equal_counts_share_a_group(solvated):
    system = solvated[0]
    assert split_forces(system, bonded=2, direct=2) == [(0, 1), (1, 2)]
    assert groups_of(system)["NonbondedForce"] == groups_of(system)["HarmonicBondForce"] == 1
    assert split_forces(system, bonded=2) == [(0, 1), (1, 2)]
    assert groups_of(system)["NonbondedForce"] == 0


def test_a_kept_group_stays_as_it_is():
    system, bias = toy(), openmm.CustomBondForce("r")
    system.getForce(0).setForceGroup(7)
    system.addForce(bias)
    assert split_forces(system, bonded=3, keep=[0]) == [(1, 1), (2, 3), (0, 3)]
    assert [force.getForceGroup() for force in system.getForces()] == [1, 2, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bonded": 3, "direct": 2}, "multiple of direct=2"),
        ({"bonded": 2, "direct": 2}, "no reciprocal space"),
        ({"bonded": 0}, "bonded"),
        ({"keep": [32]}, "force group"),
    ],
)
def test_a_bad_split_leaves_the_system_alone(options, message):
    system = toy()
    system.getForce(0).setForceGroup(7)
    with pytest.raises(ValueError, match=message):
        split_forces(system, **options)
    assert [force.getForceGroup() for force in system.getForces()] == [7, 1]
