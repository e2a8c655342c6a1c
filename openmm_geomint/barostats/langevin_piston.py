"""The Langevin piston of Feller, Zhang, Pastor and Brooks (1995), on the MTK equations."""

from dataclasses import KW_ONLY, dataclass, replace

from openmm_geomint.algebra.builder import Builder
from openmm_geomint.algebra.combinators import Named, Together
from openmm_geomint.algebra.flows import FlowWithNotes
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.barostats.base import Barostat, PistonBarostat
from openmm_geomint.barostats.pace import BATH_TIME
from openmm_geomint.barostats.piston.coupling import Coupling
from openmm_geomint.inputs.quantities import Quantity, positive
from openmm_geomint.inputs.system import SystemFacts
from openmm_geomint.thermostats.langevin import RATE

DEFAULT_PISTON_FRICTION = 1.0
# The friction times the bath's time, at a stride that the barostat has chosen. More would make the
# box creep.
_DAMPING = 0.6
# For a sampler, which fixes the stride at about the long one (1/ps).
_LIGHT_FRICTION = 0.4


@dataclass
class LangevinPiston(PistonBarostat):
    """MTKBarostat's piston, with friction and noise in place of its chain.

    `friction` is the piston's own (1/ps). By default it is 0.6, or less at a long stride, or 1 if
    an interval, a time or a mass is given. The other arguments are MTKBarostat's.

    Examples
    --------
    >>> from openmm import unit
    >>> barostat = LangevinPiston(1 * unit.bar, friction=2 / unit.picosecond)
    """

    _: KW_ONLY
    friction: Quantity | None = None

    strides_far = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.friction is not None:
            self.friction = positive("barostat_friction", self.friction, RATE)

    def with_stride(self, facts: SystemFacts, stride: int) -> Barostat:
        if self.friction is not None or not self.chooses_stride:
            return super().with_stride(facts, stride)
        damped = replace(self, friction=_LIGHT_FRICTION)
        return damped.with_stride(facts, stride)

    def bath(self, builder: Builder, coupling: Coupling) -> Propagator:
        builder.declare(Variable("piston_heat", energy="piston_heat"))
        friction = repr(self.friction or DEFAULT_PISTON_FRICTION)
        if self.friction is None and builder.roles.stride_policy:
            friction = f"({_DAMPING!r}/{BATH_TIME})"
        kept = f"exp(-{friction}*t)"
        flows = []
        for p, W in coupling.momenta.items():
            noise = builder.noise("noise_" + p.removeprefix("p_"))
            new = f"({kept}*{p} + sqrt((1 - {kept}^2)*{W}*{coupling.kT})*{noise})"
            heat = f"piston_heat + ({p}^2 - {new}^2)/(2*{W})"
            flows.append(FlowWithNotes({"piston_heat": heat, p: new}))
        return Named("piston friction and noise", Together(*flows))
