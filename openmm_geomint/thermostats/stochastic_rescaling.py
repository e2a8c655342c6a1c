"""Stochastic velocity rescaling: Bussi, Donadio and Parrinello (2007)."""

import math
from dataclasses import dataclass

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.thermostats.base import Thermostat
from openmm_geomint.thermostats.timed import Timed

_MOST_SQUARES = 8
# Beyond that many squares a try fails less than once in 100, so all of them once in 1e12.
_TRIES = 6


@dataclass
class StochasticRescaling(Timed, Thermostat):
    """dK = (K0 - K) dt/tau + 2 sqrt(K K0/(n tau)) dW, solved exactly, by scaling all velocities.

    Parameters
    ----------
    temperature
        The bath's temperature (K).
    time
        tau (ps), in which the kinetic energy would relax. The default is 0.1 ps.
    atoms
        The indices of the particles on which it acts; by default all.

    Examples
    --------
    >>> from openmm import unit
    >>> thermostat = StochasticRescaling(300 * unit.kelvin, time=0.5 * unit.picosecond)
    """

    exact = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.read_time()

    @property
    def response_time(self) -> float:
        return self.tau

    @property
    def only_scales(self) -> bool:
        return True

    def advance(self, builder: Builder, t: Time) -> None:
        builder.declare(Variable("heat", energy="heat"))
        across = _chi_squared(builder, builder.facts.degrees_of_freedom - 1)
        c, old = builder.let(f"exp(-abs({t})/{self.tau!r})"), builder.let("sum(m*v*v)")
        along = f"sqrt({c}*{old}) + sqrt((1 - {c})*kT)*gaussian"
        # Exact rest has no direction to scale along.
        new = builder.let(f"select({old}, ({along})^2 + (1 - {c})*kT*{across}, 0)")
        builder.assign("heat", f"heat + ({old} - {new})/2")
        scale = builder.let(f"sqrt({new}/select({old}, {old}, 1))")
        builder.assign("v", f"v*{scale}")


def _chi_squared(builder: Builder, n: int) -> str:
    """The sum of n squared Gaussians. For many, by Marsaglia and Tsang's (2000) rejection."""
    if n <= _MOST_SQUARES:
        return builder.let(" + ".join(["0", *(builder.let("gaussian^2") for _ in range(n))]))
    d, result = n / 2 - 1 / 3, builder.let(str(n))
    with builder.capture() as attempt:
        z = builder.let("gaussian")
        w = builder.let(f"max(1e-30, (1 + {z}/{3 * math.sqrt(d)!r})^3)")
        accepted = f"step({z}^2/2 + {d!r}*(1 - {w} + log({w})) - log(max(1e-30, uniform)))"
        builder.assign(result, f"select({accepted}, {2 * d!r}*{w}, {result})")
    builder.add(*builder.loop(attempt, _TRIES))
    return result
