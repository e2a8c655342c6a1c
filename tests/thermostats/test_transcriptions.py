"""The compiled steps against the papers' schemes, written out in NumPy in the papers' variables."""

import numpy as np
import openmm
import pytest
from support.contexts import K_B, conserved, context_for, masses, plain, positions, velocities
from support.schemes import TOY_POSITIONS, assert_same, toy

import openmm_geomint as g

T, H, Q, G, STEPS = 250, 0.005, 0.3, 12, 8
KT = K_B * T
M = masses(toy())[:, None]


@pytest.fixture(scope="module")
def field():
    context = context_for(toy(), openmm.VerletIntegrator(1), TOY_POSITIONS)

    def potential_and_force(q):
        context.setPositions(q)
        state = context.getState(energy=True, forces=True)
        return plain(state.getPotentialEnergy()), plain(state.getForces(asNumpy=True))

    return potential_and_force


def run(cls, **options):
    """The starting momenta, and the integrator and its Context after the steps."""
    system = toy()
    integrator = cls(system, T, H, **options)
    context = context_for(system, integrator, TOY_POSITIONS, 700)
    p = M * velocities(context)
    integrator.step(STEPS)
    return p, integrator, context


def assert_matches(integrator, context, q, p, **variables):
    assert_same(positions(context), q)
    assert_same(M * velocities(context), p)
    for name, value in variables.items():
        assert abs(value).max() > 1e-3
        assert_same(integrator.get_variable(name), value)


def twice_kinetic(p):
    return np.sum(p**2 / M)


def test_bond_35_to_38(field):
    p, integrator, context = run(g.NosePoincareIntegrator, thermostat_masses=[Q])
    q, s, pi = TOY_POSITIONS, 1, 0
    h0 = twice_kinetic(p) / 2 + field(q)[0]

    def delta_h():
        return twice_kinetic(p / s) / 2 + field(q)[0] + pi**2 / (2 * Q) + G * KT * np.log(s) - h0

    for _ in range(STEPS):
        p = p + H / 2 * s * field(q)[1]
        c = H / 2 * (G * KT * (1 + np.log(s)) - twice_kinetic(p / s) / 2 + field(q)[0] - h0) - pi
        pi = -2 * c / (1 + np.sqrt(1 - c * H / Q))
        old, s = s, s * (2 * Q + H * pi) / (2 * Q - H * pi)
        q = q + H / 2 * (1 / s + 1 / old) * p / M
        pi += H / 2 * (twice_kinetic(p / s) - G * KT - delta_h())
        p = p + H / 2 * s * field(q)[1]
    assert_matches(integrator, context, q, p / s, pi1=pi, log_s1=np.log(s), H0=h0)
    assert_same(conserved(integrator), h0 + delta_h())


def test_bond_12(field):
    p, integrator, context = run(g.ImplicitNoseHooverIntegrator, thermostat_mass=Q)
    q, xi, eta = TOY_POSITIONS, 0, 0
    for _ in range(STEPS):
        p_half = p + H / 2 * (field(q)[1] - xi * p)
        xi_half = xi + H / (2 * Q) * (twice_kinetic(p) - G * KT)
        q, eta = q + H * p_half / M, eta + H * xi_half
        for _ in range(30):
            p = p_half + H / 2 * (field(q)[1] - xi * p)
            xi = xi_half + H / (2 * Q) * (twice_kinetic(p) - G * KT)
    assert_matches(integrator, context, q, p, eta1=eta, p_eta1=Q * xi)


def test_bond_13(field):
    p, integrator, context = run(g.ExplicitNoseHooverIntegrator, thermostat_mass=Q)
    q, xi, eta = TOY_POSITIONS, 0, 0
    for _ in range(STEPS):
        p = (p + H / 2 * field(q)[1]) / (1 + H * xi / 2)
        q = q + H * p / M
        old, xi = xi, xi + H / Q * (twice_kinetic(p) - G * KT)
        eta += H / 2 * (xi + old)
        p = p + H / 2 * (field(q)[1] - xi * p)
    assert_matches(integrator, context, q, p, eta1=eta, p_eta1=Q * xi)


