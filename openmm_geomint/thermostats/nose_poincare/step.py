"""The Nose-Poincare thermostat of Bond, Leimkuhler and Laird (1999), in physical velocities."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from openmm import unit

from openmm_geomint.algebra import combinators
from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.flows import Flow, Kick, OpenDrift, energy_name
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.respa import SINGLE_LEVEL, Level, nest
from openmm_geomint.inputs.quantities import Quantity, positive
from openmm_geomint.thermostats.base import WholeStepThermostat
from openmm_geomint.thermostats.chain import read_links
from openmm_geomint.thermostats.nose_poincare.links import NoseChain
from openmm_geomint.thermostats.nose_poincare.reference_energy import keeping_level, mean_gap_after
from openmm_geomint.thermostats.timed import Timed

DEFAULT_CONFINEMENT = 0.04


@dataclass
class NosePoincare(Timed, WholeStepThermostat):
    """The Hamiltonian flow of s (H_Nose - H0), by a symplectic step.

    With one link, no constraints and no RESPA the step is the paper's 35 to 38. The program sets
    H0 from the state, so it is never stale.

    Parameters
    ----------
    temperature
        The bath's temperature (K).
    time
        tau (ps), which sets Q1 = n kT tau^2 and Qk = kT tau^2/confinement. The default is 0.1 ps.
    length
        The number of links; 1 by default.
    masses
        Q1, Q2, ... (kJ/mol ps^2), instead of `time`.
    confinement
        About the variance of s2, s3, ..., which a chain needs to have an equilibrium.

    Examples
    --------
    >>> thermostat = NosePoincare(300 * unit.kelvin, length=3)
    """

    _: KW_ONLY
    length: int | None = None
    masses: Sequence[Quantity] | None = None
    confinement: float = DEFAULT_CONFINEMENT

    def __post_init__(self) -> None:
        super().__post_init__()
        self.length, self.masses = read_links(self.length, self.masses, default=1)
        self.read_time("masses", self.masses)
        self.confinement = positive("confinement", self.confinement, unit.dimensionless)
        if self.confinement > 1:
            raise ValueError(f"confinement must be at most 1, but got {self.confinement:g}.")

    def check_barostat(self) -> None:
        raise ValueError(
            "NosePoincare cannot work with this barostat, whose moves are not part "
            "of its Hamiltonian, so H0 would go stale and the temperature with it. Use "
            "NoseHooverChain or DensityDynamics, or add a MonteCarloBarostat to the System."
        )

    def step(self, builder: Builder, t: Time, levels: tuple[Level, ...]) -> None:
        length, masses = read_links(self.length, self.masses)
        dof = builder.facts.degrees_of_freedom
        chain = NoseChain(dof, length, self.tau, masses, self.confinement)
        builder.declare(*chain.variables)
        with keeping_level(builder, chain, levels):
            if length == 1 and levels == SINGLE_LEVEL and not builder.facts.constrained:
                _leapfrog(builder, t, chain.masses[0])
            else:
                builder.apply(_splitting(chain, levels), t)
        # It measures the kinetic energy in the drift, though it scales the velocities later too.
        builder.last_kicks = [(group, 0.5 / substeps) for group, substeps in levels]


def _leapfrog(builder: Builder, h: Time, Q: str) -> None:
    """Equations 35 to 38."""
    builder.limit_order(2)
    potential = "(energy + dof*kT*(1 + log_s1) - H0)"
    builder.apply(Kick(), h / 2)
    if not builder.facts.barostats:
        builder.update_state()
    K = builder.let("sum(m*v*v)/2")
    C = builder.let(f"{h}/2*({potential} - {K}) - pi1")
    builder.assign("pi1", f"-2*{C}/(1 + sqrt(1 - {C}*{h}/{Q}))")
    growth = builder.let(f"(1 + a)/(1 - a); a = {h}*pi1/(2*{Q})")
    builder.assign("log_s1", f"log_s1 + log({growth})")
    builder.assign("x", f"x + {h}/2*(1 + 1/{growth})*v")
    builder.assign("v", f"v/{growth}")
    builder.assign("pi1", f"pi1 + {h}/2*({K}/{growth}^2 - {potential} - pi1^2/(2*{Q}))")
    builder.assign("H0_mean_gap", mean_gap_after(h, f"{K}*(1 + 1/{growth}^2)"))
    builder.apply(Kick(), h / 2)


def _splitting(chain: NoseChain, levels: tuple[Level, ...]) -> Propagator:
    """Each term of the Hamiltonian has an exact flow, and RATTLE's drift is symplectic too."""

    def kicks(level: Level) -> list[Propagator]:
        return [Flow({"pi1": f"pi1 - t*{energy_name(level.group)}"}), Kick(level.group)]

    logarithm = Flow({"pi1": "pi1 - t*(dof*kT*(1 + log_s1) - H0)"})
    heat = Flow({"pi1": "pi1 + t*sum(m*v*v)/2", "H0_mean_gap": mean_gap_after("t", "sum(m*v*v)")})
    drift = combinators.Together(OpenDrift(), heat)
    return combinators.Trotter(chain.propagator, logarithm, nest(levels, kicks, drift))
