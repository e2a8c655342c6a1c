"""The Martyna-Tobias-Klein barostat."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from openmm import unit

from openmm_geomint.algebra import combinators
from openmm_geomint.algebra.builder import FREEZE_ADAPTATION, Builder, Time
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.respa import Level
from openmm_geomint.barostats.base import PistonBarostat
from openmm_geomint.barostats.mtk_every_step import every_step
from openmm_geomint.barostats.pace import BATH_TIME
from openmm_geomint.barostats.piston.coupling import Coupling, Steps
from openmm_geomint.barostats.piston.stirring import stirring
from openmm_geomint.barostats.piston.warm_up import LimitChain
from openmm_geomint.inputs.quantities import BAR, Quantity, count, number
from openmm_geomint.thermostats.chain import MOST_SUBSTEPS, Chain, read_links

CHAIN_TIME = "_piston_chain_time"

_SPLIT_NEEDS = (
    "pressure_split belongs to every-step MTK, which needs an isotropic cell, barostat_interval=1,"
    " scaling='atoms' and thermostat_position='ends'. Set those, or leave it out."
)


@dataclass
class MTKBarostat(PistonBarostat):
    """A piston, with a Nose-Hoover chain of its own if the particles have a thermostat.

    It samples V^N exp(-(U + PV)/kT) dV for N scaled bodies, as MonteCarloBarostat does. It also
    takes the pressure, the cell and the other parameters of `~openmm_geomint.extending.Barostat`.

    Parameters
    ----------
    time
        tau (ps), which sets W = (dN + d) kT tau^2 and Q' = kT tau^2. By default it is 1 ps. W is
        then raised as far as the material's stiffness requires, and Q' as far as the stride does.
    mass, chain_masses
        W and Q'1, Q'2, ... (kJ/mol ps^2), instead of `time`.
    chain_length, chain_substeps, chain_stages
        The piston's chain, as for NoseHooverChain.
    pressure_split
        How 5.17 shares the pressure between RESPA levels: "A" gives it all to the fastest, "B"
        shares it in proportion to the substeps, and {group: pressure} gives measured values.

    Examples
    --------
    >>> barostat = MTKBarostat(1 * unit.bar, time=2 * unit.picosecond, interval=10)
    """

    _: KW_ONLY
    chain_masses: Sequence[Quantity] | None = None
    chain_length: int | None = None
    chain_substeps: int = 1
    chain_stages: int = 3
    pressure_split: str | Mapping[int, Quantity] | None = None

    strides_far = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.chain_length, self.chain_masses = read_links(self.chain_length, self.chain_masses)
        self.chain_substeps = count("chain_substeps", self.chain_substeps, most=MOST_SUBSTEPS)
        self.chain_stages = combinators.require_stages("chain_stages", self.chain_stages)
        if self.pressure_split is not None and self.shape != "isotropic":
            raise ValueError(_SPLIT_NEEDS)
        self.pressure_split = _read_split(self.pressure_split, self.pressure)

    def bath(self, builder: Builder, coupling: Coupling) -> Propagator:
        if not coupling.temperature:
            if self.chain_masses:
                raise ValueError(
                    "Without a temperature the piston has no chain. Leave its masses out."
                )
            return combinators.Sequence()
        piston = coupling.piston
        length, masses = read_links(self.chain_length, self.chain_masses)
        kinetic = " + ".join(f"p_{name}*{piston.velocity(name)}" for name in piston.strains)
        chooses_time = self.time is None and masses is None and self.interval != 1
        builder.note(CHAIN_TIME, self.tau)
        time = CHAIN_TIME if chooses_time else self.tau
        dof = len(piston.strains)
        chain = Chain("xi", kinetic, dof, length, time, masses, kT=coupling.kT, strided=True)
        builder.declare(*chain.variables)
        scaled = dict.fromkeys(coupling.momenta, 1)
        flow = chain.propagator(scaled, self.chain_substeps, self.chain_stages)
        bath: Propagator = combinators.Trotter(*stirring(piston.weights, chain), flow)
        if chooses_time:
            bath = combinators.Together(*self._upkeep(builder, chain), bath)
        return combinators.Named("piston chain", bath)

    def _upkeep(self, builder: Builder, chain: Chain) -> list[Propagator]:
        """What a chain needs before each update, if its time is not given."""
        if builder.roles.stride_policy is None:
            return [_SetChainTime(chain, repr(self.tau))]
        return [_SetChainTime(chain, BATH_TIME), LimitChain(chain)]

    def scheme(self, builder: Builder, steps: Steps) -> Propagator:
        """Strides, or with the settings of Tuckerman et al. (2006) their every-step scheme."""
        particles = steps.particles
        thermostat = particles.bath_at_ends if particles else None
        scales_atoms = self.scaling_for(builder.facts) == "atoms"
        as_published = self.interval == 1 and scales_atoms and self.shape == "isotropic"
        if as_published and particles and thermostat:
            coupling = self.couple(builder, steps, "1")
            tune = self.declare_piston(builder, coupling)
            pressures = self._pressures(particles.levels)
            bath = self.bath(builder, coupling)
            return every_step(builder.facts, pressures, thermostat, tune, bath)
        if self.pressure_split is not None:
            raise ValueError(_SPLIT_NEEDS)
        return super().scheme(builder, steps)

    def _pressures(self, levels: tuple[Level, ...]) -> dict[Level, str]:
        """Each level's pressure. The fastest takes the rest, so they add up at any target."""
        split = self.pressure_split
        slower = levels[:-1]
        if isinstance(split, Mapping):
            if set(split) != {level.group for level in levels}:
                raise ValueError(
                    f"pressure_split has groups {sorted(split)}. Give one pressure for each "
                    "force group in respa."
                )
            parts = [repr(split[level.group or 0] * BAR) for level in slower]
        else:
            total = sum(level.substeps for level in levels)
            shares = [0 if split == "A" else level.substeps / total for level in slower]
            parts = [f"{share!r}*pressure" for share in shares]
        rest = " - ".join(["pressure", *parts])
        return dict(zip(levels, [*parts, rest], strict=True))


@dataclass
class _SetChainTime(Propagator):
    """Gives the chain the time `wanted`, an expression. Each link keeps its kinetic energy."""

    chain: Chain
    wanted: str

    def advance(self, builder: Builder, t: Time) -> None:
        frozen = builder.note(FREEZE_ADAPTATION)
        time = builder.let(f"select({frozen}, {CHAIN_TIME}, {self.wanted})")
        growth = builder.let(f"{time}/{CHAIN_TIME}")
        for momentum in self.chain.momenta:
            builder.assign(momentum, f"{momentum}*{growth}")
        builder.assign(CHAIN_TIME, time)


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
    total = sum(parts.values())
    if abs(total - pressure) > 1e-6 * sum(map(abs, parts.values())):
        raise ValueError(
            f"The parts of pressure_split add up to {total:g} bar, but the pressure "
            f"is {pressure:g} bar. Make them equal."
        )
    return parts
