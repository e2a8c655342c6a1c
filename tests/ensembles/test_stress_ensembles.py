"""An fcc crystal under a uniaxial load and under a shear, against LAMMPS and linear elasticity."""

import functools
from pathlib import Path

import numpy as np
import pytest
from support.contexts import BAR, K_B, box, context_for
from support.crystals import FCC, crystal
from support.statistics import Estimate, assert_agrees, estimate, sample

from openmm_geomint import MTKIntegrator

pytestmark = pytest.mark.slow
KT, EDGE = 0.3, 6.3457
UNIAXIAL, SHEAR = 0.4, 0.6
LOADS = {
    "uniaxial": UNIAXIAL * np.diag([0, 0, 1]),
    "shear": SHEAR * np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]]),
}
FILES = {("uniaxial", 1): 1, ("uniaxial", -1): 2, ("shear", 1): 3, ("shear", -1): 4}


def lammps(k):
    return np.loadtxt(Path(__file__).parent / "lammps" / f"stress_{k}.txt")[:, 1:]


def strains(cells):
    """From rows of lx, ly, lz, xy."""
    lateral, along, tilt = cells[:, :2].mean(axis=1), cells[:, 2], cells[:, 3]
    return {"lateral": lateral / EDGE - 1, "along z": along / EDGE - 1, "xy": tilt / EDGE}


@functools.cache
def ours(load, sign):
    system, start = crystal(FCC, (4, 4, 4), (EDGE / 4 ** (4 / 3) - 1) * np.eye(3))
    tensor = sign * LOADS[load] / BAR
    integrator = MTKIntegrator(
        system, KT / K_B, tensor, 0.01, cell="flexible", barostat_interval=10
    )
    context = context_for(system, integrator, start, 2 * KT / K_B, "CPU")
    cells = sample(integrator, lambda: box(context)[[0, 1, 2, 1], [0, 1, 2, 0]], 4000, 10, 4000)
    return strains(cells)


@pytest.mark.parametrize(("load", "sign"), FILES)
def test_the_mean_strain_agrees_with_lammps(load, sign):
    for name, theirs in strains(lammps(FILES[load, sign])).items():
        assert_agrees(name, estimate(ours(load, sign)[name]), estimate(theirs), resolves=1e-3)


def test_the_mean_strain_agrees_with_the_elastic_constants():
    """The difference between opposite loads has no term of second order."""
    slopes = (lammps(6) - lammps(5)) / 0.01

    def constants(rows):
        C11, yy, zz, C44 = rows.mean(axis=0)
        return C11, (yy + zz) / 2, C44

    def expected(name):
        def strain(rows):
            C11, C12, C44 = constants(rows)
            scale = UNIAXIAL / ((C11 - C12) * (C11 + 2 * C12))
            return {"lateral": scale * C12, "along z": -scale * (C11 + C12), "xy": -SHEAR / C44}[
                name
            ]

        return estimate(slopes, strain)

    print("C11, C12, C44:", constants(slopes))
    for load, name in (("uniaxial", "along z"), ("uniaxial", "lateral"), ("shear", "xy")):
        more, less = (estimate(ours(load, sign)[name]) for sign in (1, -1))
        found = Estimate((more.value - less.value) / 2, np.hypot(more.error, less.error) / 2)
        assert_agrees(name, found, expected(name), resolves=0.15 * abs(found.value))
