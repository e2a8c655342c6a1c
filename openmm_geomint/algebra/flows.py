"""Flows: exact solutions of one piece of a Liouville operator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from openmm_geomint.algebra import expressions
from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.statements import Builtin, ConstrainedDrift
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.inputs.quantities import count


@dataclass
class Flow(Propagator):
    """A flow given by its solution over the time ``t``.

    Parameters
    ----------
    updates
        The new value of each variable, applied in order. Expressions are those of a
        CustomIntegrator, with ``t``, ``dof`` and, for a global variable, ``sum(...)``.
    variables
        The variables that this flow owns. Other flows of the scheme may use them.

    Examples
    --------
    >>> friction = Flow({"v": "v*exp(-t*gamma)"}, [Variable("gamma", 0.5)])
    """

    updates: Mapping[str, str]
    variables: Sequence[Variable] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.updates, Mapping):
            raise TypeError(
                f"updates must map names to expressions, such as {{'x': 'x + t*v'}}, "
                f"but got {self.updates!r}."
            )
        self.updates = {name: expressions.normalise(e) for name, e in self.updates.items()}
        self.variables = tuple(self.variables)
        if not all(isinstance(variable, Variable) for variable in self.variables):
            raise TypeError(f"variables must be Variable objects, but got {self.variables!r}.")
        self._refuse_notes()

    def _refuse_notes(self) -> None:
        for target, expression in self.updates.items():
            for name in {target, *expressions.names(expression)}:
                if name.startswith("_"):
                    raise ValueError(
                        f"{name!r} starts with an underscore, which the compiler keeps for its "
                        "own variables. Choose another name."
                    )

    @property
    def label(self) -> str:
        return f"flow of {', '.join(self.updates)}"

    def advance(self, builder: Builder, t: Time) -> None:
        for variable in self.variables:
            if variable.name in builder.facts.parameters:
                raise ValueError(
                    f"{variable.name!r} is a parameter of the System, so expressions could mean "
                    "either. Give the Variable another name."
                )
        builder.declare(*self.variables)
        for target, expression in self.updates.items():
            builder.assign(target, expressions.substitute(expression, {"t": str(t)}))


class FlowWithNotes(Flow):
    """A flow of the package's own, whose expressions may read a Builder's notes."""

    def _refuse_notes(self) -> None:
        pass


@dataclass
class Kick(Propagator):
    """dv/dt = F/m, for all forces or for one force group. Velocities stay on the constraints.

    Parameters
    ----------
    group
        The force group. By default all forces act.
    """

    group: int | None = None

    def __post_init__(self) -> None:
        if self.group is not None:
            self.group = count("A force group", self.group, least=0, most=31)

    @property
    def label(self) -> str:
        return "kick" if self.group is None else f"kick by group {self.group}"

    def advance(self, builder: Builder, t: Time) -> None:
        builder.assign("v", f"v + {t}*{builder.masked(force_name(self.group))}/m")
        builder.kicked(self.group, t)


@dataclass
class Drift(Propagator):
    """dx/dt = v. With constraints it is the drift of RATTLE."""

    label = "drift"

    def advance(self, builder: Builder, t: Time) -> None:
        builder.apply(OpenDrift(), t)
        if builder.facts.constrained:
            builder.add(Builtin.CONSTRAIN_VELOCITIES)


class OpenDrift(Propagator):
    """A drift that leaves v as the distance moved over t. A kick must follow, to project it."""

    label = "drift"

    def advance(self, builder: Builder, t: Time) -> None:
        if not builder.facts.constrained:
            builder.assign("x", f"x + {t}*v")
            return
        builder.add(ConstrainedDrift(str(t)))
        if builder.facts.has_sites:
            builder.add(Builtin.PLACE_SITES)


def force_name(group: int | None) -> str:
    return "f" if group is None else f"f{group}"


def energy_name(group: int | None) -> str:
    return "energy" if group is None else f"energy{group}"
