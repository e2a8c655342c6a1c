"""With shift_cutoffs, the pressure is the forces' virial, and nothing else changes."""

import copy
import math

import numpy as np
import openmm
import pytest
from openmm import app
from scipy.special import erfc
from support.contexts import BAR, box, conserved, context_for, masses, plain, potential, snapshot
from support.devices import DOUBLE, clone
from support.marks import needs_python_force
from support.pairs import (
    CUTOFF,
    EDGE,
    RUNS,
    SIZE,
    START,
    TYPES,
    custom,
    forces_virial,
    many_body,
    native,
    periodic,
    run,
    separations,
    tabulated,
)
from support.schemes import assert_same
from support.systems import water

import openmm_geomint as g


@pytest.mark.parametrize(
    ("make", "options"),
    [(native, {}), (native, {"tail": True}), (native, {"offset": True})]
    + [(tabulated, options) for options in ({}, {"tail": True}, {"groups": True})],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
def test_the_tensor_is_the_forces_virial_and_the_usual_tail(make, options):
    system, sigma, epsilon = make(**options)
    expected = forces_virial(sigma, epsilon)
    if options.get("tail"):
        s = (sigma / CUTOFF) ** 6
        each = 16 * math.pi / 3 * CUTOFF**3 * epsilon * (2 / 3 * s * s - s)
        # OpenMM averages over the pairs and the atoms themselves.
        expected += np.eye(3) * SIZE**2 * np.mean(each[np.triu_indices(SIZE)]) / EDGE**3
    shifted = copy.deepcopy(system)
    g.shift_cutoffs(shifted)
    misses, forces = [], []
    for each in (clone(shifted), system):
        context = context_for(each, openmm.VerletIntegrator(1), START)
        if "growth" in context.getParameters():
            context.setParameter("growth", 2)
        found = g.compute_pressure_tensor(context)._value * BAR * EDGE**3
        misses.append(abs(found - expected).max())
        forces.append(plain(context.getState(forces=True).getForces(asNumpy=True)))
    assert_same(*forces, 0)
    # The central difference is off by the square of its step.
    assert max(misses) < 1e-4 * abs(expected).max() + 0.02


@pytest.mark.extended
def test_so_it_is_for_rigid_water_with_pme():
    """The reference is the Ewald sum's virial, written out in NumPy, for the molecules' centres."""
    system, _, x = water(1.5, 0.6, method=app.PME)
    pairs = next(f for f in system.getForces() if isinstance(f, openmm.NonbondedForce))
    alpha, k_e = 4.4, 138.93545764
    pairs.setPMEParameters(alpha, 96, 96, 96)
    pairs.setUseDispersionCorrection(False)
    q, sigma, epsilon = np.array(
        [list(map(plain, pairs.getParticleParameters(i))) for i in range(len(x))]
    ).T
    d, r = separations(x, 1.5)
    same = np.arange(len(x)) // 3 == np.arange(len(x))[:, None] // 3
    gauss, s = 2 * alpha * r / math.sqrt(math.pi) * np.exp(-((alpha * r) ** 2)), (sigma[0] / r) ** 6
    push = k_e * np.outer(q, q) * (erfc(alpha * r) + gauss - same) / r**3
    push += 24 * np.sqrt(np.outer(epsilon, epsilon)) * (2 * s * s - s) / r**2
    virial = np.einsum("ij,ija,ijb->ab", (r < 0.6) * push / 2, d, d)
    k = 2 * math.pi / 1.5 * (np.argwhere(np.ones((21,) * 3)) - 10)
    k = k[k.any(axis=1)]
    k2 = np.sum(k * k, axis=1)
    modes = (
        2
        * math.pi
        * k_e
        / 1.5**3
        * np.exp(-k2 / 4 / alpha**2)
        / k2
        * abs(np.exp(1j * k @ x.T) @ q) ** 2
    )
    virial += modes.sum() * np.eye(3) - (k.T * modes * (2 / k2 + 0.5 / alpha**2)) @ k
    m, found = masses(system).reshape(-1, 3, 1), []
    molecules = x.reshape(-1, 3, 3)
    arms = (molecules - (m * molecules).sum(1, keepdims=True) / m.sum(1, keepdims=True)).reshape(
        -1, 3
    )
    for _ in range(2):
        context = context_for(system, openmm.VerletIntegrator(1), x)
        found.append(g.compute_pressure_tensor(context)._value)
        expected = virial - arms.T @ plain(context.getState(forces=True).getForces(asNumpy=True))
        g.shift_cutoffs(system := copy.deepcopy(system))
    before, after = abs(np.array(found) - expected / 1.5**3 / BAR).max(axis=(1, 2))
    print(f"largest miss: {before:.2f} bar as it is, and {after:.2f} bar shifted")
    # The central difference alone is off by about 1 bar in water, by the square of its step.
    assert max(before, after) < 2


def test_ljpme_and_the_reaction_field_have_no_jump_of_their_own():
    for method, shifts in (
        (openmm.NonbondedForce.LJPME, 1),
        (openmm.NonbondedForce.CutoffPeriodic, 0),
    ):
        system, _, _ = native()
        force = system.getForce(0)
        force.setNonbondedMethod(method)
        force.setUseSwitchingFunction(not shifts)
        force.setSwitchingDistance(0.6)
        for i, charge in ((2, 1), (3, -1)):
            force.setParticleParameters(i, charge, 0.4, 5)
        for i in set(range(SIZE)) - {2, 3}:
            force.setParticleParameters(i, 0, 0.3, 0)
        g.shift_cutoffs(system)
        energies = []
        for side in (1 - 1e-9, 1 + 1e-9):
            x = START.copy()
            x[3] = x[2] + side * CUTOFF * np.array([0.6, 0.48, 0.64])
            energies.append(potential(context_for(system, openmm.VerletIntegrator(1), x)))
        assert system.getNumForces() == 1 + shifts
        assert energies[0] == pytest.approx(energies[1], abs=1e-5)


def test_it_is_added_once_and_follows_a_change():
    system, _, _ = native()
    g.shift_cutoffs(system)
    first = openmm.XmlSerializer.serialize(system)
    g.shift_cutoffs(system := clone(system))
    assert openmm.XmlSerializer.serialize(system) == first and system.getNumForces() == 2
    system.getForce(0).setParticleParameters(0, 0, 0.3, 7)
    g.shift_cutoffs(system)
    assert system.getNumForces() == 2 and 7 in system.getForce(1).getParticleParameters(0)


@pytest.mark.parametrize("make", [custom, many_body])
@pytest.mark.parametrize(
    "energy", ["step(0.7 - r)*(1/r^6 - 1/0.7^6)", "step(0.5 - r)*(0.5 - r)", "(0.7 - r)^2"]
)
def test_a_smooth_force_is_left_alone(make, energy):
    g.shift_cutoffs(system := make(energy))
    assert system.getNumForces() == 1


PAIR = "4*((0.3/r)^12 - (0.3/r)^6)"
INNER = {
    "linear": f"step(0.5 - r)*{PAIR}",
    "square": f"step(0.25 - r2)*{PAIR}; r2 = r*r",
    "inverse": f"select(step(s - (0.3/0.5)^6), {PAIR}, 0); s = (0.3/r)^6",
    "two at one place": f"step(0.5 - r)*{PAIR} + step(r - 0.5)*0.01",
    "table": f"ones(r)*{PAIR}",
    "for each pair": f"step(0.5 + (k1 + k2)/8 - r)*{PAIR}",
}


@pytest.mark.parametrize("name", INNER)
def test_a_cutoff_inside_the_forces_own_is_shifted_too(name):
    force = openmm.CustomNonbondedForce(INNER[name])
    force.addTabulatedFunction("ones", openmm.Continuous1DFunction([1, 1, 1], 0, 0.5))
    force.addPerParticleParameter("k")
    for kind in TYPES:
        force.addParticle([kind])
    g.shift_cutoffs(system := periodic(force))
    reach = 0.5 + (TYPES + TYPES[:, None]) / 8 if name == "for each pair" else 0.5
    _, r = separations(START, EDGE)
    lennard_jones = lambda r: 4 * ((0.3 / r) ** 12 - (0.3 / r) ** 6)  # noqa: E731
    shifted = (r < np.minimum(reach, CUTOFF)) * (
        lennard_jones(r) - lennard_jones(np.minimum(reach, CUTOFF))
    )
    found = potential(context_for(system, openmm.VerletIntegrator(1), START))
    assert found == pytest.approx(shifted.sum() / 2, abs=5e-3)
    assert abs(found - potential(context_for(system, openmm.VerletIntegrator(1), START), {0})) > 10


def test_each_cutoff_gets_a_group_as_gpu_platforms_require():
    system, _, _ = native()
    extra = copy.copy(system.getForce(0))
    extra.setCutoffDistance(0.6)
    extra.setForceGroup(1)
    system.addForce(extra)
    g.shift_cutoffs(system)
    assert [force.getForceGroup() for force in system.getForces()] == [0, 1, 28, 27]


def test_a_jump_that_it_cannot_treat_is_refused_by_name():
    nested, _, _ = native()
    variable = openmm.CustomCVForce("u")
    variable.addCollectiveVariable("u", copy.copy(nested.getForce(0)))
    nested.addForce(variable)
    for system, name in (
        (many_body("1/r^6"), "CustomManyParticleForce"),
        (nested, "inside the CustomCV"),
    ):
        count = system.getNumForces()
        with pytest.raises(ValueError, match=name):
            g.shift_cutoffs(system)
        assert system.getNumForces() == count


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.filterwarnings("error")
def test_sparing_its_group_changes_no_run(name, backend):
    spared, evaluated = run(name), run(name, regroup=True)
    assert_same(snapshot(spared), snapshot(evaluated), 1e-7)
    assert abs(box(spared)[0, 0] - EDGE) > 1e-3
    assert spared.getIntegrator().getIntegrationForceGroups() == -1
    if name != "with_barostat":
        assert conserved(spared.getIntegrator()) == pytest.approx(
            conserved(evaluated.getIntegrator())
        )


@pytest.mark.extended
def test_on_opencl_too():
    found = run("mtk", platform="OpenCL", **DOUBLE)
    assert found.getIntegrator().box_backend.name == "device"
    assert_same(snapshot(found), snapshot(run("mtk")), 1e-4)


@needs_python_force
@pytest.mark.parametrize("kind", ["mtk", "with_barostat", "monte carlo"])
def test_only_the_probes_evaluate_it_unless_openmms_barostat_needs_it(kind, backend):
    system, calls = native(tail=True)[0], []
    counter = openmm.PythonForce(lambda _: (calls.append(1) or 0, np.zeros((SIZE, 3))))
    counter.setName("openmm_geomint cutoff shift")
    counter.setForceGroup(28)
    system.addForce(counter)
    if kind == "monte carlo":
        system.addForce(openmm.MonteCarloBarostat(300, 150))
    integrator = (
        RUNS[kind](system) if kind in RUNS else g.NoseHooverChainIntegrator(system, 150, 0.002)
    )
    _context = context_for(system, integrator, START, 150)
    integrator.step(100)
    if kind in RUNS:
        integrator.set_variable("piston_age", 1001)
        integrator.set_variable("piston_volume", 0.1)
    calls.clear()
    integrator.step(100)
    # Five moves of two probes each, and with_barostat measures no error among them.
    assert len(calls) == 10 if kind in RUNS else len(calls) > 100
