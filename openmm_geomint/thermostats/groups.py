"""Temperature groups: several thermostats, each acting on its own atoms.

Each thermostat writes its updates as if its group were the whole System. They are then confined to
those atoms, and its variables get the group's number: ``heat_group0``, ``p_eta1_group1``.
"""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from openmm_geomint.algebra import expressions
from openmm_geomint.algebra.builder import FREEZE_ADAPTATION, GROUP, SETTING, Builder, Time
from openmm_geomint.algebra.combinators import Composite, Repeat
from openmm_geomint.algebra.statements import Assign, Block, map_bodies, rename
from openmm_geomint.algebra.variables import Group, Variable
from openmm_geomint.compiler.passes.scalings import fold_scalings
from openmm_geomint.inputs.quantities import BOLTZMANN
from openmm_geomint.inputs.system import Array, SystemFacts
from openmm_geomint.thermostats.base import Thermostat


@dataclass
class Groups(Composite):
    """A thermostat that is not exact over a long time takes `substeps`."""

    thermostats: Sequence[Thermostat]
    substeps: int = 1

    def __post_init__(self) -> None:
        self.thermostats = tuple(self.thermostats)
        if not self.thermostats:
            raise ValueError("The list of thermostats is empty. For no thermostat, pass None.")
        for k, member in enumerate(self.thermostats):
            if not isinstance(member, Thermostat):
                raise TypeError(
                    "Each group takes a NoseHooverChain, a StochasticRescaling, a Langevin or "
                    f"another Thermostat, but group {k} has {member!r:.80}."
                )
            if member.atoms is None:
                raise ValueError(f"Thermostat {k} of the list has no group. Give it atoms=.")
        for (i, a), (j, b) in combinations(enumerate(self.thermostats), 2):
            if shared := {*(a.atoms or ())} & {*(b.atoms or ())}:
                raise ValueError(
                    f"Groups {i} and {j} overlap in {len(shared)} of their atoms, such as atom "
                    f"{min(shared)}. Put each atom in one group at most."
                )

    @property
    def response_time(self) -> float:
        return min(member.response_time for member in self.thermostats)

    @property
    def longest_wait(self) -> float:
        return min(member.longest_wait for member in self.thermostats)

    @property
    def only_scales(self) -> bool:
        return any(member.only_scales for member in self.thermostats)

    def default_interval(self, timestep: float) -> int:
        return min(member.default_interval(timestep) for member in self.thermostats)

    def advance(self, builder: Builder, t: Time) -> None:
        facts, index = builder.facts, self._index(builder.facts)
        temperatures = [member.temperature for member in self.thermostats]
        kTs = [repr(BOLTZMANN * T) for T in temperatures]
        if np.allclose(temperatures, temperatures[0], rtol=1e-12, atol=0):
            builder.declare(Variable("kT", BOLTZMANN * temperatures[0]))
            kTs = ["kT"] * len(kTs)
        written = [self._write(builder, k, index == k, t) for k in range(len(kTs))]
        groups = []
        with _with_free_centre(
            builder, [facts.masses[index == k].sum() for k in range(len(kTs))], kTs
        ):
            for k, (block, variables, notes, dof) in enumerate(written):
                own = {name: f"{name}_group{k}" for name in variables if name != "kT"}
                names = own | {"kT": kTs[k]}
                for name, value in notes.items():
                    if name != FREEZE_ADAPTATION and not name.startswith(SETTING):
                        names[name] = builder.note(f"{name}_group{k}", value)
                    elif all(other.get(name, value) == value for _, _, other, _ in written):
                        builder.note(name, value)
                    else:
                        names[name] = repr(value)
                builder.declare(*(_renamed(variables[name], names) for name in own))
                builder.add(*_confined(rename(block, names), k))
                atoms = np.flatnonzero(index == k)
                groups.append(Group(atoms, dof, kTs[k], tuple(own.values())))
        builder.groups = tuple(groups)

    def _write(
        self, builder: Builder, k: int, inside: Array, t: Time
    ) -> tuple[Block, dict[str, Variable], dict[str, float], float]:
        """One thermostat's statements, variables and notes, and its degrees of freedom."""
        facts, member = builder.facts, copy.copy(self.thermostats[k])
        member.atoms = None
        part = replace(
            facts,
            masses=facts.masses * inside,
            constraints=facts.constraints[inside[facts.constraints[:, 0]]],
            removes_momentum=False,
        )
        with builder.aside(part) as (variables, notes), builder.capture() as body:
            with builder.labelled(f"{member.label} of group {k}", t=t):
                builder.apply(Repeat(member, 1 if member.exact else self.substeps), t)
            # The compiler would not see that the confined statements are scalings.
            block = fold_scalings(tuple(body), builder.per_dof, builder.temporary)
        if any(v.per_dof and v.odd for v in variables.values()):
            raise ValueError(
                f"The thermostat of group {k} has a bath for each atom, which needs no group. Use "
                "coupling='global', or Langevin."
            )
        held = facts.removes_momentum * facts.dimensions * part.masses.sum() / facts.masses.sum()
        return block, variables, notes, part.degrees_of_freedom - held

    def _index(self, facts: SystemFacts) -> Array:
        """The group of each massive particle, and -1 for the others."""
        index = np.full(len(facts.masses), -1)
        for k, member in enumerate(self.thermostats):
            atoms = np.array(member.atoms)
            if atoms.max() >= len(index):
                raise ValueError(
                    f"Group {k} has atom {atoms.max()}, but the System has {len(index)} particles. "
                    "Select from the System's own Topology, counting from 0."
                )
            if not facts.masses[atoms].any():
                raise ValueError(f"Group {k} has only massless particles. Leave it out.")
            index[atoms[facts.masses[atoms] > 0]] = k
        for pair in facts.constraints[np.ptp(index[facts.constraints], axis=1) > 0][:1]:
            a, b = (
                f"atom {i} ({f'group {index[i]}' if index[i] >= 0 else 'no group'})" for i in pair
            )
            raise ValueError(
                f"A constraint joins {a} to {b}, so they share a degree of freedom. Put both in "
                "one group: select whole molecules, or heavy atoms with their hydrogens."
            )
        return index


