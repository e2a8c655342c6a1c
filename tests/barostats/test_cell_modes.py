"""What is particular to each kind of cell. The contract tests cover what they share."""

import numpy as np
import openmm
import pytest
from openmm import app, unit
from support.contexts import BAR, K_B, box, conserved, context_for, positions, potential
from support.crystals import FCC, crystal, nearest_basis
from support.marks import needs_python_force
from support.schemes import RESPA, TOY_POSITIONS, assert_same, toy, whole_state
from support.systems import small_water

from openmm_geomint import MTKIntegrator, SimulationError, models, restore_integrator
from openmm_geomint.box.lattice import matrix, plus_product, reduced, triangle
from openmm_geomint.box.stencil import VirialStencil

MODES = {
    "isotropic": ({}, 1, "xyz"),
    "semi-isotropic": ({"cell": "semi-isotropic"}, 2, "xyz"),
    "constant-area": ({"cell": "semi-isotropic", "fixed_axes": "xy"}, 1, "z"),
    "constant-height": ({"cell": "semi-isotropic", "fixed_axes": "z"}, 1, "xy"),
    "anisotropic": ({"cell": "anisotropic"}, 3, "xyz"),
    "two-axes": ({"cell": "anisotropic", "fixed_axes": "Y"}, 2, "xz"),
    "flexible": ({"cell": "flexible"}, 6, "xyz"),
}


def start(system=None, pressure=60, **options):
    system = system or toy()
    integrator = MTKIntegrator(system, 250, pressure, 0.002, **options)
    return integrator, context_for(system, integrator, TOY_POSITIONS, 400)


@pytest.mark.parametrize("mode", MODES)
def test_free_axes_move_and_the_others_stay_bit_identical(mode):
    options, _, free = MODES[mode]
    system = toy()
    system.setDefaultPeriodicBoxVectors([1.5, 0, 0], [0.75, 1.4, 0], [-0.2, 0.3, 1.6])
    integrator, context = start(system, **options)
    before = box(context)
    integrator.step(100)
    after = box(context)
    assert [(after[:, i] != before[:, i]).any() for i in range(3)] == [a in free for a in "xyz"]
    stretch = after.diagonal() / before.diagonal()
    together = options.get("cell") not in ("anisotropic", "flexible")
    assert np.isclose(stretch[0], stretch[1], rtol=1e-13) == together
    assert np.allclose(after, before * stretch, rtol=1e-13) == (mode != "flexible")


@needs_python_force
@pytest.mark.parametrize("mode", MODES)
def test_each_component_costs_two_evaluations_in_a_stride(mode):
    options, components, _ = MODES[mode]
    system = toy()
    system.addForce(openmm.PythonForce(count_call))
    # The box must not shrink to a new low, where its stiffness is measured again.
    integrator, _ = start(system, pressure=0, barostat_interval=20, **options)
    integrator.step(20 * 9)
    CALLS.clear()
    integrator.step(20 * 5)
    # They stand in for one step's own evaluation.
    assert len(CALLS) == 5 * (20 + 2 * components - 1)
    assert integrator.program.costs.force_evaluations == pytest.approx(len(CALLS) / 100)


CALLS = []


def count_call(state):
    CALLS.append(None)
    return 0.0, np.zeros((4, 3))


def test_three_pressures_and_a_surface_tension_are_set_ramped_and_restored():
    cases = [
        ({"cell": "anisotropic", "pressure": (30, 60, 110) * unit.bar}, "pressure", (90, 0, 40)),
        ({"cell": "semi-isotropic", "surface_tension": 300}, "surface_tension", -50),
    ]
    for options, name, end in cases:
        integrator, context = start(barostat_interval=2, **options)
        words = name.title().replace("_", "")
        get, set_to = (getattr(integrator, verb + words) for verb in ("get", "set"))
        first, energy = np.array(get()._value), conserved(integrator)
        assert_same(first, (30, 60, 110) if name == "pressure" else 300, 0)
        integrator.ramp(0.2, **{name: end})
        integrator.step(30)
        assert_same(get()._value, first + 0.3 * (end - first))
        copy = restore_integrator(openmm.XmlSerializer.serialize(integrator), context.getSystem())
        copy_context = context_for(context.getSystem(), copy, TOY_POSITIONS)
        copy_context.setState(context.getState(positions=True, velocities=True))
        for run in (integrator, copy):
            run.step(80)
        assert_same(whole_state(copy, copy_context), whole_state(integrator, context))
        assert_same(get()._value, end, 0)
        set_to(20)
        assert_same(get()._value, 20, 0)
        integrator.step(20)
        # The changes put in tens of kJ/mol.
        assert conserved(integrator) == pytest.approx(energy, abs=0.02)


