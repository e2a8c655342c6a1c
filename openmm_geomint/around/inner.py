"""The user's own integrator, as the barostat that runs around it sees it."""

import math
import re

import numpy as np
import openmm
from openmm import unit

from openmm_geomint.algebra.expressions import RANDOM
from openmm_geomint.box.reading import read_velocities
from openmm_geomint.inputs.bodies import bodies_of
from openmm_geomint.inputs.quantities import BOLTZMANN, Quantity, kelvins, number
from openmm_geomint.inputs.system import SystemFacts, read_system
from openmm_geomint.runtime.links import Link

_ANDERSEN = openmm.AndersenThermostat.Temperature()
_UNSUITED = {
    "VariableVerletIntegrator": "has a variable step, and the piston needs a fixed one",
    "VariableLangevinIntegrator": "has a variable step, and the piston needs a fixed one",
    "CompoundIntegrator": "is made of several. Choose one of them",
    "RPMDIntegrator": "has many copies of the System. Use RPMDMonteCarloBarostat",
    "QTBIntegrator": "does not sample the classical ensemble that the piston assumes",
}


class InnerIntegrator(Link):
    """What can be read of any integrator. As a link, it keeps its temperature the piston's."""

    def __init__(self, integrator: openmm.Integrator, system: openmm.System) -> None:
        self.integrator = integrator
        self._name = type(integrator).__name__
        self._custom = isinstance(integrator, openmm.CustomIntegrator)
        count = integrator.getNumComputations() if self._custom else 0
        self._steps = [integrator.getComputationStep(i) for i in range(count)]
        baths = (f for f in system.getForces() if isinstance(f, openmm.AndersenThermostat))
        self._andersen = next((f.getDefaultTemperature() / unit.kelvin for f in baths), None)
        count = integrator.getNumGlobalVariables() if self._custom else 0
        self._globals = [integrator.getGlobalVariableName(i) for i in range(count)]
        self._has_kT = "kT" in self._globals
        chains = isinstance(integrator, openmm.NoseHooverIntegrator)
        self.has_state = chains or self._custom
        """Whether it reads data of its own from a State."""
        self.carried_energies = _carried_energies(self._steps)
        self._weights = _shares_of_molecules(integrator, system) if chains else [1.0]

    @property
    def kind(self) -> str:
        """A text that is the same for two integrators whose saved data has the same layout."""
        if not self._custom:
            return type(openmm.XmlSerializer.clone(self.integrator)).__name__
        return f"CustomIntegrator {self._globals} {self.integrator.getNumPerDofVariables()}"

    @property
    def named_groups(self) -> frozenset[int]:
        words = self._words()
        return frozenset(g for g in range(32) if {f"f{g}", f"energy{g}"} & words)

    @property
    def reads_energy(self) -> bool:
        return "energy" in self._words()

    @property
    def has_unknown_baths(self) -> bool:
        return self._custom and not (self._andersen or RANDOM & self._words())

    def check(self, facts: SystemFacts | None) -> None:
        kinds = (kind.__name__ for kind in type(self.integrator).__mro__)
        flaw = next((_UNSUITED[kind] for kind in kinds if kind in _UNSUITED), None)
        if any(target == "dt" for _, target, _ in self._steps):
            flaw = _UNSUITED["VariableVerletIntegrator"]
        if flaw:
            raise ValueError(f"with_barostat cannot take a {self._name}: it {flaw}.")
        if "AMD" in self._name:
            raise ValueError(
                f"The barostat would feel the potential without the boost of the {self._name}, so "
                "the run could not be reweighted. Equilibrate the box first, and then run it at "
                "constant volume."
            )
        if not (self._andersen or self._is_thermostat()):
            raise ValueError(
                f"This {self._name} has no thermostat, and with_barostat needs one. Use "
                "LangevinMiddleIntegrator, say, or MTKIntegrator with temperature=None for NPH."
            )
        if facts and self.named_groups and "f" not in self._words():
            for force in facts.forces:
                if force.group not in self.named_groups:
                    raise ValueError(
                        f"This {self._name} never applies force group {force.group} "
                        f"({force.name}), but the barostat would feel it. Add that group to it."
                    )

    def temperature(self, given: Quantity | None) -> float:
        """Its temperature in K, which must agree with any that is given."""
        if given is not None:
            self.trust_kT_if(BOLTZMANN * kelvins(given))
        own = self._own_temperature(None)
        if given is None and own is None:
            raise ValueError(
                f"This {self._name} has no getTemperature. Pass its thermostat's temperature, as "
                "in with_barostat(system, integrator, barostat, temperature=300*kelvin)."
            )
        if (
            given is not None
            and own
            and not np.isclose(kelvins(given), [own, *self._each()], 1e-4).any()
        ):
            raise ValueError(
                f"temperature is {kelvins(given):g} K, but the {self._name} is set to {own:g} K. "
                "Leave temperature out."
            )
        return kelvins(given if own is None else own)

    def trust_kT_if(self, kT: float) -> None:
        """Use a global named kT only if it has this value. It may mean something else."""
        if self._has_kT:
            theirs = self.integrator.getGlobalVariableByName("kT")
            self._has_kT = math.isclose(theirs, kT, rel_tol=1e-4)

    def read(self, context: openmm.Context | None) -> dict[str, float]:
        own = self._own_temperature(context)
        return {} if own is None else {"kT": BOLTZMANN * own}

    def write(self, context: openmm.Context | None, name: str, targets: dict[str, float]) -> None:
        if name != "kT":
            return
        temperature = targets["kT"] / BOLTZMANN
        if self._andersen and context:
            context.setParameter(_ANDERSEN, temperature)
        if each := self._each():
            for chain, own in enumerate(each):
                self.integrator.setTemperature(
                    own * temperature / np.dot(self._weights, each), chain
                )
        elif hasattr(self.integrator, "setTemperature"):
            self.integrator.setTemperature(temperature * unit.kelvin)
        elif self._has_kT:
            self.integrator.setGlobalVariableByName("kT", targets["kT"])

    def require_writable(self, name: str) -> None:
        can_set = hasattr(self.integrator, "setTemperature") or self._has_kT or self._andersen
        if name == "kT" and not can_set:
            raise ValueError(
                f"This {self._name} has no setTemperature, and no global variable kT in kJ/mol, so "
                "only the barostat would get the new temperature. Give it one of the two."
            )

    def step(self, steps: int) -> None:
        # The instance's own step leads back to the barostat.
        type(self.integrator).step(self.integrator, steps)

    def drop_forces(self, context: openmm.Context) -> None:
        """Make a CustomIntegrator drop its cached forces, since it does not hear of a move."""
        if not self._custom:
            return
        if "f" in re.findall(r"\w+", self.integrator.getKineticEnergyExpression()):
            context.setVelocities(read_velocities(context))
        else:
            # That leaves the atoms on the device.
            context.getState(energy=True, groups=0)

    def cool_dipoles(
        self, context: openmm.Context, facts: SystemFacts, temperature: Quantity
    ) -> None:
        """Cool the Drude pairs, since a CompoundIntegrator draws velocities without its parts."""
        temperature = number("temperature", temperature, unit.kelvin)
        chains = isinstance(self.integrator, openmm.DrudeNoseHooverIntegrator)
        getter = "getRelativeTemperature" if chains else "getDrudeTemperature"
        if not (hasattr(self.integrator, getter) and temperature):
            return
        pairs = facts.shells[facts.masses[facts.shells].all(axis=1)]
        velocities = read_velocities(context)
        ratio = getattr(self.integrator, getter)().value_in_unit(unit.kelvin) / temperature
        # The parent keeps its velocity, which the constraints have seen to.
        relative = velocities[pairs[:, 0]] - velocities[pairs[:, 1]]
        velocities[pairs[:, 0]] = velocities[pairs[:, 1]] + math.sqrt(ratio) * relative
        context.setVelocities(velocities)

    def _each(self) -> list[float]:
        """The temperatures of a NoseHooverIntegrator's thermostats, if it has several."""
        chains = range(len(self._weights)) if len(self._weights) > 1 else ()
        return [self.integrator.getTemperature(chain) / unit.kelvin for chain in chains]

    def _own_temperature(self, context: openmm.Context | None) -> float | None:
        """The temperature of the molecules' centres, whose ideal pressure the piston feels."""
        if len(self._weights) > 1:
            return float(np.dot(self._weights, self._each()))
        if hasattr(self.integrator, "getTemperature"):
            return number("temperature", self.integrator.getTemperature(), unit.kelvin)
        if self._andersen:
            return float(context.getParameter(_ANDERSEN) if context else self._andersen)
        return self.integrator.getGlobalVariableByName("kT") / BOLTZMANN if self._has_kT else None

    def _is_thermostat(self) -> bool:
        if not self._custom:
            return hasattr(self.integrator, "getTemperature")
        # A thermostat draws noise, or feeds the velocities back through a variable of its own.
        feeds = (text for _, target, text in self._steps if target not in ("x", "v"))
        return "v" in re.findall(r"\w+", " ".join(feeds)) or bool(RANDOM & self._words())

    def _words(self) -> set[str]:
        return {word for _, _, text in self._steps for word in re.findall(r"\w+", text)}


def _carried_energies(steps: list[tuple[int, str, str]]) -> list[str]:
    """The variables in which one step hands its last energy to the next, to measure work."""
    found = []
    later: set[str] = set()
    for _, target, text in reversed(steps):
        if target == "x":
            break
        if text.strip() == "energy" and target not in later:
            found.append(target)
        later |= set(re.findall(r"\w+", text))
    read = {word for _, _, text in steps for word in re.findall(r"\w+", text)}
    return [name for name in found if name in read]


def _shares_of_molecules(
    integrator: openmm.NoseHooverIntegrator, system: openmm.System
) -> list[float]:
    """How much of the molecules' motion each thermostat sets. Free atoms follow the others."""
    if integrator.getNumThermostats() < 2:
        return [1.0]
    facts = read_system(system)
    bodies = bodies_of(facts, "molecules")
    shares = []
    for chain in map(integrator.getThermostat, range(integrator.getNumThermostats())):
        held = np.zeros((len(facts.masses), 3))
        held[[*chain.getThermostatedAtoms(), *np.ravel(chain.getThermostatedPairs()).tolist()]] = 1
        shares.append(bodies.centres(held).sum())
    return list(np.divide(shares, sum(shares)))
