"""The Nose-Hoover chain thermostat."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.combinators import require_stages
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.inputs.quantities import Quantity, choice, count
from openmm_geomint.inputs.system import SystemFacts
from openmm_geomint.thermostats.base import Thermostat, require_separate_baths
from openmm_geomint.thermostats.chain import MOST_SUBSTEPS, Chain, read_links
from openmm_geomint.thermostats.timed import Timed

COUPLINGS = ("global", "particle", "dof")


@dataclass
class NoseHooverChain(Timed, Thermostat):
    """dp/dt = -p p_eta1/Q1, with each link of the chain thermostatting the one before.

    Parameters
    ----------
    temperature
        The bath's temperature (K).
    time
        tau (ps), which sets Q1 = n kT tau^2 for n degrees of freedom and Qk = kT tau^2.
        The default is 0.1 ps.
    length
        The number of links; 3 by default. One link is plain Nose-Hoover.
    substeps, stages
        n_c, and the number of Suzuki-Yoshida stages (1, 3, 5 or 7). Far from equilibrium a
        global chain takes more substeps by itself.
    coupling
        "global" for one chain, "particle" for one per particle, "dof" for one per degree of
        freedom.
    masses
        Q1, Q2, ... (kJ/mol ps^2), instead of `time`.
    atoms
        The indices of the particles on which it acts; by default all.

    Examples
    --------
    >>> from openmm import unit
    >>> thermostat = NoseHooverChain(300 * unit.kelvin, time=0.2 * unit.picosecond, length=5)
    """

    _: KW_ONLY
    length: int | None = None
    substeps: int = 1
    stages: int = 3
    coupling: str = "global"
    masses: Sequence[Quantity] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.length, self.masses = read_links(self.length, self.masses)
        self.read_time("masses", self.masses)
        self.substeps = count("chain_substeps", self.substeps, most=MOST_SUBSTEPS)
        self.stages = require_stages("chain_stages", self.stages)
        choice("coupling", self.coupling, COUPLINGS)

    @property
    def response_time(self) -> float:
        # Local chains need no sum, and one link rings for so long that a stride could drive it.
        return self.tau if self.timed and self.coupling == "global" and self.length != 1 else 0.0

    @property
    def only_scales(self) -> bool:
        return self.coupling == "global"

    def advance(self, builder: Builder, t: Time) -> None:
        chain = self._chain(builder.facts)
        builder.declare(*chain.variables)
        scaled = {"v": 1}
        if self.coupling == "particle":
            # Scaled along with v, so that the slow vector expression runs once.
            builder.declare(Variable("particle_kinetic", per_dof=True))
            builder.assign("particle_kinetic", "m*dot(v, v)")
            scaled["particle_kinetic"] = 2
            builder.roles.copies_of_a_bath = builder.facts.dimensions
        masked = str if self.coupling == "global" else builder.masked
        builder.apply(chain.propagator(scaled, self.substeps, self.stages, masked), t)

    def _chain(self, facts: SystemFacts) -> Chain:
        if self.coupling != "global":
            require_separate_baths(f"coupling={self.coupling!r}", facts, "coupling='global'")
        kinetic, dof, copies = {
            "global": ("sum(m*v*v)", facts.degrees_of_freedom, None),
            "particle": ("particle_kinetic", facts.dimensions, facts.dimensions),
            "dof": ("m*v*v", 1, 1),
        }[self.coupling]
        length, masses = read_links(self.length, self.masses)
        return Chain("eta", kinetic, dof, length, self.tau, masses, copies)
