"""The links of a Nose-Poincare chain, and the part of its Hamiltonian that is theirs alone.

    s1 [sum_j pi_j^2/(2 Q_j s_(j+1)^2) + sum_(j>1) (kT ln s_j + f(s_j))]

Without f, as in A8 of Bond et al., s_j has no equilibrium. Here f = kT (s - 1/s)^2/(8 c). Near
s = 1 that is a harmonic well of variance c, and unlike one it keeps s away from zero.
"""

from dataclasses import dataclass

from openmm_geomint.algebra.combinators import Subdivide, Trotter
from openmm_geomint.algebra.flows import Flow
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.variables import Variable

# Only the rates of the upper links depend on the unit in which s1 is measured.
_S1 = "exp(log_s1 - log_s1_unit)"
_SUBSTEPS_PER_RADIAN = 2


@dataclass(frozen=True)
class NoseChain:
    dof: int
    length: int
    time: float
    explicit_masses: tuple[float, ...] | None
    confinement: float

    @property
    def masses(self) -> list[str]:
        if self.explicit_masses:
            return [repr(mass) for mass in self.explicit_masses]
        weights = [self.dof] + [1 / self.confinement] * (self.length - 1)
        return [f"({n * self.time**2!r}*kT)" for n in weights]

    @property
    def variables(self) -> list[Variable]:
        # The measure is canonical in s and s*p, and the variables are ln(s) and v.
        variables = []
        for j in range(1, self.length + 1):
            n, energy = (1, self._well(j)) if j > 1 else (self.dof + 1, f"{self.dof}*kT*log_s1")
            power = 0.5 if self.explicit_masses else 1
            variables += [
                Variable(f"log_s{j}", energy=energy, log_metric=f"{n}*log_s{j}"),
                Variable(f"pi{j}", odd=True, energy=self._kinetic(j), temperature_power=power),
            ]
        return variables + [Variable("log_s1_unit")] * (self.length > 1)

    @property
    def propagator(self) -> Propagator:
        upper = range(self.length, 1, -1)
        if not upper:
            return self._move(1)
        once = Trotter(*map(self._confine, upper), *map(self._move, upper), self._move(1))
        return Subdivide(once, 1, self._rate)

    def _mass(self, j: int) -> str:
        Q = self.masses[j - 1]
        return f"({Q}*exp(2*log_s{j + 1}))" if j < self.length else Q

    def _kinetic(self, j: int) -> str:
        return f"pi{j}^2/(2*{self._mass(j)})"

    def _well(self, j: int) -> str:
        return f"kT*(log_s{j} + sinh(log_s{j})^2/{2 * self.confinement!r})"

    def _confine(self, j: int) -> Propagator:
        slope = f"kT*(1 + sinh(2*log_s{j})/{2 * self.confinement!r})*exp(-log_s{j})"
        return Flow({f"pi{j}": f"pi{j} - t*{_S1}*{slope}", "pi1": f"pi1 - t*{self._well(j)}"})

    def _move(self, j: int) -> Propagator:
        """The exact flow of s1 times the kinetic energy of link j, which that flow conserves."""
        updates = {}
        if j < self.length:
            updates[f"pi{j + 1}"] = f"pi{j + 1} + 2*t*{_S1}*{self._kinetic(j)}*exp(-log_s{j + 1})"
        if j == 1:
            a = f"(1 + t*pi1/(2*{self._mass(1)}))"
            updates |= {"log_s1": f"log_s1 + 2*log({a})", "v": f"v/{a}^2", "pi1": f"pi1/{a}"}
        else:
            updates[f"log_s{j}"] = f"log(exp(log_s{j}) + t*{_S1}*pi{j}/{self._mass(j)})"
            updates["pi1"] = f"pi1 - t*{self._kinetic(j)}"
        return Flow(updates)

    @property
    def _rate(self) -> str:
        """A link that holds the energy E rebounds from s = 0 about 4 c E/kT times faster."""
        shares = [v.energy for v in self.variables if v.name != "log_s1"]
        excitation = f"(1 + {4 * self.confinement!r}*abs({' + '.join(shares)})/kT)"
        lightest = repr(min(self.explicit_masses[1:])) if self.explicit_masses else self.masses[1]
        frequency = f"{_S1}*sqrt(kT/({self.confinement!r}*{lightest}))"
        first = f"sqrt({self.dof}*kT/{self.masses[0]})"
        return f"{_SUBSTEPS_PER_RADIAN}*{excitation}*max({frequency}, {first})"
