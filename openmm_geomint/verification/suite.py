"""Chooses the checks that apply, and runs them on copies."""

import sys
import warnings
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
import openmm
from openmm import unit

from openmm_geomint.box.transaction import rewound
from openmm_geomint.errors import GpuOccupiedError, SimulationError
from openmm_geomint.extras import require
from openmm_geomint.forces.virial import MODE
from openmm_geomint.inputs import quantities
from openmm_geomint.inputs.quantities import BAR, BOLTZMANN, Quantity
from openmm_geomint.observables import columns
from openmm_geomint.observables.observer import Observer
from openmm_geomint.verification import ensembles, sampling
from openmm_geomint.verification.copies import copy_run
from openmm_geomint.verification.equipartition import Motions, check_equipartition
from openmm_geomint.verification.jacobian import check_jacobian
from openmm_geomint.verification.phase import PhaseSpace
from openmm_geomint.verification.sampling import Samples
from openmm_geomint.verification.trajectories import check_order, check_reversibility
from openmm_geomint.verification.verdict import FAIL, INCONCLUSIVE, NOT_APPLICABLE, Check, Verdict
from openmm_geomint.verification.virial import check_virial

_GEOMETRY = ("reversibility", "order", "jacobian")
_ENSEMBLE = ("kinetic", "equipartition", "temperatures", "pressures")
CHECKS = ("virial", *_GEOMETRY, "drift", *_ENSEMBLE)
_MOST_HEATING = 0.5


def verify(
    simulation: Any,
    *,
    steps: int = 50_000,
    checks: Iterable[str] | None = None,
    temperature: Quantity | None = None,
    max_drift: float = 1e-6,
    progress: bool = False,
) -> Verdict:
    """Test an integrator on its System, from the present state, which should be equilibrated.

    The checks run on copies, so the System, the Context and the integrator stay as they are.
    OpenMM's own integrators get the checks that apply to them.

    Parameters
    ----------
    simulation
        A Simulation or a Context.
    steps
        The length of each long run: one without a thermostat, two with, three with a barostat too.
    checks
        Some of "reversibility", "order", "jacobian", "drift", "kinetic", "equipartition",
        "temperatures" and "pressures", and "virial" for a `virial_force`. By default, all.
        The four from "kinetic" on need the "analysis" extra.
    temperature
        The target (K) of a thermostat that has no ``getTemperature``.
    max_drift
        Of the conserved energy, in kT for each degree of freedom and time step.
    progress
        Whether to show on stderr what is running.

    Examples
    --------
    >>> from openmm_geomint import Drift, Kick, SchemeIntegrator, Sequence, models
    >>> model = models.harmonic_oscillator()
    >>> euler = SchemeIntegrator(model.system, Sequence(Kick(), Drift()), 0.05, dimensions=1)
    >>> verdict = verify(model.create_context(euler), checks=["order", "jacobian"])
    >>> verdict.status, round(verdict.checks["order"].figures["order"])
    ('fail', 1)
    >>> verdict.checks["jacobian"].status
    'pass'
    """
    context = getattr(simulation, "context", simulation)
    if not isinstance(context, openmm.Context):
        raise TypeError(f"verify takes a Simulation or a Context, but got {simulation!r:.80}.")
    integrator = context.getIntegrator()
    if isinstance(integrator, openmm.CompoundIntegrator) and not hasattr(integrator, "inner"):
        raise ValueError("Verify each part of a CompoundIntegrator in a Context of its own.")
    wanted = CHECKS if checks is None else [checks] if isinstance(checks, str) else list(checks)
    for name in wanted:
        quantities.choice("A check", name, CHECKS)
    # Lets OpenMM object to missing positions.
    context.getState(forces=True, groups=0)
    suite = _Suite(Observer(context), steps, temperature, max_drift, progress)
    if checks is None and MODE not in context.getParameters():
        wanted = list(CHECKS[1:])
    reasons = {name: suite.reason_to_skip(name) for name in CHECKS if name in wanted}
    if any(name in _ENSEMBLE and not reason for name, reason in reasons.items()):
        require("physical_validation")
    if reasons.get("equipartition") == "":
        suite.follow_motions()

    # All Contexts draw some of their random numbers from one stream, which this rewinds.
    with rewound(context), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        found = {
            n: Check(NOT_APPLICABLE, why) if why else suite.run(n) for n, why in reasons.items()
        }
    advice = [str(w.message) for w in caught if w.category is UserWarning]
    return Verdict(suite.subject, found, tuple(dict.fromkeys(suite.notes + advice)))


