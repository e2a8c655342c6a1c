"""Reads the log's columns from any Context. What does not apply is left out."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import openmm
from openmm import unit

from openmm_geomint.box.correction import Purpose, correction_for
from openmm_geomint.box.lattice import box_energy, matrix
from openmm_geomint.box.reading import energy_of, is_gpu, read_box, vectors_of
from openmm_geomint.box.transaction import rewound
from openmm_geomint.inputs.quantities import BAR, BOLTZMANN, GRAMS_PER_ML, plain
from openmm_geomint.inputs.system import (
    Array,
    SystemFacts,
    is_barostat,
    pressure_parameters,
    read_system,
)
from openmm_geomint.integrators.common import Common
from openmm_geomint.integrators.scheme import SchemeIntegrator
from openmm_geomint.observables import columns
from openmm_geomint.observables.baths import Baths
from openmm_geomint.observables.pressure import Evaluation, compute_pressure, pressure_tensor
from openmm_geomint.runtime.view import View, applied_groups

Row = dict[str, float]


class Observer:
    """It reads the System anew whenever that may have changed, as a script may rebuild it."""

    def __init__(self, context: openmm.Context) -> None:
        self.context = context
        self.integrator = integrator = context.getIntegrator()
        self._is_ours = isinstance(integrator, Common)
        self.baths = Baths(integrator) if self._is_ours else None
        self.steps_itself = isinstance(integrator, SchemeIntegrator)
        """Whether a scheme of ours makes the time steps, and so knows all that they conserve."""
        self._read_for: tuple[object, SystemFacts] | None = None

    @property
    def facts(self) -> SystemFacts:
        if self._is_ours:
            return View(self.integrator).program.facts
        system = self.context.getSystem()
        forces = [type(force) for force in system.getForces()]
        outline = system.getNumParticles(), system.getNumConstraints(), forces
        if self._read_for is None or self._read_for[0] != outline:
            self._read_for = outline, read_system(system)
        return self._read_for[1]

    @property
    def period(self) -> int:
        return int(self.integrator.program.period) if self._is_ours else 1

    @property
    def monte_carlo(self) -> type[openmm.Force] | None:
        """The class of the System's Monte Carlo barostat, if it has one that moves."""
        if self._is_ours and not self.facts.barostats:
            return None
        forces = self.context.getSystem().getForces()
        return next((type(f) for f in forces if is_barostat(f) and f.getFrequency()), None)

    @property
    def disturbed(self) -> bool:
        """Whether a Force makes random moves, whose energy nothing books."""
        return bool(self.monte_carlo or self.facts.thermostats)

    @contextmanager
    def same_noise(self) -> Iterator[None]:
        """Give back the random numbers that Reference and CPU draw when an energy is read."""
        on_host = not is_gpu(self.context)
        random = on_host and self.steps_itself and self.integrator.traits.stochastic
        with rewound(self.context) if random else nullcontext():
            yield

    def energies(self) -> tuple[float, float]:
        """The potential and the kinetic one."""
        evaluation, kinetic = self._evaluate()
        return evaluation.energy, kinetic

    def state(self, tensor_scaling: str | None = None) -> Row:
        """The energies, the temperatures and the box. With a scaling, the pressure tensor too."""
        context = self.context
        integrator = self.integrator
        facts = self.facts
        box = read_box(context)
        evaluation, kinetic = self._evaluate()
        potential = evaluation.energy
        total = kinetic + potential
        temperature, *of_groups = self._temperatures(kinetic, evaluation.forces)
        row: dict[str, Any] = {
            columns.STEP: context.getStepCount(),
            columns.TIME: plain(context.getTime()),
            columns.POTENTIAL: potential,
            columns.KINETIC: kinetic,
            columns.TOTAL: total,
            columns.ENTHALPY: self._enthalpy(total, box),
            columns.CONSERVED: self._conserved(total),
            columns.TEMPERATURE: temperature,
            columns.TARGET_TEMPERATURE: self.target_temperature(),
            columns.DEGREES_OF_FREEDOM: None if facts.drude else facts.degrees_of_freedom,
            columns.TARGET_PRESSURE: self.target_pressure(),
        }
        if facts.periodic:
            volume = box.diagonal().prod()
            row[columns.VOLUME] = volume
            row[columns.DENSITY] = GRAMS_PER_ML * facts.masses.sum() / volume
            row |= dict(zip(columns.BOX.values(), box.diagonal(), strict=True))
        if hasattr(integrator, "move_error"):
            row[columns.MOVE_ERROR] = integrator.move_error().rms
        if hasattr(integrator, "barostat_interval"):
            row[columns.BAROSTAT_INTERVAL] = integrator.barostat_interval
        if hasattr(integrator, "log_weight"):
            row[columns.LOG_WEIGHT] = integrator.log_weight()
        row |= {columns.temperature_of(f"group{k}"): T for k, T in enumerate(of_groups)}
        if tensor_scaling:
            row |= self._pressure_tensor(tensor_scaling, evaluation)
        return {name: float(value) for name, value in row.items() if value is not None}

    def shears(self) -> bool:
        """Whether a barostat or a driven strain changes the box's angles."""
        if not isinstance(self.integrator, Common):
            return self.monte_carlo is openmm.MonteCarloFlexibleBarostat
        driven = np.tril(matrix(View(self.integrator).driven_strain()), -1).any()
        flexible = self.monte_carlo is openmm.MonteCarloFlexibleBarostat
        return bool(flexible or driven or self.integrator.program.shears)

    def shear_rate(self) -> float:
        return View(self.integrator).shear_rate() if self._is_ours else 0.0

    def pressure(self, scaling: str) -> Row:
        return {columns.PRESSURE: float(plain(compute_pressure(self.context, scaling=scaling)))}

    def _pressure_tensor(self, scaling: str, unstrained: Evaluation) -> Row:
        """The symmetric part: the rest is the torque on the molecules."""
        tensor = pressure_tensor(self.context, scaling, unstrained)
        row = {columns.PRESSURE: float(np.trace(tensor)) / self.facts.dimensions}
        for pair, name in columns.TENSOR.items():
            i, j = map("xyz".index, pair)
            row[name] = float(tensor[i, j] + tensor[j, i]) / 2
        return row

    def bath_state(self) -> Row:
        if not (self.baths and self.baths.with_energy):
            return {}
        energies = self.baths.energies()
        row = {columns.energy_of(name): value for name, value in energies.items()}
        row[columns.WORK] = View(self.integrator).work()
        row[columns.WARM_UP_HEAT] = View(self.integrator).warm_up_heat()
        for p in self.baths.momenta:
            row[columns.temperature_of(p.name)] = self.baths.thermal_energy(p) / BOLTZMANN
        for k, group in enumerate(self.integrator.program.groups):
            heat = sum(energies.get(name, 0) for name in group.variables)
            row[columns.heat_from(f"group{k}")] = heat
        return row

    def target_temperature(self) -> float | None:
        if hasattr(self.integrator, "getTemperature"):
            return float(self.integrator.getTemperature().value_in_unit(unit.kelvin))
        if self.facts.thermostats:
            return float(self.context.getParameter(openmm.AndersenThermostat.Temperature()))
        return None

    def target_pressure(self) -> float | None:
        """None if there is none, or if it differs between the axes."""
        if hasattr(self.integrator, "getPressure"):
            given = plain(self.integrator.getPressure())
            if given.ndim == 2 and np.tril(given, -1).any():
                return None
            values = set(given.diagonal() if given.ndim == 2 else given.ravel())
        else:
            values = {self.context.getParameter(name) for name in self.pressure_parameters()}
        return float(values.pop()) if len(values) == 1 else None

    def pressure_parameters(self) -> list[str]:
        return pressure_parameters(self.monte_carlo)

    def _evaluate(self) -> tuple[Evaluation, float]:
        """The one evaluation that the columns of a row share, and the kinetic energy."""
        state = self.context.getState(energy=True, forces=True, groups=applied_groups(self.context))
        evaluation = Evaluation(energy_of(state), vectors_of(state, openmm.State.Forces))
        if self.steps_itself:
            return evaluation, View(self.integrator).kinetic_energy()
        return evaluation, float(plain(state.getKineticEnergy()))

    def _enthalpy(self, total: float, box: Array) -> float | None:
        if self.baths and self.baths.on_box:
            energies = self.baths.energies()
            return total + sum(energies[name] for name in self.baths.on_box)
        if (pressure := self.target_pressure()) is None:
            return None
        tension = 0.0
        if hasattr(self.monte_carlo, "SurfaceTension"):
            tension = self.context.getParameter(openmm.MonteCarloMembraneBarostat.SurfaceTension())
        return total + box_energy(box, BAR * pressure, BAR * tension)

    def _conserved(self, total: float) -> float | None:
        if self.disturbed:
            return None
        if self.steps_itself:
            return total + View(self.integrator).extended_energy()
        if not isinstance(self.integrator, openmm.NoseHooverIntegrator | openmm.VerletIntegrator):
            return None
        purpose = Purpose.of(self.facts, applied_groups(self.context), isotropic=True)
        total += correction_for(self.context, purpose).energy(self.context)
        if isinstance(self.integrator, openmm.NoseHooverIntegrator):
            # Before its first step it has no chain, and asking for the energy crashes OpenMM.
            state = self.context.getState(integratorParameters=True)
            if "<Chain" not in openmm.XmlSerializer.serialize(state):
                return total
            return total + float(plain(self.integrator.computeHeatBathEnergy()))
        return total

    def _temperatures(self, kinetic: float, forces: Array) -> Sequence[float | None]:
        """That of the System and those of its groups, which share their force evaluations."""
        if not self.steps_itself:
            return [self.temperature(kinetic)]
        return View(self.integrator).temperatures(forces)

    def temperature(self, kinetic: float) -> float | None:
        if hasattr(self.integrator, "computeSystemTemperature"):
            return float(self.integrator.computeSystemTemperature().value_in_unit(unit.kelvin))
        dof = self.facts.degrees_of_freedom
        return 2 * kinetic / (dof * BOLTZMANN) if dof > 0 else None
