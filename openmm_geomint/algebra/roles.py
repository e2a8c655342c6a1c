"""What a method says about its variables, so that the rest of the package needs no names."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from openmm_geomint.algebra.pacing import StridePolicy, ThermostatInterval
from openmm_geomint.inputs.system import Array


class ReferenceCell(NamedTuple):
    """The cell from which a method measures its strain."""

    elements: tuple[str, ...]
    """The variables that hold its lower triangle. They are all zero until it is chosen."""
    referred_to: Callable[[Array, Array], dict[str, float]]
    """The method's variables, given a reference cell and the present box."""
    when_chosen: dict[str, float]
    """The variables that stop the method from replacing a reference cell that the script chose."""


class Response(NamedTuple):
    """The variables that hold a barostat's last measurement of the material."""

    volume: str
    stiffness: str


@dataclass
class Roles:
    """A method fills this in while it writes its updates."""

    learned: set[str] = field(default_factory=set)
    """The variables that the method measures from the material, such as a piston's mass."""
    given: set[str] = field(default_factory=set)
    """The variables that only hold an argument of the script's, which no load changes."""
    when_settled: dict[str, float] = field(default_factory=dict)
    """The values that counters have in a long run, in which the method seldom measures again."""
    freezes: set[str] = field(default_factory=set)
    """The switches that, when set to 1, stop the method from adapting its settings."""
    response: Response | None = None
    reference_cell: ReferenceCell | None = None
    cell_is_default: bool = False
    """Whether the script left the kind of cell to the barostat."""
    stride_policy: StridePolicy | None = None
    """What chooses the stride, if that is a value of the run."""
    thermalises: bool = False
    """Whether a start that is not thermal gets its velocities redrawn."""
    thermostat_interval: ThermostatInterval | None = None
    """How the thermostat's interval is chosen, if that is a value of the run."""
    copies_of_a_bath: int = 1
    """How many of a particle's axes store the same per-DOF bath."""
