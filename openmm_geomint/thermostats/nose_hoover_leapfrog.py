"""The two Nose-Hoover schemes with which Bond, Leimkuhler and Laird (1999) compare their own."""

from dataclasses import KW_ONLY, dataclass

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.combinators import Together
from openmm_geomint.algebra.flows import Drift, Flow, OpenDrift
from openmm_geomint.algebra.respa import Level, nest, plain_kick
from openmm_geomint.inputs.quantities import choice
from openmm_geomint.thermostats.base import WholeStepThermostat
from openmm_geomint.thermostats.timed import OneLink

# Newton's method reaches rounding error in four, unless the step is near the bath's period.
_ITERATIONS = 8


@dataclass
class LeapfrogNoseHoover(OneLink, WholeStepThermostat):
    """Plain Nose-Hoover, by the generalised leapfrog. It keeps the measure to second order only.

    Parameters
    ----------
    temperature
        The bath's temperature (K).
    time, mass
        tau (ps), which sets Q = n kT tau^2, or Q itself (kJ/mol ps^2). By default tau is 0.1 ps.
    implicit
        True for the paper's scheme 12, False for its scheme 13.

    Examples
    --------
    >>> thermostat = LeapfrogNoseHoover(300, implicit=True)
    """

    _: KW_ONLY
    implicit: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        choice("implicit", self.implicit, (True, False))
        self.implicit = bool(self.implicit)

    def step(self, builder: Builder, t: Time, levels: tuple[Level, ...]) -> None:
        (Q,) = self.link(builder).masses
        builder.keeps_measure = False
        (_implicit if self.implicit else _explicit)(builder, t, levels, Q)


def _explicit(builder: Builder, t: Time, levels: tuple[Level, ...], Q: str) -> None:
    xi = f"p_eta1/{Q}"
    eta = {"eta1": f"eta1 + t/2*{xi}"}
    core = Together(
        Flow({"v": f"v/(1 + t/2*{xi})", **eta}),
        OpenDrift(),
        Flow({"p_eta1": "p_eta1 + t*(sum(m*v*v) - dof*kT)", **eta, "v": f"v*(1 - t/2*{xi})"}),
    )
    builder.apply(nest(levels, plain_kick, core), t)


def _implicit(builder: Builder, t: Time, levels: tuple[Level, ...], Q: str) -> None:
    half = t / 2
    friction = builder.let(f"1 - {half}*p_eta1/{Q}")
    builder.assign("p_eta1", f"p_eta1 + {half}*(sum(m*v*v) - dof*kT)")
    builder.assign("v", f"v*{friction}")
    builder.assign("eta1", f"eta1 + {t}*p_eta1/{Q}")
    builder.apply(nest(levels, plain_kick, Drift()), t)

    # 12e and 12f are one cubic equation for p_eta1.
    kinetic, known = builder.let("sum(m*v*v)"), builder.let(f"p_eta1 - {half}*dof*kT")
    r = f"(1 + {half}*p_eta1/{Q})"
    residual = f"(p_eta1 - {known} - {half}*{kinetic}/{r}^2)"
    with builder.capture() as newton:
        builder.assign("p_eta1", f"p_eta1 - {residual}/(1 + 2*{half}^2*{kinetic}/({Q}*{r}^3))")
    builder.add(*builder.loop(newton, _ITERATIONS))
    builder.assign("v", f"v/{r}")