SIGMA = 0.6
# ln f and its derivative for Table 1 of Tapias et al., with Q = sigma^2/kT and c = sigma^-4.
DENSITIES = {
    "gaussian": (lambda z: -(z**2) / 2, lambda z: -z),
    "logistic": (lambda z: z - 2 * np.log1p(np.exp(z)), lambda z: 1 - 2 / (1 + np.exp(-z))),
    "quartic": (lambda z: -(z**4), lambda z: -4 * z**3),
    "1/(1 + z^2)^3": (lambda z: -3 * np.log1p(z**2), lambda z: -6 * z / (1 + z**2)),
}
DENSITIES["5*exp(z - 2)/(1 + exp(z - 2))^2"] = DENSITIES["logistic"]


@pytest.mark.parametrize("coupling", ["global", "dof"])
@pytest.mark.parametrize("density", DENSITIES)
def test_tapias_27_and_its_invariant(field, density, coupling):
    options = {"thermostat_scale": SIGMA, "thermostat_position": "ends", "coupling": coupling}
    p, integrator, context = run(g.DensityDynamicsIntegrator, density=density, **options)
    log_f, slope = DENSITIES[density]
    n, total = (G, np.sum) if coupling == "global" else (1, np.asarray)
    q, zeta, nu = TOY_POSITIONS, 0, 0

    def thermostat():
        nonlocal p, zeta, nu
        zeta = zeta + H / 4 * (total(p**2 / M) - n * KT)
        rate = KT * slope(zeta / SIGMA) / SIGMA
        p, nu = p * np.exp(H / 2 * rate), nu - H / 2 * rate
        zeta = zeta + H / 4 * (total(p**2 / M) - n * KT)

    for _ in range(STEPS):
        thermostat()
        p = p + H / 2 * field(q)[1]
        q = q + H * p / M
        p = p + H / 2 * field(q)[1]
        thermostat()
    assert_matches(integrator, context, q, p, z=zeta / SIGMA, nu=nu)
    baths = KT * np.sum(n * nu - log_f(zeta / SIGMA) + log_f(0))
    assert_same(conserved(integrator), twice_kinetic(p) / 2 + field(q)[0] + baths)


@pytest.mark.parametrize(
    ("name", "expression"),
    [("gaussian", "exp(-(z/7)^2)"), ("logistic", "1/cosh(40*z)^2"), ("quartic", "exp(-(z - 3)^4)")],
)
def test_the_time_means_the_same_whatever_the_width_and_the_centre(name, expression):
    """The named densities have <phi'^2> in closed form, and the others by quadrature."""
    named, spelled = (run(g.DensityDynamicsIntegrator, density=d) for d in (name, expression))
    assert spelled[1].traits.momentum_reversible
    assert_same(velocities(named[2]), velocities(spelled[2]), 1e-7)


@pytest.mark.parametrize("order", [2, 4])
def test_sergi_34(field, order):
    tau = 0.03
    options = {"thermostat_mass": Q, "power_time": tau, "order": order}
    p, integrator, context = run(g.NoseHooverPowerIntegrator, **options)
    q, p_eta, eta, w = TOY_POSITIONS, 0, 0, 1 / (2 - 2 ** (1 / 3))
    for h in STEPS * ([H] if order == 2 else [w * H, (1 - 2 * w) * H, w * H]):
        p_eta += h / 2 * (twice_kinetic(p) - G * KT + tau * np.sum(field(q)[1] * p / M))
        friction, eta = np.exp(-h / 2 * p_eta / Q), eta + h * p_eta / Q
        p = p * friction + h / 2 * field(q)[1]
        q = q + h * (1 + tau * p_eta / Q) * p / M
        p = (p + h / 2 * field(q)[1]) * friction
        p_eta += h / 2 * (twice_kinetic(p) - G * KT + tau * np.sum(field(q)[1] * p / M))
    assert_matches(integrator, context, q, p, eta1=eta, p_eta1=p_eta)
