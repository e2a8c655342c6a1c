"""What makes a scheme geometric: it is reversible, of its order, and keeps energy and measure."""

import numpy as np
import pytest
from support.contexts import conserved, velocities
from support.coordinates import Coordinates
from support.schemes import (
    MAIN_VARIANTS,
    RESPA,
    VARIANTS,
    Scheme,
    every_scheme,
    main_schemes_that,
    toy,
    whole_state,
)

from openmm_geomint import (
    DensityDynamics,
    GeometricIntegrator,
    LeapfrogNoseHoover,
    MTKBarostat,
    MTKIntegrator,
    NoseHooverPower,
    NosePoincare,
)
from openmm_geomint.integrators.trials import take_as_settled

pytestmark = pytest.mark.usefixtures("silenced")

SYSTEMS = {"constrained": {"constrained": True}, "no-momentum": {"remove_momentum": True}}
other_systems = pytest.mark.parametrize("kind", SYSTEMS)
deterministic = main_schemes_that(lambda scheme: not scheme.stochastic, VARIANTS)
global_baths = main_schemes_that(
    lambda scheme: not (scheme.local_baths or scheme.stochastic),
    MAIN_VARIANTS | {"fourth-order": {"order": 4}},
)
THERMOSTATS = {
    "density": DensityDynamics(250, density="logistic"),
    "poincare": NosePoincare(250),
    "implicit": LeapfrogNoseHoover(250, implicit=True),
    "explicit": LeapfrogNoseHoover(250),
    "power": NoseHooverPower(250, order=4),
}


def phase_point(integrator, context):
    clock = slice(33, 35)
    return np.delete(whole_state(integrator, context), clock)


def reverse(integrator, context, settings=True):
    """An odd variable that holds no energy is a setting."""
    context.setVelocities(-velocities(context))
    for variable in integrator.program.variables:
        if variable.odd and (settings or variable.energy != "0"):
            integrator.set_variable(variable.name, -integrator.get_variable(variable.name))


def whole_strides(integrator, least):
    return least + -least % getattr(integrator, "barostat_interval", integrator.program.period)


def round_trip_error(integrator, context, settings=True):
    start, steps = phase_point(integrator, context), whole_strides(integrator, 60)
    integrator.step(steps)
    assert abs(phase_point(integrator, context) - start).max() > 0.05
    reverse(integrator, context, settings)
    integrator.step(steps)
    reverse(integrator, context, settings)
    return abs(phase_point(integrator, context) - start).max()


def check_reversible(integrator, context):
    integrator.step(whole_strides(integrator, 20))
    if integrator.program.period > 20:
        # Beside a long stride the automatic mass is above its floor, and would be measured anew.
        integrator.setGlobalVariableByName("geomint__hold", 1)
    assert round_trip_error(integrator, context) < 1e-8
    if not integrator.traits.momentum_reversible:
        assert round_trip_error(integrator, context, settings=False) > 1e-3
    else:
        assert all(v.energy != "0" for v in integrator.program.variables if v.odd)


@pytest.mark.parametrize("cell", ["isotropic", "flexible"])
def test_the_default_barostat_is_reversible_at_its_long_stride_too(cell):
    integrator, context = Scheme(MTKIntegrator, {"cell": cell}).start()
    take_as_settled(integrator)
    check_reversible(integrator, context)
    assert integrator.barostat_interval >= 50


def check_order(scheme, **kind):
    """Both the trajectory and the conserved energy."""
    ends, errors = [], []
    for refinement in (1, 2, 4):
        system = toy(**kind)
        # These keep the central difference's error and the stride's fourth-order term small.
        options = {"strain_step": 1e-5, "barostat_interval": 4}
        if scheme.options.get("thermostat_interval") == 5:
            options["barostat_interval"] = 5
        if scheme.stochastic:
            options |= {"compressibility": 0.01, "thermostat_interval": 1}
        integrator, context = scheme.start(0.002 / refinement, system, **options)
        energies = [conserved(integrator)]
        for _ in range(3):
            integrator.step((20 + -20 % integrator.program.period) * refinement)
            energies.append(conserved(integrator))
        ends.append(phase_point(integrator, context))
        errors.append(np.ptp(energies))
    order = np.log2(np.linalg.norm(ends[0] - ends[1]) / np.linalg.norm(ends[1] - ends[2]))
    expected = scheme.options.get("order", 2)
    assert integrator.traits.order == expected
    if scheme.stochastic and (integrator.program.period % 2 or scheme.takes("compressibility")):
        # A random move is made whole, and so lies off the middle of an odd stride. Without its
        # noise, cell rescaling is Euler's method.
        assert order > 0.9
    else:
        assert order == pytest.approx(expected, abs=0.1)
    assert np.log2(errors[1] / errors[2]) == pytest.approx(expected, abs=0.1)


@deterministic
def test_reversible(scheme):
    check_reversible(*scheme.start())


@other_systems
@global_baths
def test_reversible_with(scheme, kind):
    check_reversible(*scheme.start(system=toy(**SYSTEMS[kind])))


@every_scheme
def test_order(scheme):
    check_order(scheme)


@other_systems
@global_baths
def test_order_with(scheme, kind):
    check_order(scheme, **SYSTEMS[kind])


@pytest.mark.parametrize("name", THERMOSTATS)
def test_a_thermostat_composes_with_respa_constraints_and_the_barostat(name):
    options = {"thermostat": THERMOSTATS[name], "respa": RESPA}
    piston = {"barostat": MTKBarostat(60, interval=4, strain_step=1e-5)}
    scheme = Scheme(GeometricIntegrator, options | piston)
    if name == "poincare":
        with pytest.raises(ValueError, match="H0 would go stale"):
            scheme.start()
        scheme = Scheme(GeometricIntegrator, options)
    check_reversible(*scheme.start(system=toy(constrained=True)))
    check_order(scheme, constrained=True)


def jacobian_defect(scheme, timestep):
    """ln det J plus the change of the log-metric, over one stride or two steps."""
    integrator, context = scheme.start(timestep, barostat_interval=20)
    integrator.step(round(0.2 / timestep))
    coordinates = Coordinates(scheme, integrator, context)
    metric, steps = integrator.log_metric(), max(round(0.02 / timestep), integrator.program.period)
    sign, log_determinant = np.linalg.slogdet(coordinates.jacobian(steps))
    change = integrator.log_metric() - metric
    assert sign == 1
    # Far more than the tolerance below, so that a wrong metric would show.
    assert (abs(change) > 1e-4) == bool(scheme.thermostatted or scheme.cell == "flexible")
    return log_determinant + change, integrator.traits


@deterministic
def test_jacobian_matches_the_metric(scheme):
    defect, traits = jacobian_defect(scheme, 0.01)
    if traits.measure_preserving:
        assert defect == pytest.approx(0, abs=1e-6)
    else:
        assert abs(defect) > 1e-6
        assert np.log2(defect / jacobian_defect(scheme, 0.005)[0]) == pytest.approx(2, abs=0.2)
