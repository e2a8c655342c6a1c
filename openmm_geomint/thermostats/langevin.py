"""The Langevin thermostat. In the middle of the step it gives BAOAB."""

from dataclasses import KW_ONLY, dataclass

from openmm import unit

from openmm_geomint.algebra.builder import SETTING, Builder, Time
from openmm_geomint.algebra.pacing import MOST_DAMPING
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.inputs.quantities import Quantity, positive
from openmm_geomint.thermostats.base import Thermostat

DEFAULT_FRICTION = 1.0
FRICTION = SETTING + "friction"
RATE = unit.picosecond**-1


@dataclass
class Langevin(Thermostat):
    """dv = -gamma v dt + sqrt(2 gamma kT/m) dW, solved exactly and projected onto the constraints.

    Each degree of freedom keeps its own account of the heat, so no step needs a sum.

    Parameters
    ----------
    temperature
        The bath's temperature (K).
    friction
        gamma (1/ps).
    atoms
        The indices of the particles on which it acts; by default all.

    Examples
    --------
    >>> thermostat = Langevin(300 * unit.kelvin, friction=2 / unit.picosecond)
    """

    _: KW_ONLY
    friction: Quantity = DEFAULT_FRICTION

    exact = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.friction = positive("friction", self.friction, RATE)

    @property
    def response_time(self) -> float:
        return float(1 / self.friction)

    @property
    def longest_wait(self) -> float:
        return MOST_DAMPING * self.response_time

    def advance(self, builder: Builder, t: Time) -> None:
        builder.declare(Variable("heat", per_dof=True, energy="heat"))
        kept = builder.let(f"exp(-{builder.setting('friction', self.friction)}*abs({t}))")
        spread = builder.let(f"sqrt((1 - {kept}^2)*kT)")
        noise = builder.masked(f"{spread}*gaussian/sqrt(m)")
        builder.assign("heat", "heat + m*v*v/2")
        builder.assign("v", f"{kept}*v + {noise}")
        # Like a constraint, the remover takes its part of the noise before the heat is counted.
        builder.remove_momentum()
        builder.assign("heat", "heat - m*v*v/2")
