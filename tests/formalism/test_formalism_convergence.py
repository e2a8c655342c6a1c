"""The built-in integrators converge, at their order, to the equations of the paper's matrices."""

import pytest
from support.contexts import BAR, K_B
from support.matrices import KT, Reference, assert_converges, first_state, ring

import openmm_geomint as geomint
from openmm_geomint import formalism

T = KT / K_B
POSITIONS = pytest.mark.parametrize("position", ["middle", "ends"])


def check(equations, constants, integrator, order=2, **ring_options):
    """`integrator` takes the System and the time step."""
    system, state = ring(**ring_options), first_state(equations)
    reference = Reference(equations, constants, **ring_options)
    expected = reference.solve(state, 0.6)
    if ring_options.get("bias"):
        # The integrator's eta1 is the paper's, less the bias over dof kT.
        shifted = reference.function([equations.log_metric])
        state, expected = (s | {"eta1": shifted(s)[0] / 9} for s in (state, expected))
    assert integrator(system, 0.01).traits.order == order
    assert_converges(lambda timestep: integrator(system, timestep), system, state, expected, order)


@POSITIONS
@pytest.mark.parametrize("masses", [[3.0], [3.0, 0.7], [3.0, 0.7, 0.4]], ids=len)
def test_the_chain_follows_13(masses, position):
    def integrator(system, timestep):
        options = {"thermostat_masses": masses, "thermostat_position": position}
        return geomint.NoseHooverChainIntegrator(system, T, timestep, **options)

    constants = {f"Q{k + 1}": mass for k, mass in enumerate(masses)}
    check(formalism.nose_hoover_chain(len(masses)), constants, integrator)


@pytest.mark.parametrize("name", ["ImplicitNoseHooverIntegrator", "ExplicitNoseHooverIntegrator"])
def test_the_leapfrog_schemes_follow_its_first_link(name):
    def integrator(system, timestep):
        return getattr(geomint, name)(system, T, timestep, thermostat_mass=3)

    check(formalism.nose_hoover_chain(1), {"Q1": 3}, integrator)


@POSITIONS
def test_nose_andersen_follows_21(position):
    def integrator(system, timestep):
        masses = {"thermostat_mass": 3, "barostat_mass": 0.02}
        options = {"barostat_interval": 1, "strain_step": 1e-5, "thermostat_position": position}
        return geomint.NoseAndersenIntegrator(system, T, 0.4 / BAR, timestep, **masses, **options)

    constants = {"Q1": 3, "volume_mass": 0.02, "pressure": 0.4}
    check(formalism.nose_andersen(), constants, integrator, periodic=True)


@pytest.mark.parametrize("order", [2, 4])
def test_the_power_thermostat_follows_23(order):
    def integrator(system, timestep):
        options = {"thermostat_mass": 3, "power_time": 0.2, "order": order}
        return geomint.NoseHooverPowerIntegrator(system, T, timestep, **options)

    check(formalism.nose_hoover_power(), {"Q1": 3, "power_time": 0.2}, integrator, order)


@POSITIONS
def test_the_biased_thermostat_follows_40(position):
    def integrator(system, timestep):
        options = {"thermostat_masses": [3], "thermostat_position": position}
        return geomint.BiasedNoseHooverIntegrator(system, T, timestep, bias_group=31, **options)

    check(formalism.biased_nose_hoover(31), {"Q1": 3}, integrator, bias=True)


@POSITIONS
@pytest.mark.parametrize(
    ("density", "phi"),
    [("gaussian", "z^2/2"), ("logistic", "2*log(cosh(z/2))"), ("quartic", "z^4")],
)
def test_density_dynamics_follows_its_matrix(density, phi, position):
    def integrator(system, timestep):
        options = {"density": density, "thermostat_scale": 4, "thermostat_position": position}
        return geomint.DensityDynamicsIntegrator(system, T, timestep, **options)

    check(formalism.density_dynamics(phi), {"sigma": 4}, integrator)
