"""Keeps Nose-Poincare's H0 on the level of H_Nose.

The mean of 2K is n kT plus the mean of H_Nose - H0, so any gap between the two is an error in the
temperature, for ever, while the energy looks well conserved. The program closes the gap itself,
and so needs no word from Python when the user, a Monte Carlo barostat or a driver changes anything.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.flows import energy_name
from openmm_geomint.algebra.respa import Level
from openmm_geomint.algebra.statements import rename
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.thermostats.nose_poincare.links import NoseChain

# A gap this wide is an error of 0.1% in the temperature.
_TOLERANCE = "(0.001*dof*kT)"
_MEMORY_STEPS = 1000
_PER_TIME = f"/({_MEMORY_STEPS}*dt)"


def mean_gap_after(t: Time | str, twice_kinetic: str) -> str:
    """The gap is 2K - n kT - d(pi1)/dt. This adds a drift's part of it to the running mean."""
    return f"H0_mean_gap + {t}*({twice_kinetic} - dof*kT){_PER_TIME}"


@contextmanager
def keeping_level(builder: Builder, chain: NoseChain, levels: tuple[Level, ...]) -> Iterator[None]:
    """Surround one time step. In an undisturbed run H0 comes out the same at every step."""
    with _keeping_energy(builder, energy_name(levels[0].group)), _level(builder, chain, levels):
        yield


@contextmanager
def _keeping_energy(builder: Builder, energy: str) -> Iterator[None]:
    """Reference and CPU keep the forces from one step to the next, but not the energy."""
    builder.declare(Variable("last_energy"))
    if builder.facts.barostats:
        yield
        return
    with builder.capture() as step:
        yield
    still = next(at for at, statement in enumerate(step) if "x" in statement.writes)
    builder.refresh("last_energy", energy)
    builder.add(*rename(tuple(step[:still]), {energy: "last_energy"}), *step[still:])
    builder.assign("last_energy", energy)


@contextmanager
def _level(builder: Builder, chain: NoseChain, levels: tuple[Level, ...]) -> Iterator[None]:
    builder.declare(*map(Variable, ("H0", "H0_gap", "H0_mean_gap", "hold_H0")))
    builder.roles.freezes.add("hold_H0")
    if builder.facts.barostats:
        builder.update_state()
    H = _nose_energy(builder, chain, levels)
    reset = builder.let(_exceeds(f"{H} - H0 - H0_gap"))
    builder.assign("H0", f"select(hold_H0, H0, {H} - (1 - {reset})*H0_gap)")
    if chain.length > 1:
        _keep_s1_near_one(builder, chain.dof)
    pi_before = builder.let("pi1")

    yield

    decay = 1 - 1 / _MEMORY_STEPS
    builder.assign("H0_mean_gap", f"{decay!r}*(H0_mean_gap - (pi1 - {pi_before}){_PER_TIME})")
    builder.assign("H0_gap", f"{_nose_energy(builder, chain, levels[::-1])} - H0")
    # The first step from a new state may shed energy into constraints or a CMMotionRemover.
    shed, drifted = f"{reset}*{_exceeds('H0_gap')}", _exceeds("H0_mean_gap")
    shift = builder.let(f"select(hold_H0, 0, select({shed}, H0_gap, {drifted}*H0_mean_gap))")
    builder.assign("H0", f"H0 + {shift}")
    builder.assign("H0_gap", f"H0_gap - {shift}")
    builder.assign("H0_mean_gap", f"select({shift}, 0, H0_mean_gap)")


def _exceeds(gap: str) -> str:
    return f"step(abs({gap}) - {_TOLERANCE})"


def _nose_energy(builder: Builder, chain: NoseChain, levels: tuple[Level, ...]) -> str:
    """OpenMM keeps only the last group's forces across steps, so the order of `levels` counts."""
    potential = [builder.let(energy_name(level.group)) for level in levels]
    baths = [variable.energy for variable in chain.variables]
    return builder.let(" + ".join(["sum(m*v*v)/2", *potential, *baths]))


def _keep_s1_near_one(builder: Builder, dof: int) -> None:
    """s1 multiplies the upper links' rates. The window is wider than its thermal fluctuations."""
    above, below = 1 + 6 / math.sqrt(dof), 20 / math.sqrt(dof)
    within = f"max(log_s1 - {above!r}, min(log_s1 + {below!r}, log_s1_unit))"
    builder.assign("log_s1_unit", f"select(hold_H0, log_s1_unit, {within})")
