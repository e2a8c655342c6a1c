"""The default stride is short while the box has somewhere to go, and long once it has settled."""

import numpy as np
import openmm
import pytest
from support.contexts import BAR, K_B, box, conserved, context_for, snapshot, volume
from support.crystals import spring_crystal
from support.schemes import assert_same
from support.statistics import assert_agrees, estimate, sample
from support.systems import periodic_system, small_water

import openmm_geomint as g

T = 323
STEP = 0.02
EVERYTHING = dict.fromkeys(("positions", "velocities", "parameters", "integratorParameters"), True)
KINDS = {
    "mtk": lambda s, **o: g.MTKIntegrator(s, T, 1, STEP, **o),
    "piston": lambda s, **o: g.LangevinPistonIntegrator(s, T, 1, STEP, **o),
    "rescaling": lambda s, **o: g.StochasticRescalingIntegrator(s, T, STEP, 1, **o),
    "around": lambda s, **o: g.with_barostat(
        s, openmm.LangevinMiddleIntegrator(T, 1, STEP), 1, **o
    ),
}
# Its cell is isotropic, and it refuses a gas.
ALL_KINDS = KINDS | {"andersen": lambda s, **o: g.NoseAndersenIntegrator(s, T, 1, STEP, **o)}
CELLS = {"isotropic": 50, "semi-isotropic": 90, "anisotropic": 90, "flexible": 90}


def crystal(kind="mtk", stretch=1, **options):
    system, sites = spring_crystal(stretch=stretch)
    integrator = ALL_KINDS[kind](system, **options)
    integrator.setRandomNumberSeed(1)
    # Displaced about as in equilibrium, so that this is a thermal start.
    start = sites + np.random.default_rng(1).normal(0, 0.025, sites.shape)
    return integrator, context_for(system, integrator, start, T)


def steps_to_settle(integrator, most=3000):
    for steps in range(0, most, 10):
        if integrator.box_settled:
            return steps
        integrator.step(10)
    pytest.fail(f"The box has not settled in {most} steps.")


def settled(kind="mtk", **options):
    integrator, context = crystal(kind, **options)
    steps_to_settle(integrator)
    return integrator, context


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_thermal_start_at_the_right_density_has_a_short_warm_up(kind, cell):
    integrator, _context = crystal(kind, cell=cell)
    assert integrator.barostat_interval == 10
    assert 0 < steps_to_settle(integrator) <= 1000
    assert integrator.barostat_interval == CELLS[cell]


@pytest.mark.parametrize("kind", ALL_KINDS)
def test_a_stretched_box_has_come_to_rest_when_it_is_called_settled(kind, backend):
    integrator, context = crystal(kind, stretch=1.1)
    steps_to_settle(integrator)
    # The volume of 32 atoms scatters by 1.5%, and began 33% too large.
    assert volume(context) == pytest.approx(1.32**3, rel=0.06)


def test_a_small_soft_lattice_collapses_no_faster_than_the_limit():
    model = g.models.lennard_jones_fluid(108, density=0.75, cutoff=2.2)
    integrator = g.MTKIntegrator(model.system, 120, 400, 0.004, cell="anisotropic", fixed_axes="yz")
    context = model.create_context(integrator, "CPU")
    strains = -np.diff(np.log(sample(integrator, lambda: volume(context), 10, 10, 40)))
    # The limit is 0.5%, but half of each move's kick comes after it.
    assert 0.004 < strains.min() <= strains.max() < 0.011


@pytest.mark.parametrize("kind", ALL_KINDS)
def test_the_box_moves_once_in_the_interval_that_is_shown(kind):
    integrator, context = crystal(kind)
    for stride in (10, 50):
        volumes = sample(integrator, lambda: volume(context), 3 * stride + 1, 1, 0)
        assert np.diff(np.flatnonzero(np.diff(volumes))).tolist() == [stride] * 2
        steps_to_settle(integrator)


