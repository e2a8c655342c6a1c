"""The every-step MTK integrator against an independent transcription of the paper."""

import itertools

import numpy as np
import openmm
import pytest
from support.contexts import BAR, K_B, context_for, positions, velocities, volume
from support.systems import periodic_system
from support.tuckerman import MTK, Chain

from openmm_geomint import MTKIntegrator, models

MASSES = np.array([1.0, 3.0, 2.0, 7.0])
START = np.array([[0.1, 0.2, 0.3], [0.5, 0.3, 0.1], [0.4, 0.8, 0.6], [2.7, 0.6, 0.5]])
KT, P, W, DT, N_INNER = 2.3, 1.7, 5.0, 0.02, 4
FAST, SLOW = [(0, 1, 0.4, 90.0), (2, 3, 2.0, 60.0)], [(1, 2, 0.9, 5.0), (0, 3, 2.2, 3.0)]
SPLITS = {"A": 0.0, "B": P / (N_INNER + 1), "measured": -0.3}


def springs(bonds):
    def field(r, V):
        F = np.zeros_like(r)
        for i, j, length, k in bonds:
            d = r[i] - r[j]
            pull = -k * (1 - length / np.linalg.norm(d)) * d
            F[i] += pull
            F[j] -= pull
        return F, np.sum(r * F)

    return field


def log_volume(r, V):
    """U = 0.8 ln V is linear in the strain, so its central difference is exact."""
    return np.zeros_like(r), -3 * 0.8


def soft_pairs(r, V):
    """U = 9 (1 - r^2)^4 within r = 1, between nearest images."""
    F, virial, edge = np.zeros_like(r), 0.0, V ** (1 / 3)
    for i, j in itertools.combinations(range(len(r)), 2):
        d = r[i] - r[j] - edge * np.round((r[i] - r[j]) / edge)
        push = 72 * max(0, 1 - d @ d) ** 3 * d
        F[i] += push
        F[j] -= push
        virial += d @ push
    return F, virial


def total(*fields):
    return lambda r, V: tuple(map(sum, zip(*(field(r, V) for field in fields), strict=True)))


def add_springs(system, bonds, group):
    force = openmm.HarmonicBondForce()
    force.setForceGroup(group)
    for bond in bonds:
        force.addBond(*bond)
    system.addForce(force)


def exact_system():
    system = periodic_system(MASSES, 2.5)
    add_springs(system, SLOW, 0)
    add_springs(system, FAST, 1)
    force = openmm.CustomVolumeForce("0.8*log(v)")
    force.setForceGroup(2)
    system.addForce(force)
    return system


def differenced_system():
    system = periodic_system(MASSES, 2.5)
    system.removeForce(0)
    pairs = openmm.CustomNonbondedForce("9*(1 - r^2)^4")
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(1)
    for _ in MASSES:
        pairs.addParticle()
    system.addForce(pairs)
    add_springs(system, FAST, 1)
    return system


def difference(system, advance, start=START, links=3, n_c=2, n_sy=3, d=3, steps=1, **options):
    """The largest difference in any variable, from a state with every bath in motion."""
    random = np.random.default_rng(5)
    Q, Q_piston = random.uniform(0.5, 2, (2, links))
    integrator = MTKIntegrator(
        system,
        KT / K_B,
        P / BAR,
        DT,
        barostat_interval=1,
        thermostat_position="ends",
        barostat_mass=W,
        thermostat_masses=Q,
        barostat_chain_masses=Q_piston,
        chain_substeps=n_c,
        chain_stages=n_sy,
        dimensions=d,
        **options,
    )
    context = context_for(system, integrator, start, KT / K_B)
    chains = {
        name: Chain(masses, *random.uniform(-1, 1, (2, links)))
        for name, masses in (("eta", Q), ("xi", Q_piston))
    }
    m = MASSES[: len(start), None]
    r, v = start[:, :d].copy(), velocities(context)[:, :d].copy()
    paper = MTK(m, r, v, volume(context), 1.9, W, KT, *chains.values(), n_c, n_sy)

    def baths():
        return {"p_eps": paper.p_eps} | {
            f"{prefix}{name}{k + 1}": values[k]
            for name, chain in chains.items()
            for prefix, values in (("", chain.eta), ("p_", chain.p))
            for k in range(links)
        }

    for name, value in baths().items():
        integrator.set_variable(name, value)
    integrator.step(steps)
    for _ in range(steps):
        advance(paper)
    assert abs(paper.r - start[:, :d]).max() > 1e-3
    return max(
        abs(positions(context)[:, :d] - paper.r).max(),
        abs(velocities(context)[:, :d] - paper.v).max(),
        abs(volume(context) - paper.V),
        *(abs(integrator.get_variable(name) - value) for name, value in baths().items()),
    )


