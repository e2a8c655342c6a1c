"""Bad starts settle with the default settings."""

import functools
import re
from contextlib import nullcontext

import numpy as np
import openmm
import pytest
from support.contexts import (
    box,
    conserved,
    context_for,
    masses,
    positions,
    snapshot,
    temperature,
    volume,
)
from support.schemes import (
    TOY_POSITIONS,
    Scheme,
    default_schemes_that,
    main_schemes,
    main_schemes_that,
    toy,
)
from support.statistics import sample
from support.systems import periodic_system, water

from openmm_geomint import (
    LangevinPistonIntegrator,
    MTKIntegrator,
    NosePoincareIntegrator,
    SimulationError,
    models,
)
from openmm_geomint.selftest.contestants import CONTESTANTS, PEER

# The box edge as a multiple of the right one, and the starting temperature.
STARTS = {
    "lattice-at-rest": (1, 1e-6),
    "box-too-small": (0.8, 1.4),
    "box-too-large": (1.2, 1.4),
    "too-hot": (1, 5),
}
pytestmark = pytest.mark.filterwarnings("ignore:The particles are at rest")
thermostats = default_schemes_that(lambda scheme: scheme.thermostatted)


def settle(scheme, start, size, limit):
    """Run until the last 4 ps are within `limit` of the Lennard-Jones state, or for 160 ps."""
    edge, first_temperature = STARTS[start]
    model = models.lennard_jones_fluid(
        size,
        density=0.7 / edge**3,
        temperature=first_temperature,
        cutoff=2.5,
        remove_momentum=not scheme.local_baths,
    )
    units = model.units
    target = {"temperature": 1.4 * units.temperature, "pressure": 1.279 * units.pressure}
    integrator = scheme.build(model.system, 0.01, **target)
    context = model.create_context(integrator, "CPU")

    def observe():
        density = size * units.volume._value / volume(context) if scheme.barostatted else 0.699
        return temperature(integrator) / 119.8 / 1.4, density / 0.699

    rows = []
    while len(rows) < 40 or abs(np.mean(rows[-20:], axis=0) - 1).max() > limit:
        assert len(rows) < 800, "it never settles"
        rows.extend(sample(integrator, observe, 1, 20, 0))
    print(f"{start}: {len(rows) * 0.2:.0f} ps")
    if scheme.cls is NosePoincareIntegrator and scheme.options.get("chain_length", 1) > 1:
        # The confined links keep the start's heat, and the manual says to put them at rest.
        integrator.start_from(context.getState(getPositions=True, getVelocities=True))
    # That window was picked for passing, so judge on the next. Over 8 ps the means of 256 atoms
    # scatter by 0.6%, from a relative width of 5% and about 70 independent samples. The stochastic
    # baths relax in picoseconds, and their means scatter by 2%, so they need ten times as long.
    samples = 400 if scheme.stochastic and size == 256 else 40
    fresh = sample(integrator, observe, samples, 20, 0).mean(axis=0)
    assert fresh == pytest.approx(1, abs=limit + 2 * 0.006 * (256 / size) ** 0.5)
    energy = conserved(integrator)
    integrator.step(100)
    assert abs(conserved(integrator) - energy) < 5e-3 * size


