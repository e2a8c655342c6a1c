"""The Nose-Hoover chain, for whatever it is attached to: particles or a piston."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce

from openmm_geomint.algebra.combinators import Repeat, Subdivide, SuzukiYoshida, Together, Trotter
from openmm_geomint.algebra.flows import FlowWithNotes
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.inputs.quantities import BATH_MASS, Quantity, count, positive

DEFAULT_LENGTH = 3
MOST_LINKS = 32
MOST_SUBSTEPS = 1_000
# A substep turns the fastest link by at most a quarter of a radian.
_SUBSTEPS_PER_RADIAN = 4


def read_links(
    length: int | None, masses: Iterable[Quantity] | None, default: int = DEFAULT_LENGTH
) -> tuple[int, tuple[float, ...] | None]:
    """Check a chain's length against its explicit masses, if it has any."""
    if length is not None:
        length = count("The chain's length", length, most=MOST_LINKS)
    if masses is None:
        return length or default, None
    try:
        given = list(masses)
    except TypeError:
        raise TypeError(f"A chain takes a list of masses, one a link, but got {masses}.") from None
    count("The number of a chain's masses", len(given), most=MOST_LINKS)
    if length not in (None, len(given)):
        raise ValueError(f"A chain of length {length} needs {length} masses, not {len(given)}.")
    return len(given), tuple(positive("A chain's mass", mass, BATH_MASS) for mass in given)


@dataclass(frozen=True)
class Chain:
    """Links named `name`1, `name`2, ... that hold `kinetic` at `dof` kT.

    `copies` is None for a global chain. A per-DOF chain that serves several degrees of freedom
    is stored once for each, and each copy has an equal part of the energy.
    """

    name: str
    kinetic: str
    dof: int
    length: int
    time: float | str
    """tau: a number, or the variable that holds it."""
    explicit_masses: tuple[float, ...] | None
    copies: int | None = None
    kT: str = "kT"
    strided: bool = False
    """Whether one update may span the chain's time or more, as a piston's chain's does."""

    @property
    def masses(self) -> list[str]:
        if self.explicit_masses:
            return [repr(mass) for mass in self.explicit_masses]
        if isinstance(self.time, str):
            return [f"({n}*{self.time}^2*{self.kT})" for n in self._counts]
        return [f"({n * self.time**2!r}*{self.kT})" for n in self._counts]

    @property
    def velocities(self) -> list[str]:
        return [f"{p}/{mass}" for p, mass in zip(self.momenta, self.masses, strict=True)]

    @property
    def warmth(self) -> str:
        """The kinetic energy of the links and of what they hold, over its mean in equilibrium."""
        return f"(({' + '.join(self._kinetics)})/({self.dof + self.length}*{self.kT}))"

    @property
    def variables(self) -> list[Variable]:
        per_dof, copies = self.copies is not None, self.copies or 1
        variables = []
        for eta, n, mass in zip(self._positions, self._counts, self.masses, strict=True):
            variables += [
                Variable(
                    eta,
                    per_dof=per_dof,
                    energy=f"{n / copies!r}*{self.kT}*{eta}",
                    log_metric=f"{n / copies!r}*{eta}",
                ),
                Variable(
                    f"p_{eta}",
                    per_dof=per_dof,
                    odd=True,
                    energy=f"p_{eta}^2/({2 * copies}*{mass})",
                    temperature_power=0.5 if self.explicit_masses else 1,
                ),
            ]
        return variables

    def propagator(
        self,
        scaled: Mapping[str, int | str],
        substeps: int,
        stages: int,
        masked: Callable[[str], str] = str,
    ) -> Propagator:
        """Tuckerman's 4.9. `scaled` gives the power of the friction that each variable feels."""
        p, v, kinetic = self.momenta, self.velocities, self._kinetics[:-1]
        G = [f"({k} - {n}*{self.kT})" for k, n in zip(kinetic, self._counts, strict=True)]

        def link(k: int) -> Propagator:
            force = FlowWithNotes({p[k]: f"{p[k]} + t*{masked(G[k])}"})
            if k + 1 == self.length:
                return force
            return Trotter(FlowWithNotes({p[k]: f"{p[k]}*exp(-t*{v[k + 1]})"}), force)

        scale = FlowWithNotes({name: f"{name}*exp(-{n}*t*{v[0]})" for name, n in scaled.items()})
        move = FlowWithNotes(
            {eta: f"{eta} + t*{vk}" for eta, vk in zip(self._positions, v, strict=True)}
        )
        links = [link(k) for k in reversed(range(self.length))]
        once = SuzukiYoshida(Trotter(*links, Together(scale, move)), stages)
        if self.copies is not None:
            return Repeat(once, substeps)
        return Subdivide(once, substeps, self._rate(v, G[0]))

    def _rate(self, v: list[str], first_force: str) -> str:
        """Off target, the first link drives the second sqrt(dof) times faster than it moves."""
        Q = self.masses
        gains = [*(f"sqrt({Q[k]}/{Q[k + 1]})" for k in range(self.length - 1)), "1"]
        acceleration = f"abs({first_force})/{Q[0]}"
        speeds = [f"(abs({v[0]}) + abs(t)*{acceleration})", *(f"abs({vk})" for vk in v[1:])]
        rates = [f"{gain}*{speed}" for gain, speed in zip(gains, speeds, strict=True)]
        if self.strided:
            # Even links that are at rest get up to speed in the chain's time.
            rates.append(f"sqrt({self.kT}/{Q[-1]})" if self.explicit_masses else f"1/{self.time}")
        fastest = reduce(lambda a, b: f"max({a}, {b})", rates, f"sqrt({acceleration})")
        return f"{_SUBSTEPS_PER_RADIAN}*{fastest}"

    @property
    def _positions(self) -> list[str]:
        return [f"{self.name}{k + 1}" for k in range(self.length)]

    @property
    def momenta(self) -> list[str]:
        return [f"p_{eta}" for eta in self._positions]

    @property
    def _kinetics(self) -> list[str]:
        """Twice the kinetic energy of what the chain holds, and then of each link."""
        links = (f"{p}*{v}" for p, v in zip(self.momenta, self.velocities, strict=True))
        return [self.kinetic, *links]

    @property
    def _counts(self) -> list[int]:
        return [self.dof] + [1] * (self.length - 1)
