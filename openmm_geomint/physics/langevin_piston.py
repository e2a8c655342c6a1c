"""The Langevin piston of Feller, Zhang, Pastor and Brooks (1995), on the MTK equations."""

from dataclasses import KW_ONLY, dataclass

from openmm_geomint.algebra.builder import Builder
from openmm_geomint.algebra.combinators import RandomStride, Sequence
from openmm_geomint.algebra.flows import Flow
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.inputs.quantities import Quantity, positive
from openmm_geomint.physics.barostat import CellBarostat
from openmm_geomint.physics.langevin import DEFAULT_FRICTION, RATE
from openmm_geomint.physics.mtk_strided import piston_move
from openmm_geomint.physics.particles import Particles
from openmm_geomint.physics.piston import Piston


@dataclass
class LangevinPiston(CellBarostat):
    """MTKBarostat's piston, with friction and noise in place of its chain.

    `friction` is the piston's own (1/ps). The other arguments are MTKBarostat's.

    Examples
    --------
    >>> from openmm import unit
    >>> barostat = LangevinPiston(1 * unit.bar, friction=2 / unit.picosecond)
    """

    _: KW_ONLY
    friction: Quantity = DEFAULT_FRICTION

    def __post_init__(self) -> None:
        super().__post_init__()
        self.friction = positive("barostat_friction", self.friction, RATE)

    def _couple(self, builder: Builder, particles: Particles) -> Propagator:
        self._require_temperature(builder)
        piston = self._piston(builder.facts)
        tune = self._declare_piston(builder, piston)
        builder.declare(Variable("piston_heat", energy="piston_heat"))
        bath = Sequence(*(self._bath(builder, piston, name) for name in piston.strains))
        move = piston_move(particles, tune, self._load, bath)
        return RandomStride(particles, move, self.interval)

    def _bath(self, builder: Builder, piston: Piston, name: str) -> Propagator:
        p, W = f"p_{name}", f"({piston.weight(piston.strains[name])!r}*piston_mass)"
        kept = f"exp(-{self.friction!r}*t)"
        new = f"({kept}*{p} + sqrt((1 - {kept}^2)*{W}*kT)*{builder.noise(f'noise_{name}')})"
        return Flow({"piston_heat": f"piston_heat + ({p}^2 - {new}^2)/(2*{W})", p: new})
