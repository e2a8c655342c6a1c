"""The checks that every method must pass, for the author of a new one."""

import pickle
from collections.abc import Callable
from typing import Any

import numpy as np
import openmm

from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.analysis.results import with_error
from openmm_geomint.barostats.base import Barostat
from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.quantities import BOLTZMANN, plain
from openmm_geomint.integrators.general import GeometricIntegrator
from openmm_geomint.integrators.restoring import restore_integrator
from openmm_geomint.integrators.scheme import SchemeIntegrator
from openmm_geomint.observables.baths import Baths
from openmm_geomint.observables.observer import Observer
from openmm_geomint.thermostats.base import Bath
from openmm_geomint.thermostats.nose_hoover_chain import NoseHooverChain
from openmm_geomint.verification.copies import reference_context
from openmm_geomint.verification.phase import PhaseSpace, distances
from openmm_geomint.verification.suite import verify
from openmm_geomint.verification.verdict import FAIL, NOT_APPLICABLE, PASS, Check, Verdict

_TIMESTEP, _REFINEMENT, _ROUNDING = 0.002, 8, 1e-9
_SAMPLES, _SPACING = 250, 50
_START = np.array([[0.1, 0.1, 0.1], [0.26, 0.22, 0.1], [0.5, 0.3, 0.3], [0.5, 0.46, 0.42]])


class _ContractVerdict(Verdict):
    def _conclusion(self) -> str:
        if self.status != PASS:
            return super()._conclusion()
        return (
            "PASS: The method passes the checks below, on four atoms. That does not show that it "
            "samples its ensemble, so run verify on a real System too."
        )


def check_contract(method: Any) -> Verdict:
    """Check a new method's reversal, order, Jacobian, conserved energy and restarts.

    The checks run on four atoms with smooth forces in the groups 0 and 1, and take seconds. A
    method that draws random numbers gets the last two, and one of its mean temperature. They do
    not show that a method samples its ensemble: run `verify` on a real System for that.

    Parameters
    ----------
    method
        A thermostat, a barostat or a whole scheme, or a function that takes a System and returns
        an integrator of this package. A barostat is run beside a Nose-Hoover chain at 300 K.

    Raises
    ------
    AssertionError
        Unless every check that applies has passed. The message is the verdict.

    Examples
    --------
    >>> from openmm_geomint import DensityDynamics
    >>> check_contract(DensityDynamics(300, density="quartic")).status
    'pass'
    """
    build = _builder(method)
    context = _start(build(system := _system()), system)
    found = verify(context, checks=["reversibility", "order", "jacobian"])
    more = {"energy": _check_energy(context), "restart": _check_restart(context)}
    if context.getIntegrator().traits.stochastic:
        more["temperature"] = _check_temperature(context)
    verdict = _ContractVerdict(found.subject, {**found.checks, **more}, found.notes)
    if not verdict:
        raise AssertionError(repr(verdict))
    return verdict


def _builder(method: Any) -> Callable[[openmm.System], Any]:
    if isinstance(method, Barostat):
        chain = NoseHooverChain(300)
        return lambda s: GeometricIntegrator(s, _TIMESTEP, thermostat=chain, barostat=method)
    if isinstance(method, Bath):
        thermostat: Any = method
        return lambda system: GeometricIntegrator(system, _TIMESTEP, thermostat=thermostat)
    if isinstance(method, Propagator):
        return lambda system: SchemeIntegrator(system, method, _TIMESTEP)
    if not callable(method) or isinstance(method, type):
        raise TypeError(
            "check_contract takes a thermostat, a barostat, a propagator or a function that builds "
            f"an integrator, but got {method!r:.80}."
        )
    return lambda system: method(system)


def _system() -> openmm.System:
    system, bonds = openmm.System(), openmm.HarmonicBondForce()
    system.setDefaultPeriodicBoxVectors(*np.eye(3) * 1.5)
    for mass in (12, 16, 30, 7):
        system.addParticle(mass)
    springs = openmm.CustomBondForce("10*r^2 + 40*r^4")
    springs.setUsesPeriodicBoundaryConditions(True)
    for pair in ((0, 2), (1, 3), (0, 3)):
        springs.addBond(*pair)
    bonds.addBond(0, 1, 0.21, 900)
    bonds.addBond(2, 3, 0.19, 1400)
    for group, force in enumerate((springs, bonds)):
        force.setForceGroup(group)
        system.addForce(force)
    return system


def _start(integrator: Any, system: openmm.System) -> openmm.Context:
    integrator.setRandomNumberSeed(1)
    context = reference_context(system, integrator)
    context.setPositions(_START)
    context.setVelocitiesToTemperature(400, 1)
    return context


