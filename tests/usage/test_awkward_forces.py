"""Potentials and parameters that would silently give a wrong result."""

import contextlib
import warnings

import numpy as np
import openmm
import pytest
from support.contexts import box, conserved, context_for, plain
from support.marks import needs_python_force
from support.schemes import PAPER, TOY_POSITIONS, Scheme, assert_same, toy, whole_state
from support.systems import periodic_system

import openmm_geomint as g


def learned(rounding):
    def potential(state):
        x = plain(state.getPositions(asNumpy=True))
        return rounding(40 * np.sum(x**2)), -80 * x

    system, force = toy(), openmm.PythonForce(potential)
    system.addForce(force)
    return system


ROUNDINGS = {
    "kJ/mol": lambda energy: float(np.float32(energy - 4e6)),
    "hartree": lambda energy: 2625.5 * float(np.float32(energy / 2625.5 - 900)),
}


def use(how, system):
    options = PAPER if how == "every-step" else {}
    integrator, context = Scheme(g.MTKIntegrator, options).start(system=system)
    g.compute_pressure(context) if how == "compute_pressure" else integrator.step(1)


@needs_python_force
@pytest.mark.parametrize("how", ["strided", "every-step", "compute_pressure"])
def test_an_energy_that_is_rounded_coarsely_is_refused_and_others_are_not(how):
    for rounding in ROUNDINGS.values():
        with pytest.raises(g.SimulationError, match=r"single precision.*virial_force"):
            use(how, learned(rounding))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        use(how, learned(lambda energy: energy - 4e6))
        use(how, learned(lambda energy: float(np.float32(energy))))


@needs_python_force
@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_that_holds_on_a_lattice_where_no_force_acts(precision):
    model = g.models.lennard_jones_fluid(108, density=0.75, cutoff=2.2)
    inner = model.create_context(openmm.VerletIntegrator(1))

    def potential(state):
        inner.setState(state)
        found = inner.getState(energy=True, forces=True)
        energy = plain(found.getPotentialEnergy()) - 1e8
        return float(precision(energy)), plain(found.getForces(asNumpy=True))

    system = periodic_system([40] * 108, box(inner)[0, 0])
    force = system.getForce(system.addForce(openmm.PythonForce(potential)))
    force.setUsesPeriodicBoundaryConditions(True)
    refusal = pytest.raises(g.SimulationError, match="single precision")
    with refusal if precision is np.float32 else contextlib.nullcontext():
        g.compute_pressure(context_for(system, openmm.VerletIntegrator(1), model.positions))


def with_parameter(name):
    system, force = toy(), openmm.CustomBondForce(f"{name}*r^2")
    force.addGlobalParameter(name, 7)
    force.addBond(0, 2)
    system.addForce(force)
    return system


@pytest.mark.parametrize("name", ["dt", "geomint_kT"])
def test_a_parameter_that_the_program_would_overwrite_is_refused(name):
    with pytest.raises(ValueError, match=f"parameter named '{name}'"):
        g.VelocityVerletIntegrator(with_parameter(name), 0.002)


@pytest.mark.parametrize("name", ["m", "v", "f", "f0", "energy", "gaussian", "dof", "axes", "t"])
def test_on_the_host_a_parameter_may_share_any_other_name(name):
    ends = []
    for parameter in (name, "unrelated"):
        integrator, context = Scheme(g.MTKIntegrator).start(system=with_parameter(parameter))
        integrator.step(25)
        ends.append(whole_state(integrator, context))
        assert context.getParameter(parameter) == 7
    assert_same(*ends)


@pytest.mark.extended
@pytest.mark.device
def test_on_a_gpu_a_parameter_that_hides_the_mass_is_refused():
    system = with_parameter("m")
    integrator = g.VelocityVerletIntegrator(system, 0.002)
    context = context_for(system, integrator, TOY_POSITIONS, None, "OpenCL")
    with pytest.raises(g.SimulationError, match="parameter named 'm'"):
        integrator.step(1)
    assert context.getStepCount() == 0


@pytest.mark.parametrize("cls", [g.MTKIntegrator, g.NoseHooverChainIntegrator])
@pytest.mark.parametrize("compound", [False, True])
def test_force_groups_that_are_changed_in_mid_run_change_the_dynamics(cls, compound, backend):
    system, scheme = toy(), Scheme(cls)
    owner = integrator = scheme.build(system, 0.001)
    if compound:
        owner = openmm.CompoundIntegrator()
        owner.addIntegrator(integrator)
    context = context_for(system, owner, TOY_POSITIONS, 300)
    integrator.step(30)
    owner.setIntegrationForceGroups(0b10)
    energy = conserved(integrator)
    integrator.step(70)
    # The pairs that were switched off would do some kJ/mol of work.
    assert conserved(integrator) == pytest.approx(energy, abs=2e-3)
    assert context.getStepCount() == 100
