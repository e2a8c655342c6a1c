"""The variables that a flow owns."""

import keyword
import math
import numbers
import re
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

from openmm_geomint.algebra import expressions
from openmm_geomint.algebra.parts import Part
from openmm_geomint.inputs.system import Array

_BUILT_IN = frozenset({"x", "v", "m", "t", "dt", "dof", "volume", "axes"}) | expressions.RANDOM
BOX_EDGES = ("_ax", "_by", "_cz")
"""The diagonal of the box, in the shares of a piston."""


@dataclass(frozen=True)
class Variable(Part):
    """A variable of the extended phase space, or a setting. It is saved with the Context.

    Parameters
    ----------
    name
        Its name in expressions. ``kT`` (kJ/mol) and ``pressure`` (kJ/mol/nm^3) are the targets
        that ``setTemperature`` and ``setPressure`` change.
    initial
        Its value at rest, in OpenMM's units.
    per_dof
        Whether there is one for each degree of freedom.
    odd
        Whether it changes sign when time is reversed, as a momentum does.
    energy, log_metric
        Its share of the conserved energy and of ln sqrt(g), as expressions of the scheme's
        variables and ``volume``. The shares of a per-DOF variable may use ``m`` and ``v``, and
        are summed.
    temperature_power
        ``setTemperature`` multiplies it by (new/old) to this power, to keep it in equilibrium.
    """

    name: str
    initial: float = 0.0
    _: KW_ONLY
    per_dof: bool = False
    odd: bool = False
    energy: str = "0"
    log_metric: str = "0"
    temperature_power: float = 0.0

    def __post_init__(self) -> None:
        name = self.name
        if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z](_?[A-Za-z0-9])*", name):
            raise ValueError(
                f"{name!r} cannot name a variable. Start with a letter, and use letters, digits "
                "and single underscores between them."
            )
        taken = name in _BUILT_IN or name in expressions.FUNCTIONS or keyword.iskeyword(name)
        if taken or expressions.is_force(name):
            raise ValueError(f"{name!r} already means something in expressions. Choose another.")
        for field in ("initial", "temperature_power"):
            value = getattr(self, field)
            if not (isinstance(value, numbers.Real) and math.isfinite(value)):
                raise TypeError(
                    f"{field} of {name!r} must be a finite, plain number in OpenMM's units, "
                    f"but got {value!r}."
                )
            object.__setattr__(self, field, float(value))
        expressions.normalise(self.energy)
        expressions.normalise(self.log_metric)


class Target(Variable):
    """A setting that can be ramped, beside ``kT`` and ``pressure``."""


class Group(NamedTuple):
    """The massive particles on which one of several thermostats acts."""

    atoms: Array
    dof: float
    """Less the group's share, by mass, of a centre-of-mass motion that is removed."""
    kT: str
    """The target variable, or a number if the groups' temperatures differ."""
    variables: tuple[str, ...]
