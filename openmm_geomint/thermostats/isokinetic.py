"""Resonance-free multiple time steps: the regulated Nose-Hoover-Langevin equations.

Abreu and Tuckerman (2021). For each degree of freedom, with c = sqrt(n kT/m) and y = p/(m c), the
kinetic energy is n kT ln cosh y, so that the speed u = c tanh y is bounded:

    dx = u dt,   dp = (F - w p) dt,   dw = (p u - kT)/Q dt - gamma w dt + sqrt(2 gamma kT/Q) dW.

The fully regulated form has m u for p in the friction, and (n + 1)/n m u^2 for p u. OpenMM's
velocities hold p/m, so the kicks are the ordinary ones.
"""

from dataclasses import KW_ONLY, dataclass

from openmm import unit

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.combinators import Named, Trotter
from openmm_geomint.algebra.flows import Flow
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.respa import Level, Respa
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.inputs.quantities import Quantity, choice, number, positive
from openmm_geomint.thermostats.base import WholeStepThermostat, require_separate_baths
from openmm_geomint.thermostats.langevin import RATE

FORMS = ("semi", "full")


@dataclass
class Isokinetic(WholeStepThermostat):
    """Bounds the speed of each degree of freedom, so that long outer RESPA steps cannot resonate.

    Positions, and the volume under a barostat, have their exact distribution. Velocities are not
    Maxwellian and motion is slowed, so it is not for dynamics. It takes a flexible model with no
    CMMotionRemover.

    Parameters
    ----------
    temperature
        The bath's temperature (K).
    time
        tau (ps), which sets the mass Q = kT tau^2 of each degree of freedom's bath.
    friction
        gamma (1/ps), on the baths. With 0 the equations are deterministic, and may not be ergodic.
    n
        No speed exceeds sqrt(n kT/m). A larger n moves faster, and resonates sooner.
    form
        "semi" or "full", the two regulated forms. SIN(R) with L = 1 is "full" with n = 1.

    Examples
    --------
    >>> thermostat = Isokinetic(300 * unit.kelvin, time=10 * unit.femtosecond)
    """

    _: KW_ONLY
    time: Quantity = 0.01
    friction: Quantity = 100.0
    n: float = 1.0
    form: str = "semi"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.time = positive("time", self.time, unit.picosecond)
        self.friction = number("friction", self.friction, RATE)
        if self.friction < 0:
            raise ValueError(f"friction cannot be negative, but got {self.friction:g}/ps.")
        self.n = positive("n", self.n, unit.dimensionless)
        choice("form", self.form, FORMS)

    def step(self, builder: Builder, t: Time, levels: tuple[Level, ...]) -> None:
        require_separate_baths("Isokinetic", builder.facts, "Langevin")
        builder.limit_timestep(self.time, levels[-1].substeps)
        n, Q = self.n, f"({self.time**2!r}*kT)"
        c = f"sqrt({n!r}*kT/m)"
        y = f"(v/{c})"
        u = f"({c}*tanh({y}))"
        # The Context reports p u/2, whose mean is kT/2. The first share has the rest of K.
        builder.kinetic_energy = f"m*v*{u}/2"
        rest = f"{n!r}*kT*{_log_cosh(y)} - {builder.kinetic_energy}"
        builder.declare(
            Variable("eta", per_dof=True, energy=f"kT*eta + {rest}", log_metric="eta"),
            Variable("w", per_dof=True, odd=True, energy=f"{Q}*w^2/2"),
        )
        if self.form == "semi":
            drive, scale = f"m*v*{u}", {"eta": "eta + t*w", "v": "v*exp(-t*w)"}
        else:
            drive = f"{(n + 1) / n!r}*m*{u}^2"
            new = _scaled_sinh(f"abs({y})", "exp(-t*w)")
            eta = f"eta + t*w + {_log_cosh(new)} - {_log_cosh(y)}"
            scale = {"eta": eta, "v": f"(2*step(v) - 1)*{c}*{new}"}

        A = Named("bounded drift", Flow({"x": f"x + t*{u}"}))
        G = Named("drive", Flow({"w": f"w + t*{builder.masked(f'({drive} - kT)/{Q}')}"}))
        S = Named("scaling", Flow(scale))
        O = [_Noise(self.friction, self.time)] if self.friction else []  # noqa: E741
        builder.apply(Respa(levels, Trotter(A, G, S, *O)), t)


@dataclass
class _Noise(Propagator):
    friction: float
    time: float
    label = "bath friction and noise"

    def advance(self, builder: Builder, t: Time) -> None:
        builder.declare(Variable("heat", per_dof=True, energy="heat"))
        kept, Q = f"exp(-{self.friction!r}*abs({t}))", f"{self.time**2!r}*kT"
        spread = builder.let(f"sqrt(1 - {kept}^2)/{self.time!r}")
        builder.assign("heat", f"heat + {Q}*w^2/2")
        builder.assign("w", f"{builder.let(kept)}*w + {builder.masked(f'{spread}*gaussian')}")
        builder.assign("heat", f"heat - {Q}*w^2/2")


def _log_cosh(y: str) -> str:
    """Spelt so that nothing overflows, even when atoms overlap at the start."""
    return f"(abs({y}) + log((1 + exp(-2*abs({y})))/2))"


def _scaled_sinh(y: str, factor: str) -> str:
    """asinh(factor sinh y), likewise, for y >= 0."""
    z = f"({factor}*(1 - exp(-2*{y}))/2)"
    return f"({y} + log({z} + sqrt({z}^2 + exp(-2*{y}))))"