def split_option(name, groups):
    if name != "measured":
        return name
    return dict.fromkeys(groups, 0) | {0: SPLITS[name] / BAR, 1: (P - SPLITS[name]) / BAR}


@pytest.mark.parametrize("steps", [1, 5])
@pytest.mark.parametrize(("links", "n_c", "n_sy"), [(1, 1, 1), (2, 1, 3), (3, 2, 3), (4, 3, 5)])
def test_5_9_with_an_exact_virial(links, n_c, n_sy, steps):
    field = total(springs(FAST), springs(SLOW), log_volume)
    options = {"links": links, "n_c": n_c, "n_sy": n_sy, "steps": steps}
    assert difference(exact_system(), lambda s: s.step_5_9(DT, field, P), **options) < 1e-10


@pytest.mark.parametrize("steps", [1, 5])
@pytest.mark.parametrize("split", SPLITS)
def test_5_17_with_an_exact_virial(split, steps):
    # Two groups are slow here, and B gives each of them a share.
    P2 = 2 * P / (N_INNER + 2) if split == "B" else SPLITS[split]
    slow = total(springs(SLOW), log_volume)
    error = difference(
        exact_system(),
        lambda s: s.step_5_17(DT, N_INNER, springs(FAST), P - P2, slow, P2),
        respa=[(0, 1), (2, 1), (1, N_INNER)],
        pressure_split=split_option(split, (0, 1, 2)),
        steps=steps,
    )
    assert error < 1e-10


def assert_only_the_central_difference_errs(error_at):
    coarse, fine = error_at(2e-3), error_at(2e-4)
    assert coarse / fine == pytest.approx(100, rel=0.01)
    assert fine < 1e-6


def test_5_9_with_a_differenced_virial():
    def advance(paper):
        paper.step_5_9(DT, total(springs(FAST), soft_pairs), P)

    assert_only_the_central_difference_errs(
        lambda step: difference(differenced_system(), advance, strain_step=step)
    )


@pytest.mark.parametrize("split", SPLITS)
def test_5_17_with_a_differenced_virial(split):
    def advance(paper):
        paper.step_5_17(DT, N_INNER, springs(FAST), P - SPLITS[split], soft_pairs, SPLITS[split])

    options = {"respa": [(0, 1), (1, N_INNER)], "pressure_split": split_option(split, (0, 1))}
    assert_only_the_central_difference_errs(
        lambda step: difference(differenced_system(), advance, strain_step=step, **options)
    )


def test_5_9_in_one_dimension_on_the_cosine_potential():
    def cosine(q, V):
        k = 2 * np.pi / V
        return -np.sin(k * q) / k, -2 * np.sum(1 - np.cos(k * q)) / k**2

    def error_at(step):
        options = {"start": np.array([[0.7, 0, 0]]), "d": 1, "strain_step": step}
        system = models.cosine_potential().system
        return difference(system, lambda s: s.step_5_9(DT, cosine, P), **options)

    assert_only_the_central_difference_errs(error_at)