@pytest.mark.extended
@pytest.mark.parametrize("start", STARTS)
@thermostats
def test_256_atoms(scheme, start):
    settle(scheme, start, 256, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("start", STARTS)
@main_schemes_that(lambda scheme: scheme.thermostatted and scheme.options)
def test_other_settings(scheme, start):
    # Some variants save time with one stage, which is too coarse for this long step.
    options = scheme.options | ({"chain_stages": 3} if scheme.takes("chain_stages") else {})
    if scheme.cls is LangevinPistonIntegrator:
        # Noise inside RESPA makes the energy's error first order, from any start: see test_noise.
        options.pop("respa", None)
    # A small liquid flattens a free cell in a stochastic bath's long window, so use more atoms.
    free = options.get("cell", "isotropic") != "isotropic"
    settle(Scheme(scheme.cls, options), start, 2916 if free and scheme.stochastic else 256, 0.02)


@main_schemes
def test_a_start_from_exact_rest_runs(scheme):
    system = toy(remove_momentum=not scheme.local_baths)
    integrator = scheme.build(system, 0.001)
    context = context_for(system, integrator, TOY_POSITIONS)
    energy = conserved(integrator)
    shaken = scheme.cls is LangevinPistonIntegrator
    advice = pytest.warns(UserWarning, match=r"at rest.*setVelocitiesToTemperature\(250")
    stays_cold = scheme.thermostatted and not (shaken or integrator.program.roles.thermalises)
    with advice if stays_cold else nullcontext():
        integrator.step(200)
    assert temperature(integrator) > 1 and context.getStepCount() == 200
    # Rescaling a flexible cell of two molecules has a random error of 0.02 kJ/mol rms here.
    noisy = scheme.stochastic and scheme.cell == "flexible" and not shaken
    assert conserved(integrator) == pytest.approx(energy, abs=4 * 0.02 if noisy else 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("start", STARTS)
@thermostats
def test_20000_atoms(scheme, start):
    settle(scheme, start, 20_000, 0.01)


@pytest.mark.extended
@pytest.mark.parametrize("swelling", [0.8, 1, 1.2])
def test_minimised_water_at_rest_in_a_box_of_the_wrong_volume(swelling):
    system, _, start = water(1.7, 0.6)
    integrator = MTKIntegrator(system, 300, 1, 0.004)
    context = context_for(system, integrator, start, platform="CPU")
    grams = masses(system).sum() / 602.214076
    scale = (swelling * grams / 0.98 / volume(context)) ** (1 / 3)
    context.setPeriodicBoxVectors(*box(context) * scale)
    context.setPositions(start + np.repeat(start[::3], 3, axis=0) * (scale - 1))
    rows = sample(integrator, lambda: (temperature(integrator), volume(context)), 100, 50, 4000)
    mean_temperature, mean_volume = rows.mean(axis=0)
    assert mean_temperature == pytest.approx(300, abs=10)
    # MonteCarloBarostat gives 0.998(3) with a scatter of 0.025, and these 20 ps hold ten samples.
    assert grams / mean_volume == pytest.approx(0.998, abs=4 * 0.025 / 10**0.5)


def stiff_crystal():
    """A simple cubic network of periodic bonds, about as stiff as diamond."""
    cells, spacing = 4, 0.18
    system = periodic_system([12] * cells**3, cells * spacing)
    index = np.arange(cells**3).reshape((cells,) * 3)
    for shift in [(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (1, 0, 1), (0, 1, 1)]:
        for i, j in zip(index.ravel(), np.roll(index, shift, (0, 1, 2)).ravel(), strict=True):
            system.getForce(0).addBond(int(i), int(j), spacing * np.linalg.norm(shift), 5e4)
    system.addForce(openmm.CMMotionRemover())
    return system, np.argwhere(index >= 0) * spacing


def test_a_bonded_network_is_strained_and_gets_a_heavy_piston():
    system, start = stiff_crystal()
    integrator = MTKIntegrator(system, 5, 1e5, 0.001)
    context = context_for(system, integrator, start, 1)
    integrator.step(6000)
    edges = [(integrator.step(20), box(context)[0, 0])[1] for _ in range(100)]
    # Near 0 K, U = N k (3 + 6) (a - a0)^2/2, and -dU/da = 3 N P a^2.
    spacing = max(np.roots([3 * 1e5 * 0.0602214076, 9 * 5e4, -9 * 5e4 * 0.18]))
    assert np.mean(edges) / 4 - 0.18 == pytest.approx(spacing - 0.18, rel=0.05)
    # The piston is to turn by about 0.6 radians in a stride of 0.05 ps.
    stiffness = 64 * 9 * 5e4 * 0.18**2
    assert integrator.get_variable("piston_mass") == pytest.approx(stiffness / 12**2, rel=0.1)


@pytest.mark.parametrize("material", ["water", "crystal"])
def test_a_piston_that_is_too_light_is_reported_with_a_setting_that_works(material):
    system, start = water()[::2] if material == "water" else stiff_crystal()
    integrator = MTKIntegrator(system, 300, 1, 0.002, barostat_time=0.2)
    context = context_for(system, integrator, start, 300, "CPU")
    before = box(context)
    with pytest.raises(SimulationError, match="too light") as error:
        integrator.step(100)
    assert (box(context) == before).all() and np.isfinite(snapshot(context)).all()
    advice = float(re.search(r"barostat_time=(\S+) ps", str(error.value))[1])
    integrator = MTKIntegrator(system, 300, 1, 0.002, barostat_time=advice)
    context = context_for(system, integrator, positions(context), 300, "CPU")
    integrator.step(600)
    assert box(context) == pytest.approx(before, rel=0.05)


@functools.cache
def equilibrated_water():
    """The positions, the box and the mean volume under OpenMM's own barostat."""
    system, _, start = water(2.0, 0.7)
    system.addForce(barostat := openmm.MonteCarloBarostat(1, 300, 5))
    integrator = openmm.LangevinMiddleIntegrator(300, 5, 0.004)
    for part in (barostat, integrator):
        part.setRandomNumberSeed(1)
    context = context_for(system, integrator, start, 300, "CPU")
    mean = sample(integrator, lambda: volume(context), 200, 50, 2500).mean()
    return positions(context), box(context), mean


@pytest.mark.slow
@pytest.mark.parametrize(("stretch", "kelvin"), [(1.1, 300), (1, 150)], ids=["large", "cold"])
@pytest.mark.parametrize(
    "name", [name for name in CONTESTANTS if PEER not in name and "shift" not in name]
)
def test_water_settles_within_20_ps_at_4_fs(name, stretch, kelvin):
    (x, vectors, mean), system = equilibrated_water(), water(2.0, 0.7)[0]
    integrator = CONTESTANTS[name](system, 300, 1, 0.004)
    integrator.setRandomNumberSeed(1)
    context = context_for(system, integrator, x, kelvin, "CPU")
    context.setPeriodicBoxVectors(*vectors * stretch)
    context.setPositions(x + np.repeat(x[::3], 3, axis=0) * (stretch - 1))
    found = sample(integrator, lambda: volume(context), 20, 50, 4500).mean() / mean
    print(f"volume from 18 to 22 ps, over its mean: {found:.3f}")
    # One volume scatters by 1.7%, and these 4 ps hold about two.
    assert found == pytest.approx(1, abs=4 * 0.012)