@pytest.mark.parametrize("kind", ["mtk", "piston", "rescaling", "andersen"])
def test_the_conserved_energy_stays_flat_across_changes_of_stride(kind, backend):
    options = {"cell": "semi-isotropic"} if kind in KINDS else {}
    integrator, _context = crystal(kind, **options)
    # The particles' own error is then well below kT.
    integrator.setStepSize(0.004)
    rows = []
    for pressure in (1, 300):
        integrator.setPressure(pressure)
        for _ in range(110):
            integrator.step(20)
            rows.append((conserved(integrator), integrator.barostat_interval))
    energies, strides = np.transpose(rows)
    changes = np.flatnonzero(np.diff(strides))
    assert len(changes) == 3
    for at in changes:
        assert np.ptp(energies[at - 1 : at + 8]) < 1.5 * K_B * T


@pytest.mark.parametrize(("kind", "name"), [("mtk", "piston_mass"), ("andersen", "volume_mass")])
def test_a_change_of_stride_keeps_the_energy_of_the_piston_and_of_its_chain(kind, name):
    integrator, _context = settled(kind)
    integrator.step(500)
    mass = integrator.get_variable(name)
    integrator.setPressure(1.001)
    energy = conserved(integrator)
    integrator.setStepSize(1e-5)
    integrator.step(10)
    assert integrator.get_variable(name) < mass / 20
    assert conserved(integrator) == pytest.approx(energy, abs=0.01)


@pytest.mark.parametrize("saved_at", [95, 333, 405])
@pytest.mark.parametrize("route", ["checkpoint", "state"])
@pytest.mark.parametrize("kind", ["mtk", "andersen"])
def test_a_restart_from_the_middle_of_a_warm_up_continues_exactly(kind, route, saved_at):
    """From a perfect lattice, so that the velocities are still being redrawn too."""
    system, sites = spring_crystal()
    integrators = [ALL_KINDS[kind](system) for _ in range(2)]
    first, second = (context_for(system, i, sites, T) for i in integrators)
    integrators[0].step(saved_at)
    if route == "checkpoint":
        second.loadCheckpoint(first.createCheckpoint())
    else:
        second.setState(first.getState(**EVERYTHING))
    assert not integrators[1].box_settled
    for integrator in integrators:
        integrator.step(900 - saved_at)
        assert integrator.box_settled
    np.testing.assert_allclose(snapshot(second), snapshot(first), atol=1e-6)


