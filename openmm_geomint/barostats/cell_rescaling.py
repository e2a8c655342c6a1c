"""Stochastic cell rescaling: Bernetti and Bussi (2020).

    d(ln V) = (beta/tau) (P_int - P) dt + sqrt(2 kT beta/(V tau)) dW,

and likewise for each component of another cell, while velocities scale inversely.

Each Euler step of that equation is taken in two halves, one on either side of the particles' time
steps. They then run at the midpoints, whose distribution is exact for a harmonic energy at any
step (Leimkuhler and Matthews 2013). At the ends it would be too wide, and with the pressure taken
half way along the noise too narrow, by the stride over 2 tau. The work of the pressure is the heat.
"""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
from openmm import unit

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.barostats.base import DEFAULT_INTERVAL, Barostat
from openmm_geomint.barostats.piston.coupling import Coupling
from openmm_geomint.barostats.piston.mass import CHECKS, TunePiston, Tuning
from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.quantities import BAR, Quantity, optional_positive

_WATER_COMPRESSIBILITY = 4.5e-5
# Only a gas of a few particles would be thrown about by more in one move.
_MOST_NOISE = 0.01


@dataclass
class CellRescaling(Barostat):
    """A first-order barostat: the volume relaxes without ringing, and fluctuates correctly.

    Parameters
    ----------
    time
        tau (ps), in which the volume relaxes if `compressibility` is right. By default it is
        1 ps, or longer if the measured stiffness of the material requires.
    compressibility
        beta (1/bar). It sets only the rate, and not the ensemble. By default it is water's, or
        more if the material is measured to be softer, as a gas is.

    The other arguments are MTKBarostat's, but there is no mass.

    Examples
    --------
    >>> barostat = CellRescaling(1 * unit.bar, time=5 * unit.picosecond, cell="semi-isotropic")
    """

    _: KW_ONLY
    compressibility: Quantity | None = None

    strides_far = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.compressibility = optional_positive(
            "compressibility", self.compressibility, unit.bar**-1
        )

    def move(self, builder: Builder, coupling: Coupling) -> Propagator:
        builder.declare(
            Variable("cell_inertia", 1),
            Variable("piston_heat", energy="piston_heat"),
            *map(Variable, (*CHECKS, "box_volume")),
        )
        piston = coupling.piston
        noises = {name: builder.noise(f"noise_{name}") for name in coupling.components}
        beta = (self.compressibility or _WATER_COMPRESSIBILITY) / BAR
        pace = builder.roles.stride_policy
        # A stride that the policy has shortened shortens tau as much.
        time = f"({self.tau / pace.long!r}*{coupling.stride})" if pace else repr(self.tau)
        inertia = f"{piston.dimensions**2 / (2 * beta)!r}*{time}*{coupling.stride}*dt"
        tune = _Tune(
            piston,
            inertia,
            self.chooses_inertia,
            coupling.stride,
            coupling.kT,
            time=self.tau,
            longest=pace.long if pace else self.stride,
            softens=self.compressibility is None,
        )
        return _Move(coupling, tune, noises)

    def followers(self, coupling: Coupling) -> dict[str, int]:
        return {"cell_inertia": 2}


@dataclass
class _Move(Propagator):
    """The second half of the last Euler step, a reading of the pressure, and half of the next."""

    coupling: Coupling
    tune: TunePiston
    noises: dict[str, str]
    label = "cell rescaling"

    def advance(self, builder: Builder, t: Time) -> None:
        coupling = self.coupling
        piston = coupling.piston
        kT = coupling.kT
        halves = {name: builder.note(f"_half_step_{name}") for name in coupling.components}
        coupling.strain(halves)
        for name, force in coupling.forces(self.tune).items():
            half = halves[name]
            per_volume = f"{t}^2/({2 * piston.weights[name]!r}*cell_inertia)"
            builder.spreads[half] = f"sqrt({kT}*{per_volume}/volume/2)"
            compliance = builder.let(f"{per_volume}/box_volume")
            push = force
            if builder.facts.removes_momentum:
                # The centre of mass, which is held still, would have pushed with kT/V.
                push = f"({force} + {np.trace(piston.strains[name]):g}*{kT})"
            noise = f"sqrt({kT}*{compliance}/2)*{self.noises[name]}"
            new = builder.let(f"{noise} + {compliance}*{push}/2")
            builder.assign("piston_heat", f"piston_heat + {force}*({half} + {new})")
            builder.assign(half, new)
        coupling.strain(halves)


@dataclass(frozen=True)
class _Tune(TunePiston):
    """Sets the inertia as that of a piston whose mass is ``cell_inertia`` times the volume.

    That mass is proportional to tau. `time` is tau at the stride `longest`.
    """

    time: float
    longest: int
    softens: bool
    """Whether the compressibility is the default one, which may be raised."""
    mass_variable = "cell_inertia"

    @property
    def momenta(self) -> list[str]:
        return []

    @property
    def turn(self) -> float:
        """The midpoints are exact at any stable step, so a long stride need not slow the volume."""
        return min(1, super().turn * math.sqrt(max(1, self.longest / DEFAULT_INTERVAL)))

    def _nominal(self, given: float, at: Tuning) -> float:
        """A material is at least as compressible as its response to a sudden strain says."""
        if not self.softens:
            return given
        time = self.time * at.steps / self.longest
        for_stiffness = at.stiffness * at.duration * time / 2
        for_noise = at.kT * (at.duration / _MOST_NOISE) ** 2
        return min(given, max(for_stiffness, for_noise) / at.per_mass)

    def _rescalings(self, factor: float) -> dict[str, float]:
        return {f"_half_step_{name}": 1 / factor for name in self.piston.strains}

    def _per_mass(self, volume: float) -> float:
        return volume

    def _too_light(self, mass: float, safe: float, at: Tuning) -> SimulationError:
        return SimulationError(
            "The cell is rescaled too fast for this material, and the box would blow up. Use "
            f"barostat_time={self.time * safe / mass:.2g} ps, a smaller compressibility, or no "
            "time, so that the integrator chooses."
        )
