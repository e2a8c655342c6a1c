"""The Langevin thermostat. In the middle of the step it gives BAOAB."""

from dataclasses import KW_ONLY, dataclass

from openmm import unit

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.inputs.quantities import BOLTZMANN, Quantity, kelvins, positive

DEFAULT_FRICTION = 1.0
RATE = unit.picosecond**-1


@dataclass
class Langevin(Propagator):
    """dv = -gamma v dt + sqrt(2 gamma kT/m) dW, solved exactly and projected onto the constraints.

    Each degree of freedom keeps its own account of the heat, so no step needs a sum.

    Parameters
    ----------
    temperature
        The bath's temperature (K).
    friction
        gamma (1/ps).

    Examples
    --------
    >>> thermostat = Langevin(300 * unit.kelvin, friction=2 / unit.picosecond)
    """

    temperature: Quantity
    _: KW_ONLY
    friction: Quantity = DEFAULT_FRICTION

    def __post_init__(self) -> None:
        self.temperature = kelvins(self.temperature)
        self.friction = positive("friction", self.friction, RATE)

    @property
    def _exact(self) -> bool:
        return True

    def _lower(self, builder: Builder, t: Time) -> None:
        builder.declare(
            Variable("kT", BOLTZMANN * self.temperature),
            Variable("heat", per_dof=True, energy="heat"),
        )
        kept = builder.let(f"exp(-{self.friction!r}*abs({t}))")
        spread = builder.let(f"sqrt((1 - {kept}^2)*kT)")
        noise = builder.masked(f"{spread}*gaussian/sqrt(m)")
        builder.assign("heat", "heat + m*v*v/2")
        builder.assign("v", f"{kept}*v + {noise}")
        # Like a constraint, the remover takes its part of the noise before the heat is counted.
        builder.remove_momentum()
        builder.assign("heat", "heat - m*v*v/2")