def test_a_surface_tension_may_be_given_per_mole_or_not():
    for tension in (
        30 * unit.dyne / unit.centimeter,
        300 * BAR * unit.kilojoule_per_mole / unit.nanometer**2,
    ):
        integrator, _ = start(cell="semi-isotropic", surface_tension=tension)
        assert integrator.getSurfaceTension()._value == pytest.approx(300)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cell": "triclinic"}, "cell must be one of"),
        ({"fixed_axes": "z"}, "Use cell='anisotropic'"),
        ({"cell": "flexible", "fixed_axes": ["zx"]}, "a list of components"),
        ({"cell": "semi-isotropic", "fixed_axes": "x"}, "x and y together"),
        ({"cell": "anisotropic", "fixed_axes": [2]}, "letters from 'xyz'"),
        ({"cell": "anisotropic", "pressure": (1, 2)}, "three for x, y and z"),
        ({"cell": "flexible", "pressure": (1, 2, 3)}, "takes one pressure"),
        ({"cell": "anisotropic", "surface_tension": 0}, "needs cell='semi-isotropic'"),
        ({"cell": "semi-isotropic", "surface_tension": 1 * unit.bar}, "units of"),
        ({"cell": "semi-isotropic", "dimensions": 2}, "three dimensions"),
        ({"cell": "flexible", "pressure_split": "A", "respa": RESPA}, "an isotropic cell"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        start(**options)


def test_targets_that_the_cell_lacks_are_refused():
    integrator, _ = start(cell="anisotropic")
    assert not hasattr(integrator, "setSurfaceTension")
    with pytest.raises(ValueError, match="three pressures"):
        integrator.setPressure((1, 2, 3))
    with pytest.raises(ValueError, match="semi-isotropic"):
        integrator.ramp(1, surface_tension=5)


def crossing(system, first, temperature, timestep, strides, platform="Reference", **options):
    """The Context, the strides in which the basis changed, and the conserved energy after each."""
    integrator = MTKIntegrator(
        system, temperature, 5, timestep, cell="flexible", barostat_interval=4, barostat_mass=300
    )
    context = context_for(system, integrator, first, None, platform, **options)
    integrator.set_variable("p_eps_xy", 5)
    boxes, energies = [box(context)], [conserved(integrator)]
    for _ in range(strides):
        integrator.step(4)
        boxes.append(box(context))
        energies.append(conserved(integrator))
    flips = np.flatnonzero(abs(np.diff(np.array(boxes)[:, 1, 0])) > boxes[0][0, 0] / 2)
    return context, flips, np.array(energies)


@pytest.mark.extended
def test_a_cell_that_shears_past_the_limit_is_reduced_without_a_jump_on_opencl_too():
    """The crystal's rest shape is beyond the limit, and its atoms are several boxes away."""
    system, first = crystal(FCC, (3, 3, 3), np.array([[0, 0, 0], [-0.18, 0, 0], [0, 0, 0]]), 1.5)
    a, b, c = np.array([v._value for v in system.getDefaultPeriodicBoxVectors()])
    vectors, rng = [a, b + 2 * a / 3, c], np.random.default_rng(1)
    system.setDefaultPeriodicBoxVectors(*vectors)
    first += rng.normal(0, 0.02, first.shape) + rng.integers(-3, 4, first.shape) @ vectors
    context, flips, energies = crossing(system, first, 0.1 / K_B, 0.002, 90)
    _, finer_flips, finer = crossing(system, first, 0.1 / K_B, 0.001, 2 * flips[0] + 10)
    errors = np.ptp(energies[: flips[0] + 6]), np.ptp(finer[::2])
    print(f"range of the conserved energy across the change, at two steps: {errors}")
    # A jump would not shrink with the step.
    assert len(finer_flips) and np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)
    other = crossing(system, first, 0.1 / K_B, 0.002, 90, "OpenCL", Precision="double")
    assert_same(other[1], flips, 0)
    assert_same(other[2], energies, 1e-3)
    assert_same(positions(other[0]), positions(context), 1e-4)


