"""The density dynamics thermostat of Tapias, Sanders and Bravetti (2016)."""

import math
from dataclasses import KW_ONLY, dataclass

from openmm import unit

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.combinators import Subdivide, Trotter
from openmm_geomint.algebra.expressions import substitute
from openmm_geomint.algebra.flows import Flow
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.inputs.quantities import Quantity, choice, optional_positive
from openmm_geomint.thermostats.base import Thermostat, require_separate_baths
from openmm_geomint.thermostats.densities import read_density
from openmm_geomint.thermostats.timed import Timed

_SUBSTEPS_PER_RADIAN = 3


@dataclass
class DensityDynamics(Timed, Thermostat):
    """dp/dt = -gamma p,  dz/dt = (2K - n kT)/sigma,  d(nu)/dt = gamma = kT phi'(z)/sigma.

    The bath's variable z has the density f = exp(-phi), and H + kT phi(z) + n kT nu is conserved.

    Parameters
    ----------
    temperature
        The bath's temperature (K).
    time
        tau (ps), which sets sigma = kT tau sqrt(n <phi'^2>). The default is 0.1 ps. Far from
        equilibrium a global bath takes substeps by itself.
    density
        "gaussian" (Nose-Hoover), "logistic", "quartic", or f as an expression of ``z``, which
        need not be normalised. An expression needs SymPy.
    coupling
        "global" for one bath, "dof" for one per degree of freedom.
    scale
        sigma (kJ/mol ps), instead of `time`. The paper's zeta is sigma z.

    Examples
    --------
    >>> thermostat = DensityDynamics(300 * unit.kelvin, density="logistic", coupling="dof")
    """

    _: KW_ONLY
    density: str = "gaussian"
    coupling: str = "global"
    scale: Quantity | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        action = unit.kilojoule_per_mole * unit.picosecond
        self.scale = optional_positive("thermostat_scale", self.scale, action)
        self.read_time("a scale", self.scale)
        choice("coupling", self.coupling, ("global", "dof"))
        self._density = read_density(self.density)

    def advance(self, builder: Builder, t: Time) -> None:
        local, f = self.coupling == "dof", self._density
        if local:
            require_separate_baths("coupling='dof'", builder.facts, "coupling='global'")
        n, kinetic = (1, "m*v*v") if local else (builder.facts.degrees_of_freedom, "sum(m*v*v)")
        sigma = self.scale or f"kT*{self.tau * math.sqrt(n * f.information)!r}"
        # Reversing time mirrors the density, which matters only if it is lopsided.
        sign = "1" if f.even else "z_sign"

        def at(text: str, z: str = "z") -> str:
            return substitute(text, {"z": f"{f.centre!r} + {sign}*({z})"})

        builder.declare(
            Variable("z", per_dof=local, odd=True, energy=f"kT*({at(f.phi)})"),
            Variable("nu", per_dof=local, energy=f"{n}*kT*nu", log_metric=f"{n}*nu"),
            *([] if f.even else [Variable("z_sign", 1, odd=True)]),
        )
        push = f"({kinetic} - {n}*kT)/({sigma})"
        gamma = f"kT*{sign}*({at(f.slope)})/({sigma})"
        x_1 = Flow({"z": f"z + t*{builder.masked(push) if local else push}"})
        x_2 = Flow({"v": f"v*exp(-t*{gamma})", "nu": f"nu + t*{gamma}"})
        bath: Propagator = Trotter(x_1, x_2)
        if self.timed and not local:
            stiffness = f"max(abs({at(f.curvature)}), abs({at(f.curvature, f'z + t*{push}')}))"
            frequency = f"sqrt(2*kT*max({kinetic}, {n}*kT)*{stiffness})/({sigma})"
            bath = Subdivide(bath, 1, f"{_SUBSTEPS_PER_RADIAN}*max({frequency}, abs({gamma}))")
        builder.apply(bath, t)
