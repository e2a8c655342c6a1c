"""The Nose-Hoover power thermostat of Sergi and Ferrario (2001), equations 24 to 34."""

from dataclasses import KW_ONLY, dataclass

from openmm import unit

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.combinators import SuzukiYoshida
from openmm_geomint.algebra.flows import Drift, Flow, Kick, force_name
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.respa import Level, nest
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.inputs.quantities import Quantity, choice, number
from openmm_geomint.thermostats.base import WholeStepThermostat
from openmm_geomint.thermostats.timed import OneLink

DEFAULT_POWER_TIME = 0.01
_SHORTEST_DRIFT = 1e-3


@dataclass
class NoseHooverPower(OneLink, WholeStepThermostat):
    """Nose-Hoover with dq/dt = (1 + tau u) v and d(p_eta)/dt = 2K - n kT + tau F.v, u = p_eta/M.

    Particles do not move at their velocities, so use it for static averages only.

    Parameters
    ----------
    temperature
        The bath's temperature (K).
    time, mass
        A time (ps) that sets M = n kT time^2, or M itself (kJ/mol ps^2). The default is 0.1 ps.
    power_time
        tau (ps), best near 1/omega of the motion to be stirred. 0 is plain Nose-Hoover.
    order
        2, or 4 for three times the force evaluations.

    Examples
    --------
    >>> thermostat = NoseHooverPower(300 * unit.kelvin, power_time=0.02, order=4)
    """

    _: KW_ONLY
    power_time: Quantity = DEFAULT_POWER_TIME
    order: int = 2

    def __post_init__(self) -> None:
        super().__post_init__()
        self.power_time = number("power_time", self.power_time, unit.picosecond)
        choice("order", self.order, (2, 4))
        self.order = int(self.order)

    def step(self, builder: Builder, t: Time, levels: tuple[Level, ...]) -> None:
        (M,) = self.link(builder).masses
        builder.declare(Variable("power_time", self.power_time, odd=True))
        u = f"p_eta1/{M}"
        l_34 = Flow({"v": f"v*exp(-t*{u})", "eta1": f"eta1 + t*{u}"})

        def kicks(level: Level) -> list[Propagator]:
            power = f"power_time*{force_name(level.group)}*v"
            if level != levels[-1]:
                return [Flow({"p_eta1": f"p_eta1 + t*sum({power})"}), Kick(level.group)]
            l_5 = Flow({"p_eta1": f"p_eta1 + t*(sum(m*v*v + {power}) - dof*kT)"})
            return [l_5, l_34, Kick(level.group)]

        step = nest(levels, kicks, _StretchedDrift(f"1 + power_time*{u}"))
        builder.apply(SuzukiYoshida(step, self.order - 1), t)


@dataclass
class _StretchedDrift(Propagator):
    stretch: str
    label = "drift"

    def advance(self, builder: Builder, t: Time) -> None:
        stretch = self.stretch
        if builder.facts.constrained:
            # RATTLE divides by the drift's time.
            too_short = f"step({_SHORTEST_DRIFT} - abs({stretch}))"
            stretch = f"select({too_short}, {_SHORTEST_DRIFT}, {stretch})"
        builder.apply(Drift(), Time(symbol=builder.let(f"{t}*({stretch})")))
