"""The two fluids of Tuckerman et al. (2006), in reduced units."""

import numpy as np
import pytest
from support.contexts import box, plain, positions, potential, volume
from support.statistics import Estimate, assert_agrees, estimate, sample

from openmm_geomint import MTKIntegrator, models

pytestmark = pytest.mark.slow
PAPER = {"barostat_interval": 1, "thermostat_position": "ends"}


@pytest.mark.parametrize(
    ("lattice_sum", "options", "samples"),
    [(False, {}, 10_000), (True, {**PAPER, "coupling": "particle", "chain_stages": 1}, 1500)],
    ids=["default", "paper"],
)
def test_lennard_jones_state(lattice_sum, options, samples):
    model = models.lennard_jones_fluid(lattice_sum=lattice_sum, remove_momentum=not lattice_sum)
    units, size = model.units, 256
    integrator = MTKIntegrator(
        model.system, 1.4 * units.temperature, 1.279 * units.pressure, 0.005 * units.time, **options
    )
    context = model.create_context(integrator, "CPU")
    rows = sample(integrator, lambda: (volume(context), potential(context)), samples, 20, 2000)
    volumes = rows[:, 0] / units.volume._value
    energies = rows[:, 1] / units.energy._value / size
    compressibility = estimate(volumes, lambda v: np.var(v) / (np.mean(v) * 1.4))
    # The equation of state of Thol et al. (2016), as for an infinite fluid.
    assert_agrees("density", estimate(size / volumes), 0.6990, resolves=0.007)
    assert_agrees("U/N", estimate(energies), -4.633, resolves=0.05)
    assert_agrees("compressibility", compressibility, 0.135, resolves=0.05)


def pair_virial(context, sigma):
    """The sum of r.F over the pairs, from the paper's force and switch."""
    x, edge = positions(context) / sigma, box(context)[0, 0] / sigma
    i, j = np.triu_indices(len(x), 1)
    separations = (x[i] - x[j])[i // 2 != j // 2]
    r = np.linalg.norm(separations - edge * np.round(separations / edge), axis=1)
    switch = np.clip((r - 3.7) / 0.3, 0, 1)
    return np.sum((48 / r**12 - 24 / r**6) * (1 + switch**2 * (2 * switch - 3)))


def equipartition_excess(context, sigma, epsilon):
    """The bond energy per atom, less what <x dH/dx> = kT makes its mean, for the stretch x."""
    x = positions(context) / sigma
    f = plain(context.getState(forces=True, groups={0}).getForces(True)) * sigma / epsilon
    r = np.linalg.norm(x[::2] - x[1::2], axis=1)
    pull = np.sum((f[::2] - f[1::2]) * (x[::2] - x[1::2]), axis=1) / (2 * r)
    stretch = r - 0.394
    return np.mean(846.5 * stretch**2 - 5 * (1 + 2 * stretch / r) - stretch * pull) / 4


@pytest.mark.parametrize("options", [{}, PAPER], ids=["default", "paper"])
def test_diatomic_state(options):
    model = models.flexible_diatomics()
    units, size = model.units, 512
    integrator = MTKIntegrator(
        model.system,
        5 * units.temperature,
        1.5 * units.pressure,
        0.004 * units.time,
        respa=[(0, 1), (1, 4)],
        **options,
    )
    context = model.create_context(integrator, "CPU")
    sigma, epsilon = units.length._value, units.energy._value

    def observe():
        v = volume(context) / sigma**3
        energies = [potential(context, {group}) / epsilon / size for group in (0, 1)]
        excess = equipartition_excess(context, sigma, epsilon)
        return size / v, pair_virial(context, sigma) / (3 * v), *energies, excess

    columns = sample(integrator, observe, 2000, 40, 3000).T
    # LAMMPS, fix npt, 256 molecules, 240 time units.
    expected = {
        "density": (Estimate(0.570, 0.001), 0.015),
        "pair pressure": (Estimate(-0.292, 0.004), 0.08),
        "pair energy": (Estimate(-3.010, 0.008), 0.08),
        "bond energy": (Estimate(1.235, 0.003), 0.08),
        "bond energy above equipartition": (0, 0.02),
    }
    for column, (name, (value, resolves)) in zip(columns, expected.items(), strict=True):
        assert_agrees(name, estimate(column), value, resolves)