class _Suite:
    def __init__(
        self, user: Observer, steps: int, temperature: Quantity, max_drift: float, progress: bool
    ) -> None:
        self._user, self._progress = user, progress
        least = sampling.FEWEST_SAMPLES * sampling.SHORTEST_INTERVAL
        self._steps = quantities.count("steps", steps, least=least, most=2**62)
        self._max_drift = quantities.positive("max_drift", max_drift, unit.dimensionless)
        self._target, self._pressure = user.target_temperature(), user.target_pressure()
        given = None if temperature is None else quantities.kelvins(temperature)
        if given and self._target and not np.isclose(given, self._target):
            raise ValueError(
                f"temperature is {given:g} K, but the thermostat is set to {self._target:g} K."
            )
        self._temperature = self._target or given or 0.0
        self._first: tuple[Observer, Samples] | Exception | None = None
        self._motions: Motions | None = None
        self.notes: list[str] = []

    def follow_motions(self) -> None:
        """Have the first long run collect what the check of equipartition needs."""
        samples = self._steps // sampling.sampling_interval(self._user, self._steps)
        self._motions = Motions(self._user.facts, samples)

    @property
    def subject(self) -> str:
        user = self._user
        timestep = user.integrator.getStepSize().value_in_unit(unit.femtosecond)
        parts = [type(user.integrator).__name__, f"{timestep:.4g} fs"]
        parts += [f"{self._temperature:g} K"] if self._temperature else []
        parts += [] if self._pressure is None else [f"{self._pressure:g} bar"]
        size, platform = len(user.facts.masses), user.context.getPlatform().getName()
        return ", ".join([*parts, f"{size} particle{'s' * (size != 1)} on {platform}"])

    def reason_to_skip(self, name: str) -> str:
        user, integrator = self._user, self._user.integrator
        if name == "virial":
            return "" if MODE in user.facts.parameters else "The System has no virial_force."
        if name in _ENSEMBLE:
            return self._reason_to_skip_ensemble(name)
        if user.baths and not user.steps_itself:
            held = "" if integrator.barostat_active else "The box is held, and makes no moves."
            return held if name == "drift" else "The inner integrator is not one of this package."
        if user.baths and not integrator.traits.stochastic:
            return ""
        if user.baths and name in _GEOMETRY:
            return "The scheme draws random numbers."
        if user.baths:
            booked = user.baths.with_energy
            return "" if booked else "The scheme draws random numbers, and books no heat."
        if name in _GEOMETRY:
            return "This needs an integrator of this package, whose variables are declared."
        conserves = isinstance(integrator, openmm.VerletIntegrator | openmm.NoseHooverIntegrator)
        return "" if conserves else "The integrator has no conserved energy."

    def _reason_to_skip_ensemble(self, name: str) -> str:
        user = self._user
        inner = getattr(user.integrator, "inner", user.integrator)
        if user.baths and user.integrator.program.groups and not self._target:
            return "Groups at different temperatures have no equilibrium ensemble."
        if not self._temperature:
            return "There is no target temperature. If there is a thermostat, pass temperature=."
        if name == "pressures" and not getattr(user.integrator, "barostat_active", True):
            return "The box is held."
        if user.facts.drude and name != "pressures":
            return "Drude particles have a temperature of their own."
        if name == "equipartition" and user.facts.dimensions < 3:
            return "Molecules are told apart only in three dimensions."
        if name == "equipartition" and user.baths and user.integrator.program.kinetic_energy:
            return "The velocities are not Maxwellian."
        if name in ("kinetic", "equipartition") and isinstance(inner, openmm.BrownianIntegrator):
            return "Brownian dynamics has no momenta."
        if name == "temperatures" and not self._target:
            return "The temperature cannot be changed. Name the scheme's target kT."
        if name == "temperatures" and user.monte_carlo and self._pressure is None:
            return "A Monte Carlo barostat with a pressure for each axis has no enthalpy."
        return "There is no single target pressure." * (
            name == "pressures" and self._pressure is None
        )

    def run(self, name: str) -> Check:
        self._show(name)(0)
        try:
            check: Check = getattr(self, f"_{name}")
        except GpuOccupiedError:
            raise
        except openmm.OpenMMException as error:
            # A failure at another state, or on a stand-in, is no fault of the user's run.
            theirs = name not in ("jacobian", "temperatures", "pressures")
            check = Check(FAIL if theirs else INCONCLUSIVE, f"The run stopped: {error}")
        if self._progress:
            print(f"\r{name:<15}{check.status:<16}", file=sys.stderr)
        return check

    @property
    def _virial(self) -> Check:
        return check_virial(self._user.context)

    @cached_property
    def _space(self) -> PhaseSpace:
        return PhaseSpace(self._calm_copy(exact=True))

    @cached_property
    def _reversibility(self) -> Check:
        return check_reversibility(self._space)

    @property
    def _order(self) -> Check:
        return check_order(self._space, self._reversibility.status != FAIL)

    @property
    def _jacobian(self) -> Check:
        return check_jacobian(self._space)

    @property
    def _drift(self) -> Check:
        if self._user.baths and not self._user.steps_itself:
            moves = self._steps // self._user.period
            return sampling.check_moves(copy_run(self._user.context), moves, self._max_drift)
        if not self._user.disturbed:
            return sampling.check_drift(*self._first_run("drift"), self._max_drift)
        run = self._calm_copy(exact=False)
        return sampling.check_drift(run, self._sample(run, "drift"), self._max_drift)

    @property
    def _kinetic(self) -> Check:
        samples = ensembles.equilibrated(self._first_run("kinetic")[1])
        user, T = self._user, self._temperature
        variance = ensembles.kinetic_variance(user.integrator.program) if user.baths else None
        return ensembles.check_kinetic_energy(user.facts, samples, T, self._steps, variance)

    @property
    def _equipartition(self) -> Check:
        self._first_run("equipartition")
        assert self._motions
        return check_equipartition(self._motions, self._steps)

    @property
    def _temperatures(self) -> Check:
        def energy(samples: Samples) -> Any:
            total = samples.get(columns.ENTHALPY, samples[columns.TOTAL])
            return total - samples[columns.KINETIC]

        run, samples = self._first_run("temperatures")
        first, T = energy(ensembles.equilibrated(samples)), self._temperature
        if first.std() < 1e-6 * BOLTZMANN * T:
            return Check(NOT_APPLICABLE, "The potential energy does not vary.")
        heating = min(ensembles.SEPARATION * BOLTZMANN * T / first.std(), _MOST_HEATING)
        hotter, other = T * (1 + heating), copy_run(run.context, reseed=True)
        sampling.set_temperature(other, hotter)
        second = energy(self._second_run(other, "temperatures", f"{hotter:.5g} K"))
        slope, states = (1 / T - 1 / hotter) / BOLTZMANN, f"{T:.5g} and {hotter:.5g} K"
        label = "U + PV (kJ/mol)" if columns.ENTHALPY in samples else "U (kJ/mol)"
        return ensembles.check_two_states(first, second, slope, states, label, self._steps)

    @property
    def _pressures(self) -> Check:
        run, samples = self._first_run("pressures")
        first, kT = ensembles.equilibrated(samples)[columns.VOLUME], BOLTZMANN * self._temperature
        if first.std() < 1e-9 * first.mean():
            return Check(FAIL, "There is a barostat, but the volume does not change.")
        rise, other = (
            ensembles.SEPARATION * kT / (BAR * first.std()),
            copy_run(run.context, reseed=True),
        )
        P = self._pressure or 0.0
        sampling.set_pressure(other, P + rise)
        second = self._second_run(other, "pressures", f"{P + rise:.5g} bar")[columns.VOLUME]
        slope, states = -BAR * rise / kT, f"{P:.5g} and {P + rise:.5g} bar"
        return ensembles.check_two_states(first, second, slope, states, "V (nm³)", self._steps)

    def _first_run(self, name: str) -> tuple[Observer, Samples]:
        """The run at the user's own state, which five checks share. So do its errors."""
        if self._first is None:
            try:
                run = copy_run(self._user.context)
                self._first = run, self._sample(run, name, self._motions)
            except openmm.OpenMMException as error:
                self._first = error
        if isinstance(self._first, Exception):
            raise self._first
        return self._first

    def _second_run(self, run: Observer, name: str, state: str) -> Samples:
        try:
            return ensembles.equilibrated(self._sample(run, name))
        except openmm.OpenMMException as error:
            raise SimulationError(f"{error} That was at {state}, not at your own state.") from error

    def _calm_copy(self, exact: bool) -> Observer:
        if self._user.disturbed:
            self.notes.append(
                "Only the ensemble's checks include the System's Monte Carlo barostat or Andersen "
                "thermostat, since it makes random moves."
            )
        return copy_run(self._user.context, calm=True, exact=exact)

    def _sample(self, run: Observer, name: str, motions: Motions | None = None) -> Samples:
        return sampling.sample(run, self._steps, self._show(name), motions)

    def _show(self, name: str) -> Callable[[float], None]:
        shown = -1

        def show(fraction: float) -> None:
            nonlocal shown
            if self._progress and int(100 * fraction) > shown:
                shown = int(100 * fraction)
                print(f"\r{name:<15}{shown}%", end="", file=sys.stderr, flush=True)

        return show