def test_reduction_keeps_the_lattice_whichever_tilts_are_too_large():
    rng = np.random.default_rng(1)
    for _ in range(50):
        before = np.diag(rng.uniform(1, 2, 3)) + np.tril(rng.uniform(-3, 3, (3, 3)), -1)
        after = matrix(reduced(triangle(before))[0])
        openmm.System().setDefaultPeriodicBoxVectors(*after)  # refuses any other form
        change = after @ np.linalg.inv(before)
        assert_same(change, np.eye(3) + np.tril(change.round(), -1), 1e-12)


@pytest.mark.parametrize("tilt", [(1, 0), (2, 0), (2, 1)])
def test_the_probes_of_a_shear_share_one_basis_at_the_limit_of_any_tilt(tilt):
    """PME's grid changes with the basis, and a difference across that would be all error."""
    vectors, shear = 2 * np.eye(3), np.zeros((3, 3))
    vectors[tilt], shear[tilt] = 0.9999, 1
    cell = triangle(vectors)
    probes = VirialStencil(None, (shear,), 5e-4).probes(cell)
    shifts = [reduced(plus_product(cell, cell, probe.change))[1] for probe in probes]
    assert shifts == shifts[:1] * len(probes)
    strains = [matrix(probe.change)[tilt] for probe in probes]
    assert np.dot(strains, [probe.slope for probe in probes]) == pytest.approx(1)


@pytest.mark.extended
def test_a_rectangular_box_can_tilt_on_opencl():
    system = toy()
    integrator = MTKIntegrator(system, 250, 60, 0.002, cell="flexible", barostat_interval=2)
    system.setDefaultPeriodicBoxVectors(*np.eye(3) * 1.5)
    context = context_for(system, integrator, TOY_POSITIONS, 400, "OpenCL")
    integrator.step(20)
    assert abs(box(context)[np.tril_indices(3, -1)]).min() > 1e-5


def test_with_pme_a_change_of_basis_moves_the_energy_within_ewalds_tolerance_only():
    system, _, first = small_water(method=app.PME)
    system.setDefaultPeriodicBoxVectors([1.3, 0, 0], [0.65, 1.3, 0], [0, 0, 1.3])
    context = context_for(system, openmm.VerletIntegrator(1), first)
    openmm.LocalEnergyMinimizer.minimize(context, 100, 40)
    first, vectors, energy = positions(context), box(context), potential(context)
    context.setPeriodicBoxVectors(*vectors - [[0, 0, 0], vectors[0], [0, 0, 0]])
    grid_error = abs(potential(context) - energy)
    context, _, energies = crossing(system, first, 300, 0.0005, 4)
    print(f"grid error {grid_error:.2g} of {energy:.0f} kJ/mol")
    assert_same(nearest_basis(box(context), vectors), vectors, 0.01)
    assert np.ptp(energies) < 5e-4 * abs(energy)


@pytest.mark.parametrize("cell", ["anisotropic", "flexible"])
def test_a_liquid_whose_cell_collapses_gets_an_explanation(cell):
    model = models.lennard_jones_fluid(32, cutoff=1.4)
    integrator = MTKIntegrator(model.system, 200, 1500, 0.01, cell=cell)
    context = model.create_context(integrator)
    with pytest.raises(SimulationError, match=r"a liquid does not resist.*cell='isotropic'"):
        integrator.step(50_000)
    assert np.isfinite(conserved(integrator)) and box(context).diagonal().min() >= 2.8 * 0.3405
