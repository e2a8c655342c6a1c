"""The Martyna-Tobias-Klein barostat."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from openmm import unit

from openmm_geomint.algebra import combinators
from openmm_geomint.algebra.builder import Builder
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.inputs.bodies import SCALINGS
from openmm_geomint.inputs.quantities import (
    BAR,
    BATH_MASS,
    BOLTZMANN,
    Quantity,
    choice,
    count,
    number,
    optional_positive,
    positive,
)
from openmm_geomint.physics.chain import MOST_SUBSTEPS, Chain, read_links
from openmm_geomint.physics.mtk_paper import every_step
from openmm_geomint.physics.mtk_strided import strided
from openmm_geomint.physics.particles import Particles
from openmm_geomint.physics.piston import Piston
from openmm_geomint.physics.piston_mass import TunePiston
from openmm_geomint.physics.respa import Level

DEFAULT_TIME = 1.0
DEFAULT_INTERVAL = 20
DEFAULT_STRAIN_STEP = 5e-4
# Without a thermostat, this only turns a time into a mass.
_NOMINAL_KT = BOLTZMANN * 300


@dataclass
class MTKBarostat:
    """An isotropic piston, with a Nose-Hoover chain of its own if the particles have a thermostat.

    It samples V^N exp(-(U + PV)/kT) dV for N scaled bodies, as MonteCarloBarostat does.

    Parameters
    ----------
    pressure
        The external pressure (bar).
    time
        tau (ps), which sets W = (dN + d) kT tau^2 and Q' = kT tau^2. By default it is 1 ps, and
        W is raised as far as the measured stiffness of the material requires.
    interval
        The number of time steps for each move of the box.
    scaling
        "molecules" or "atoms". "auto" scales atoms if `interval` is 1 and nothing is constrained.
    mass, chain_masses
        W and Q'1, Q'2, ... (kJ/mol ps^2), instead of `time`.
    chain_length, chain_substeps, chain_stages
        The piston's chain, as for NoseHooverChain.
    pressure_split
        How 5.17 shares the pressure between RESPA levels: "A" gives it all to the fastest, "B"
        shares it in proportion to the substeps, and {group: pressure} gives measured values.
    strain_step
        The step of the central difference that gives the virial.

    Examples
    --------
    >>> barostat = MTKBarostat(1 * unit.bar, time=2 * unit.picosecond, interval=10)
    """

    pressure: Quantity
    _: KW_ONLY
    time: Quantity | None = None
    interval: int = DEFAULT_INTERVAL
    scaling: str = "auto"
    mass: Quantity | None = None
    chain_masses: Sequence[Quantity] | None = None
    chain_length: int | None = None
    chain_substeps: int = 1
    chain_stages: int = 3
    pressure_split: str | Mapping[int, Quantity] | None = None
    strain_step: float = DEFAULT_STRAIN_STEP

    def __post_init__(self) -> None:
        self.pressure = number("pressure", self.pressure, unit.bar)
        self.time = optional_positive("barostat_time", self.time, unit.picosecond)
        self.interval = count("barostat_interval", self.interval, most=combinators.MOST_INTERVAL)
        choice("scaling", self.scaling, ("auto", *SCALINGS))
        self.mass = optional_positive("barostat_mass", self.mass, BATH_MASS)
        self.chain_length, self.chain_masses = read_links(self.chain_length, self.chain_masses)
        self.chain_substeps = count("chain_substeps", self.chain_substeps, most=MOST_SUBSTEPS)
        self.chain_stages = combinators.require_stages("chain_stages", self.chain_stages)
        self.pressure_split = _read_split(self.pressure_split, self.pressure)
        self.strain_step = positive("strain_step", self.strain_step, unit.dimensionless)
        if not 1e-8 <= self.strain_step <= 1e-2:
            raise ValueError(f"strain_step must be from 1e-8 to 0.01, but got {self.strain_step}.")
        if self.time and self.mass:
            raise ValueError("Give the barostat a time or a mass, not both: each sets the other.")

    def _couple(self, builder: Builder, particles: Particles) -> Propagator:
        """The scheme in which this barostat acts on `particles`, whose variables are declared."""
        facts = builder.facts
        if not facts.periodic:
            raise ValueError(
                "A barostat needs a periodic System, and no force of this one is periodic. Use "
                "nonbondedMethod=PME or CutoffPeriodic, or an integrator at constant volume."
            )
        scaling = self.scaling
        if scaling == "auto":
            scaling = "atoms" if self.interval == 1 and not facts.constrained else "molecules"
        piston = Piston(facts, scaling, self.strain_step)
        tune = self._declare_piston(builder, piston)
        bath = self._declare_bath(builder)
        if self.interval == 1 and scaling == "atoms" and not particles._last_kicks:
            pressures = self._pressures(particles.levels)
            return every_step(facts, pressures, particles.bath, tune, bath)
        if self.pressure_split is not None:
            raise ValueError(
                "pressure_split belongs to the paper's every-step form: barostat_interval=1, "
                "scaling='atoms' and thermostat_position='ends'. Set those, or leave it out."
            )
        return strided(particles, tune, bath)

    def _declare_piston(self, builder: Builder, piston: Piston) -> TunePiston:
        target = builder.variables.get("kT")
        kT = "kT" if target else repr(_NOMINAL_KT)
        factor = piston.inertia * (self.time or DEFAULT_TIME) ** 2
        mass = self.mass or factor * (target.initial if target else _NOMINAL_KT)
        power = 1 if self.time else 0
        builder.declare(
            Variable("pressure", self.pressure * BAR, energy="pressure*volume"),
            Variable(
                "p_eps",
                odd=True,
                energy="p_eps^2/(2*piston_mass)",
                temperature_power=(1 + power) / 2,
            ),
            Variable("piston_mass", mass, temperature_power=power),
            *map(Variable, ("piston_stiffness", "piston_age", "piston_volume")),
            *map(Variable, ("box_volume", "box_lag")),
        )
        nominal = repr(self.mass) if self.mass else f"{factor!r}*{kT}"
        return TunePiston(piston, nominal, not (self.time or self.mass), self.interval, kT)

    def _declare_bath(self, builder: Builder) -> Propagator:
        if "kT" not in builder.variables:
            if self.chain_masses:
                raise ValueError(
                    "Without a temperature the piston has no chain. Leave its masses out."
                )
            return combinators.Sequence()
        length, masses = read_links(self.chain_length, self.chain_masses)
        chain = Chain("xi", "p_eps^2/piston_mass", 1, length, self.time or DEFAULT_TIME, masses)
        builder.declare(*chain.variables)
        return chain.propagator({"p_eps": 1}, self.chain_substeps, self.chain_stages)

    def _pressures(self, levels: tuple[Level, ...]) -> dict[Level, str]:
        """Each level's pressure. The fastest takes the rest, so they add up at any target."""
        split, outer = self.pressure_split, levels[:-1]
        if isinstance(split, Mapping):
            groups = {level.group for level in levels}
            if set(split) != groups:
                raise ValueError(
                    f"pressure_split has groups {sorted(split)}. Give one pressure for each "
                    "force group in respa."
                )
            parts = [repr(split[level.group or 0] * BAR) for level in outer]
        else:
            total = sum(level.substeps for level in levels)
            shares = [0 if split == "A" else level.substeps / total for level in outer]
            parts = [f"{share!r}*pressure" for share in shares]
        return dict(zip(levels, [*parts, " - ".join(["pressure", *parts])], strict=True))


def _read_split(split: Any, pressure: float) -> str | dict[int, float] | None:
    if not isinstance(split, Mapping):
        if split not in (None, "A", "B"):
            raise ValueError(
                f"pressure_split must be 'A', 'B' or {{force group: pressure}}, but got {split!r}."
            )
        return None if split is None else str(split)
    parts = {
        count("A force group", group, least=0, most=31): number("A pressure", part, unit.bar)
        for group, part in split.items()
    }
    if abs(sum(parts.values()) - pressure) > 1e-6 * sum(map(abs, parts.values())):
        raise ValueError(
            f"The parts of pressure_split add up to {sum(parts.values()):g} bar, but the pressure "
            f"is {pressure:g} bar. Make them equal."
        )
    return parts