def _renamed(variable: Variable, names: dict[str, str]) -> Variable:
    energy, log_metric = (
        expressions.substitute(share, names) for share in (variable.energy, variable.log_metric)
    )
    return replace(variable, name=names[variable.name], energy=energy, log_metric=log_metric)


def _confined(block: Block, k: int) -> Block:
    outside = f"{GROUP} - {k}"

    def confine(s: Assign) -> Assign:
        text = expressions.replace_sums(s.expression, lambda e: f"sum(delta({outside})*({e}))")
        text = f"select({outside}, {s.target}, {text})" if s.per_dof else text
        return replace(s, expression=expressions.normalise(text))

    nested = map_bodies(block, lambda body: _confined(body, k))
    return tuple(confine(s) if isinstance(s, Assign) else s for s in nested)


@contextmanager
def _with_free_centre(builder: Builder, masses: list[float], kTs: list[str]) -> Iterator[None]:
    """Lend the centre of mass a thermal velocity, if a CMMotionRemover holds it still.

    Acting on one group changes the total momentum, and the remover would drain that energy. With
    the loan the velocities are Maxwellian, and each group has all its degrees of freedom.
    """
    facts = builder.facts
    if not facts.removes_momentum:
        yield
        return
    total, axes = float(facts.masses.sum()), "xyz"[: facts.dimensions]
    kT = " + ".join(f"{float(m / sum(masses))!r}*{kT}" for m, kT in zip(masses, kTs, strict=True))
    builder.declare(Variable("centre_heat", per_dof=True, energy="centre_heat"))

    def shift(speeds: list[str]) -> None:
        vector = ", ".join([*map(builder.let, speeds), "0", "0"][:3])
        # A uniform velocity keeps the constraints, so this needs no projection.
        builder.add(Assign("v", f"v + vector({vector})", per_dof=True))

    def stop() -> None:
        if facts.barostats:
            # The remover cannot be called here without setting the barostat off.
            shift([f"-sum(m*_{axis}(v))/{3 * total!r}" for axis in axes])
        builder.remove_momentum()

    @contextmanager
    def booked() -> Iterator[None]:
        with builder.labelled("the centre of mass"):
            builder.assign("centre_heat", "centre_heat + m*v*v/2")
            yield
            builder.assign("centre_heat", "centre_heat - m*v*v/2")

    if not facts.barostats or not all(force.conserves_momentum for force in facts.forces):
        stop()
    with booked():
        shift([f"sqrt(({kT})/{total!r})*gaussian" for _ in axes])
    yield
    with booked():
        stop()