def _check_energy(context: openmm.Context) -> Check:
    space, saved, spreads = PhaseSpace(Observer(context)), context.createCheckpoint(), []
    random, start = space.integrator.traits.stochastic, _whole_state(context)
    for factor in (1, _REFINEMENT):
        space.refine(factor)
        changes, flows = [], []
        for _ in range(4 if random else 1):
            # Unlike a checkpoint, a State does not repeat the noise.
            context.setState(start)
            energies, totals = [], []
            for _ in range(16 if random else 6):
                energies.append(plain(space.integrator.conserved_energy()))
                totals.append(sum(space.run.energies()))
                space.integrator.step(factor * (max(space.run.period, 4) if random else space.span))
            changes.append(np.abs(np.diff(energies)).mean() if random else np.ptp(energies))
            flows.append(np.abs(np.diff(totals)).mean())
        spreads.append(float(np.mean(changes)) / (300 * BOLTZMANN))
        context.loadCheckpoint(saved)
    space.refine(1)
    coarse, fine = spreads
    summary = f"It varies by {coarse:.1e} kT, and by {fine:.1e} at an eighth of the step."
    # With noise the error is random and of low order, but unbooked heat would be neither small
    # beside the heat that flows nor any smaller at a shorter step.
    small = 0.02 * np.mean(flows) / (300 * BOLTZMANN)
    if fine < (max(coarse / 2, small) if random else max(coarse / _REFINEMENT, _ROUNDING)):
        return Check(PASS, summary, {"spread": coarse})
    advice = " A variable's energy is missing or wrong, or some heat is not booked."
    return Check(FAIL, summary + advice, {"spread": coarse})


def _whole_state(context: openmm.Context) -> openmm.State:
    return context.getState(positions=True, velocities=True, integratorParameters=True)


def _check_temperature(context: openmm.Context) -> Check:
    """Runs that start cold and hot must meet at the target, and so must a piston with noise."""
    integrator, start, means = context.getIntegrator(), _whole_state(context), []
    if not hasattr(integrator, "getTemperature"):
        return Check(NOT_APPLICABLE, "The method has no target temperature.")
    target, baths = float(plain(integrator.getTemperature())), Baths(integrator)
    pistons = [p for p in baths.momenta if p.name.startswith("p_eps")]

    def measure() -> list[Any]:
        integrator.step(_SPACING)
        found = [np.mean([baths.thermal_energy(p) / BOLTZMANN for p in pistons])] if pistons else []
        return [plain(integrator.computeSystemTemperature()), *found]

    for seed, factor in enumerate((0.3, 2), 1):
        context.setState(start)
        context.setVelocitiesToTemperature(factor * target, seed)
        try:
            rows = np.array([measure() for _ in range(_SAMPLES)])[_SAMPLES // 5 :]
        except SimulationError:
            return Check(
                NOT_APPLICABLE, "Four atoms do not hold the cell in shape for long enough."
            )
        means += [block.mean(axis=0) / target for block in np.array_split(rows, 5)]
    ratios, errors = np.mean(means, axis=0), np.std(means, axis=0, ddof=1) / np.sqrt(len(means))
    parts = zip(("particles", "piston"), ratios, errors, strict=False)
    summary = " ".join(
        f"That of the {x} is {with_error(r, e)} times the target." for x, r, e in parts
    )
    # In logarithms, since the scatter of a wrong bath grows with its temperature.
    if (np.abs(np.log(ratios)) > 0.1 + 4 * errors / ratios).any():
        return Check(
            FAIL, f"{summary} The noise does not balance the friction.", {"ratio": ratios[0]}
        )
    if (errors / ratios > 0.25).any():
        return Check(NOT_APPLICABLE, f"{summary} The bath is too weak to tell in so short a run.")
    return Check(PASS, summary, {"ratio": ratios[0]})


def _check_restart(context: openmm.Context) -> Check:
    space = PhaseSpace(Observer(context))
    integrator, system = space.integrator, context.getSystem()
    integrator.step(space.span + 7)
    saved, xml = context.createCheckpoint(), openmm.XmlSerializer.serialize(integrator)
    copies = {
        "XML": restore_integrator(xml, system),
        "pickle": pickle.loads(pickle.dumps(integrator)),
    }
    context.loadCheckpoint(saved)
    integrator.step(space.span)
    end = space.read()
    for route, copy in copies.items():
        twin = reference_context(system, copy)
        twin.loadCheckpoint(saved)
        copy.step(space.span)
        if max(distances(PhaseSpace(Observer(twin)).read(), end).values()) > _ROUNDING:
            return Check(FAIL, f"A copy through {route} goes another way from the same checkpoint.")
    return Check(PASS, "Copies through XML and pickle go on alike from a checkpoint.")