def test_the_length_of_the_calls_does_not_matter():
    ends = []
    for chunk in (1, 7, 490):
        integrator, context = crystal()
        integrator.setStepSize(0.004)
        for _ in range(490 // chunk):
            integrator.step(chunk)
        assert integrator.box_settled
        ends.append(snapshot(context))
    for end in ends[1:]:
        np.testing.assert_allclose(end, ends[0], atol=1e-4)


CHANGES = {
    "pressure": lambda i: i.setPressure(100),
    "temperature": lambda i: i.setTemperature(300),
    "ramp": lambda i: i.ramp(20, pressure=500),
    "strain": lambda i: i.deform(20, zz=0.02),
}


@pytest.mark.parametrize("change", CHANGES)
def test_what_the_script_changes_shortens_the_stride_at_once_and_for_as_long_as_it_lasts(change):
    integrator, _context = settled(cell="anisotropic", fixed_axes="z")
    CHANGES[change](integrator)
    assert (integrator.barostat_interval, integrator.box_settled) == (10, False)
    least = 1400 if change in ("ramp", "strain") else 400
    assert least <= steps_to_settle(integrator) <= least + 600


def test_a_slow_drive_keeps_the_long_stride_but_the_box_is_not_called_settled():
    integrator, _context = settled(cell="anisotropic", fixed_axes="z")
    integrator.deform(10_000, zz=0.02)
    integrator.step(500)
    assert (integrator.barostat_interval, integrator.box_settled) == (90, False)


def test_targets_that_change_all_the_time_cost_one_warm_up():
    integrator, _context = settled()
    strides = []
    for k in range(20):
        integrator.setTemperature(T + 5 * (-1) ** k)
        strides.append(integrator.barostat_interval)
        integrator.step(100)
    assert strides[0] == 10
    assert set(strides[10:]) == {50}


@pytest.mark.parametrize("kind", ALL_KINDS)
def test_a_change_that_the_integrator_is_not_told_of_is_noticed(kind):
    integrator, context = settled(kind)
    springs = context.getSystem().getForce(0)
    for bond in range(springs.getNumBonds()):
        i, j, length, k = springs.getBondParameters(bond)
        springs.setBondParameters(bond, i, j, 1.1 * length, k)
    springs.updateParametersInContext(context)
    assert 10 in sample(integrator, lambda: integrator.barostat_interval, 20, 10, 0)
    steps_to_settle(integrator)
    assert volume(context) == pytest.approx((1.1 * 1.32) ** 3, rel=0.06)


@pytest.mark.parametrize(
    ("given", "stride"),
    [({"barostat_interval": 30}, 30), ({"barostat_time": 30}, 20), ({"barostat_mass": 1e5}, 20)],
    ids=str,
)
def test_what_is_given_is_used_as_given(given, stride):
    integrator, context = crystal(**given)
    integrator.setPressure(100)
    volumes = sample(integrator, lambda: volume(context), 3 * stride + 1, 1, 0)
    assert np.diff(np.flatnonzero(np.diff(volumes))).tolist() == [stride] * 2
    assert integrator.barostat_interval == stride
    with pytest.raises(AttributeError, match="chooses its own stride"):
        _ = integrator.box_settled


@pytest.mark.parametrize(("interval", "strides"), [(1, (10, 50)), (5, (10, 50)), (25, (50, 50))])
def test_a_stride_holds_whole_intervals_of_a_thermostat_that_are_given(interval, strides):
    integrator, _context = crystal(thermostat_interval=interval)
    first = integrator.barostat_interval
    steps_to_settle(integrator, most=6000)
    assert (first, integrator.barostat_interval) == strides


@pytest.mark.parametrize(("saved", "loading"), [(None, 30), (30, None), (None, 7)])
def test_a_fixed_stride_and_a_chosen_one_load_into_each_other(saved, loading):
    first, earlier = crystal(barostat_interval=saved)
    first.step(633)
    second, context = crystal(barostat_interval=loading)
    context.setState(earlier.getState(**EVERYTHING))
    assert conserved(second) == pytest.approx(conserved(first), abs=1e-8)
    assert_same(box(context), box(earlier))
    energies = sample(second, lambda: conserved(second), 10, 20, 0)
    assert np.abs(energies - conserved(first)).max() < 2 * K_B * T


@pytest.mark.parametrize("interval", [None, 90])
def test_a_piston_chain_at_rest_survives_a_long_stride(interval):
    integrator, context = crystal(barostat_interval=interval)
    integrator.setStepSize(0.03)
    integrator.step(1800)
    rng = np.random.default_rng(1)
    for _ in range(15):
        for link in ("p_xi1", "p_xi2", "p_xi3"):
            integrator.set_variable(link, rng.normal(0, 0.3))
        energy = conserved(integrator)
        integrator.step(90)
        assert conserved(integrator) == pytest.approx(energy, abs=5 * K_B * T)
    del context


@pytest.mark.extended
def test_the_free_sides_keep_up_with_a_fast_pull():
    system, sites = spring_crystal(cells=4, lattice=0.405, mass=27, k=13000)
    integrator = g.MTKIntegrator(system, 10, 0, 0.004, cell="anisotropic", fixed_axes="z")
    context = context_for(system, integrator, sites, 20)
    steps_to_settle(integrator)
    integrator.deform(4, zz=0.04)
    integrator.step(1000)
    strain = box(context).diagonal() / (4 * 0.405) - 1
    assert -strain[:2].mean() / strain[2] == pytest.approx(1 / 3, abs=0.03)


@pytest.mark.extended
def test_a_crystal_feels_its_pressure_tensor_though_its_first_box_was_off():
    system, sites = spring_crystal(lattice=0.75, k=600, stretch=1.03)
    load = np.array([[0, 200.0, 0], [200, 0, 0], [0, 0, 0]])
    integrator = g.MTKIntegrator(system, 0.01, load, STEP, cell="flexible")
    context = context_for(system, integrator, sites, 0.01)
    steps_to_settle(integrator, most=6000)
    # The new reference cell has changed the stress, and the box settles once more.
    shear = sample(
        integrator, lambda: g.compute_pressure_tensor(context)._value[0, 1], 30, 90, 2000
    )
    assert shear.mean() == pytest.approx(200, abs=2)


def test_the_settled_box_becomes_the_reference_cell_unless_one_was_given():
    load = np.array([[0, 300.0, 0], [300, 0, 0], [0, 0, 0]])
    for given in (False, True):
        system, sites = spring_crystal(stretch=1.03)
        integrator = g.MTKIntegrator(system, T, load, 0.004, cell="flexible")
        context = context_for(system, integrator, sites, T)
        first = box(context)
        if given:
            integrator.reference_cell = first
        while not integrator.box_settled:
            energy = conserved(integrator)
            integrator.step(10)
        assert conserved(integrator) == pytest.approx(energy, abs=0.5)
        assert_same(integrator.reference_cell._value, first if given else box(context))


def chains(beads, k=1250, masses=(72,), solvent=0, constrained=False):
    """Three chains, and single beads of a solvent."""
    system = periodic_system([*(masses * beads)[:beads] * 3, *[72] * solvent], 10)
    bonds = openmm.HarmonicBondForce()
    for i in range(3 * beads):
        if i % beads:
            bonds.addBond(i - 1, i, 0.47, k)
    system.addForce(bonds)
    if constrained:
        system.addConstraint(0, 1, 0.47)
    return system


@pytest.mark.parametrize(
    ("system", "bodies", "stride"),
    [
        ({"beads": 12}, "atoms", 50),
        ({"beads": 12, "constrained": True}, "clusters", 50),
        ({"beads": 12, "k": 2e5}, "molecules", 50),
        ({"beads": 12, "masses": (12, 1)}, "molecules", 50),
        ({"beads": 200, "k": 2e5}, "atoms", 50),
        ({"beads": 12, "solvent": 300}, "molecules", 90),
        ({"beads": 3}, "molecules", 90),
    ],
    ids=str,
)
def test_the_bodies_and_the_long_stride_suit_the_system(system, bodies, stride):
    program = KINDS["mtk"](chains(**system), cell="semi-isotropic").program
    assert (str(program.bodies), program.period) == (bodies, stride)


@pytest.mark.parametrize(
    ("beads", "timestep", "interval"),
    [(12, 0.002, 25), (3, 0.002, 15), (12, 0.02, 5), (3, 0.02, 5), (12, 0.03, 5), (3, 0.04, 5)],
)
def test_the_thermostat_acts_as_seldom_as_its_time_and_that_stride_allow(beads, timestep, interval):
    integrator = g.MTKIntegrator(chains(beads), T, 1, timestep, cell="semi-isotropic")
    waits = integrator.program.roles.thermostat_interval
    assert (waits.longest if waits else 1) == interval


@pytest.mark.parametrize(
    ("options", "time"),
    [
        ({}, 0.15),
        ({"thermostat_time": 0.1}, 0.1),
        ({"thermostat_interval": 1}, 0.1),
        ({"barostat_interval": 10}, 0.1),
    ],
)
def test_a_long_step_lengthens_only_a_default_time_of_the_thermostat(options, time):
    system = chains(12)
    integrator = g.MTKIntegrator(system, T, 1, 0.03, **options)
    context = context_for(system, integrator, np.outer(range(36), [0.47, 0, 0]))
    at_rest = conserved(integrator)
    integrator.set_variable("p_eta2", 1)
    assert conserved(integrator) - at_rest == pytest.approx(1 / (2 * K_B * T * time**2))
    del context


def test_a_long_step_lets_each_group_wait():
    halves = range(18), range(18, 36)
    groups = [g.NoseHooverChain(T, atoms=halves[0]), g.StochasticRescaling(T, atoms=halves[1])]
    integrator = g.GeometricIntegrator(
        chains(12), 0.03, thermostat=groups, barostat=g.MTKBarostat(1)
    )
    assert integrator.program.roles.thermostat_interval.longest == 5


def test_a_step_in_the_wrong_unit_is_still_refused():
    with pytest.raises(ValueError, match="time step's unit"):
        g.MTKIntegrator(chains(12), T, 1, 2)


def test_clusters_keep_their_constraints():
    system = chains(12, constrained=True)
    integrator = g.MTKIntegrator(system, T, 5, 0.004)
    start = 0.47 * np.argwhere(np.ones((3, 1, 12)))
    context = context_for(system, integrator, start, T)
    integrator.step(106)
    x = context.getState(positions=True).getPositions(asNumpy=True)._value
    assert abs(volume(context) / 1000 - 1) > 0.01
    assert np.linalg.norm(x[1] - x[0]) == pytest.approx(0.47, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_policy_never_acts_on_a_small_gas_in_equilibrium(kind):
    system = periodic_system([10, 20, 30, 40], 2.6)
    system.addForce(openmm.CMMotionRemover())
    integrator = KINDS[kind](system)
    integrator.setPressure(0.7 / BAR)
    context = context_for(system, integrator, np.random.default_rng(1).random((4, 3)), T)
    steps_to_settle(integrator)
    # A warm-up would last 400 steps.
    assert sample(integrator, lambda: integrator.box_settled, 1000, 300, 0).all()
    del context


@pytest.mark.slow
def test_nor_does_it_on_water():
    system, _, start = small_water()
    integrator = g.MTKIntegrator(system, 300, 1, 0.004)
    context = context_for(system, integrator, start, 300, "CPU")
    integrator.step(2000)
    steps_to_settle(integrator)
    assert sample(integrator, lambda: integrator.box_settled, 200, 300, 0).all()
    del context


@pytest.mark.slow
def test_nose_andersen_keeps_its_long_stride_in_a_liquid_and_has_monte_carlos_volumes():
    def run(integrator, observe, samples):
        context = context_for(model.system, integrator, model.positions, 170)
        return sample(integrator, lambda: observe(context), samples, 50, 3000)

    model = g.models.lennard_jones_fluid(64, cutoff=1.8)
    integrator = g.NoseAndersenIntegrator(model.system, 170, 1500, 0.01)
    ours, is_settled = run(integrator, lambda c: (volume(c), integrator.box_settled), 16_000).T
    assert is_settled.all()
    model.system.addForce(openmm.MonteCarloBarostat(1500, 170, 5))
    theirs = run(openmm.LangevinMiddleIntegrator(170, 1, 0.01), volume, 14_000)
    assert_agrees("volume", estimate(ours), estimate(theirs), resolves=0.01 * theirs.mean())
    variances = estimate(ours, np.var), estimate(theirs, np.var)
    assert_agrees("its variance", *variances, resolves=0.3 * theirs.var())


@pytest.mark.slow
@pytest.mark.parametrize("cell", CELLS)
def test_a_million_steps_of_40_fs_have_the_compressibility_of_monte_carlo(cell):
    def squares(system, integrator, steps):
        context = context_for(system, integrator, sites, T)
        volumes = sample(integrator, lambda: volume(context), steps // 90, 90, 3000)
        return estimate(volumes, lambda v: 1e6 * BAR * v.var() / v.mean() / (K_B * T))

    system, sites = spring_crystal()
    integrator = g.MTKIntegrator(system, T, 1, 0.04, cell=cell)
    ours = squares(system, integrator, 1_000_000)
    system, _ = spring_crystal()
    system.addForce(openmm.MonteCarloBarostat(1, T, 5))
    theirs = squares(system, openmm.LangevinMiddleIntegrator(T, 1, 0.04), 100_000)
    # The crystal is nearly harmonic, so its modes exchange energy slowly and the error is 8%.
    assert_agrees("compressibility (1e-6/bar)", ours, theirs, resolves=0.5 * theirs.value)
