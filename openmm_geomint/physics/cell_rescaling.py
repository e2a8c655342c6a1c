"""Stochastic cell rescaling: Bernetti and Bussi (2020).

    d(ln V) = (beta/tau) (P_int - P) dt + sqrt(2 kT beta/(V tau)) dW,

and likewise for each component of another cell, while momenta scale inversely. The pressure is
taken half way along the noise. A move is then one Verlet step of a piston with a fresh thermal
momentum, and the work on that piston is the heat.
"""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from openmm import unit

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.combinators import RandomStride
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.errors import SimulationError
from openmm_geomint.inputs.quantities import BAR, Quantity, positive
from openmm_geomint.physics.barostat import CellBarostat
from openmm_geomint.physics.loads import Load
from openmm_geomint.physics.mtk_strided import net_forces, strain_cell
from openmm_geomint.physics.particles import Particles
from openmm_geomint.physics.piston_mass import CHECKS, TunePiston

WATER_COMPRESSIBILITY = 4.5e-5


@dataclass
class CellRescaling(CellBarostat):
    """A first-order barostat: the volume relaxes without ringing, and fluctuates correctly.

    Parameters
    ----------
    time
        tau (ps), in which the volume relaxes if `compressibility` is right. By default it is
        1 ps, or longer if the measured stiffness of the material requires.
    compressibility
        beta (1/bar); water's by default. It sets only the rate, and not the ensemble.

    The other arguments are MTKBarostat's, but there is no mass.

    Examples
    --------
    >>> barostat = CellRescaling(1 * unit.bar, time=5 * unit.picosecond, cell="semi-isotropic")
    """

    _: KW_ONLY
    compressibility: Quantity = WATER_COMPRESSIBILITY

    def __post_init__(self) -> None:
        if self.mass is not None:
            raise ValueError("CellRescaling has no mass. Give it a time.")
        super().__post_init__()
        self.compressibility = positive("compressibility", self.compressibility, unit.bar**-1)

    def _couple(self, builder: Builder, particles: Particles) -> Propagator:
        self._require_temperature(builder)
        piston = self._piston(builder.facts, mtk=False)
        builder.declare(
            *self._load.variables,
            Variable("cell_inertia", 1),
            Variable("piston_heat", energy="piston_heat"),
            *map(Variable, CHECKS),
        )
        noises = {name: builder.noise(f"noise_{name}") for name in piston.strains}
        drag = piston.dimensions**2 * self._tau * BAR / self.compressibility
        inertia = f"{drag / 2!r}*{self.interval}*dt"
        tune = _Tune(piston, inertia, not self.time, self.interval, "kT", self._tau)
        return RandomStride(particles, _Move(tune, self._load, particles, noises), self.interval)


@dataclass
class _Move(Propagator):
    tune: TunePiston
    load: Load
    particles: Particles
    noises: dict[str, str]

    def _lower(self, builder: Builder, t: Time) -> None:
        piston = self.tune.piston
        self.tune._lower(builder, t)
        yields, first, second = {}, {}, {}
        for name, E in piston.strains.items():
            yields[name] = builder.let(f"{t}^2/({2 * piston.weight(E)!r}*cell_inertia*box_volume)")
            first[name] = builder.let(f"sqrt(kT*{yields[name]}/2)*{self.noises[name]}")
        strain_cell(builder, piston, self.load, first)
        forces = net_forces(builder, piston, self.load, self.particles._last_kicks)
        for name, E in piston.strains.items():
            # A centre of mass that is held still would have pushed with kT/V.
            missing = f"{np.trace(E) * builder.facts.removes_momentum:g}*kT"
            drift = f"{yields[name]}*({forces[name]} + {missing})"
            second[name] = builder.let(f"{first[name]} + {drift}")
            builder.assign(
                "piston_heat", f"piston_heat + {forces[name]}*({first[name]} + {second[name]})"
            )
        strain_cell(builder, piston, self.load, second)


@dataclass(frozen=True)
class _Tune(TunePiston):
    """That piston's mass is ``cell_inertia`` times the volume, and grows in proportion to tau."""

    time: float
    mass_variable = "cell_inertia"

    @property
    def momenta(self) -> list[str]:
        return []

    def _per_mass(self, volume: float) -> float:
        return volume

    def _too_light(self, mass: float, safe: float, kT: float) -> SimulationError:
        return SimulationError(
            "The cell is rescaled too fast for this material, and the box would blow up. Use "
            f"barostat_time={self.time * safe / mass:.2g} ps, a smaller compressibility, or no "
            "time, so that the integrator chooses."
        )
