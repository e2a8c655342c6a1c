"""Shifts pair energies to zero at their cutoff, so that an energy difference gives the virial."""

import copy
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import openmm
from openmm import _openmm as raw

from openmm_geomint.forces import formulas, jumps
from openmm_geomint.forces.pair_jumps import INSIDE, SIDE, at_distance, inner_jump, pair_jumps
from openmm_geomint.forces.pairs import COULOMB, Parameters, excluded_pairs, pair_force
from openmm_geomint.inputs import system as reading
from openmm_geomint.inputs.quantities import plain
from openmm_geomint.inputs.system import Array

_LENNARD_JONES = "4*sqrt(epsilon1*epsilon2)*s^6*(s^6 - 1); s = (sigma1 + sigma2)/(2*r)"


def shift_cutoffs(system: openmm.System) -> None:
    """Remove the jumps of the pair energies at their cutoffs. No force changes.

    The barostats of this package and `compute_pressure` need no such call. It is for those who
    want the shifted energy itself, or the forces' virial under OpenMM's MonteCarloBarostat.

    It adds a CustomNonbondedForce for each jump, with a constant energy for each pair within the
    cutoff. They get force groups of their own, which this package's integrators evaluate only for
    an energy. They follow `updateParametersInContext`. Call it on the finished System, and again
    after any other change to a pair Force.

    Raises
    ------
    ValueError
        If a Force has a jump that cannot be removed. The System is then unchanged.

    Examples
    --------
    >>> from openmm_geomint import models
    >>> system = models.lennard_jones_fluid().system
    >>> system.getForce(1).setUseSwitchingFunction(False)
    >>> shift_cutoffs(system)
    >>> system.getForce(2).getName()
    'openmm_geomint cutoff shift of NonbondedForce'
    """
    reading.require_system(system, "shift_cutoffs(system)")
    for jump in jumps.lasting_jumps(system):
        raise ValueError(
            f"{jump}, and shift_cutoffs cannot remove that. Make it go to zero there, or add the "
            "Force to the System after this call, which leaves its jump in the energy."
        )
    shifts = [shift.force for force in reading.model_forces(system) for shift in shifts_of(force)]
    earlier = {i: force for i, force in enumerate(system.getForces()) if reading.is_shift(force)}
    _choose_groups(system, shifts, list(earlier.values()))
    serialize = openmm.XmlSerializer.serialize
    if list(map(serialize, shifts)) != list(map(serialize, earlier.values())):
        for index in reversed(earlier):
            system.removeForce(index)
        for shift in shifts:
            system.addForce(shift)


def _choose_groups(
    system: openmm.System, shifts: list[openmm.Force], earlier: list[openmm.Force]
) -> None:
    """One group for each cutoff, since GPU platforms allow no more. Earlier ones are used again."""
    taken = reading.read_system(system).groups
    # Scripts number their groups up from 0, or down from 31.
    unused = [group for group in range(28, -1, -1) if group not in taken]
    free = list(dict.fromkeys([*(force.getForceGroup() for force in earlier), *unused]))
    cutoffs = list(dict.fromkeys(map(jumps.cutoff_of, shifts)))
    groups = dict(zip(cutoffs, free, strict=False))
    for shift in shifts:
        # With no group free, it stays in its source's.
        shift.setForceGroup(groups.get(jumps.cutoff_of(shift), shift.getForceGroup()))


@dataclass(eq=False)
class Shift:
    """A Force without forces, which cancels the jumps of one kind of pair energy."""

    force: openmm.CustomNonbondedForce
    """It is in no System, and has its source's force group."""
    source: int
    """The address of the System's Force. Each getForce makes another Python object."""
    quantities: tuple[str, ...] = ()
    """The parameters that it takes from a NonbondedForce."""

    @property
    def group(self) -> int:
        return int(self.force.getForceGroup())

    @cached_property
    def shape(self) -> Hashable:
        return shape_of(self.force)

    @cached_property
    def rows(self) -> Array:
        return rows_of(self.force)

    def has_shape_of(self, force: openmm.Force) -> bool:
        return isinstance(force, openmm.CustomNonbondedForce) and shape_of(force) == self.shape

    def is_same_as(self, force: openmm.Force) -> bool:
        return (
            self.has_shape_of(force)
            and np.array_equal(rows_of(force), self.rows)
            and tables_of(force) == tables_of(self.force)
        )

    def follow(self, source: openmm.Force) -> bool:
        """Take the source's present per-particle parameters and tables. True if any may differ."""
        if isinstance(source, openmm.NonbondedForce):
            rows = Parameters.of_particles(source, *self.quantities).rows
        else:
            rows = rows_of(source)
            copy_tables(source, self.force)
        if np.array_equal(rows, self.rows):
            return bool(self.force.getNumTabulatedFunctions())
        self.rows = rows
        self._copy_rows(self.force)
        return True

    def copy_values_to(self, force: openmm.CustomNonbondedForce) -> None:
        """Give a Force of the same shape all that updateParametersInContext can change."""
        self._copy_rows(force)
        copy_tables(self.force, force)

    def _copy_rows(self, force: openmm.CustomNonbondedForce) -> None:
        for i, row in enumerate(self.rows.tolist()):
            raw.CustomNonbondedForce_setParticleParameters(force, i, row)


def shifts_of(source: openmm.Force) -> list[Shift]:
    """The shifts for those of the Force's jumps that can be removed."""
    address = int(source.this)
    if isinstance(source, openmm.CustomNonbondedForce):
        found = pair_jumps(source)
        if not (found.at_cutoff or found.inner):
            return []
        tail = found.at_cutoff and source.getUseLongRangeCorrection()
        pairs = copy.copy(source)
        _make_shift(pairs, source.getName(), tail, found.at_cutoff, found.inner)
        return [Shift(pairs, address)]
    if not isinstance(source, openmm.NonbondedForce):
        return []

    def shift(energy: str, quantities: tuple[str, ...], name: str, tail: bool) -> Shift:
        parameters = Parameters.of_particles(source, *quantities)
        pairs = pair_force(source, energy, parameters, jumps.cutoff_of(source))
        pairs.setForceGroup(source.getForceGroup())
        _make_shift(pairs, name, tail, True, [])
        return Shift(pairs, address, quantities)

    shifts = []
    if jumps.lennard_jones_jumps(source):
        tail = source.getUseDispersionCorrection()
        shifts.append(shift(_LENNARD_JONES, ("sigma", "epsilon"), source.getName(), tail))
    if jumps.coulomb_jumps(source):
        energy = f"{COULOMB}*q1*q2*erfc({jumps.ewald_alpha(source)!r}*r)/r"
        shifts.append(shift(energy, ("q",), f"the charges of {source.getName()}", False))
    return shifts


def opposite_of(shift: openmm.CustomNonbondedForce) -> Shift:
    """What takes one of the System's own shifts out again."""
    opposite = copy.copy(shift)
    opposite.setEnergyFunction(formulas.scaled(shift.getEnergyFunction(), -1.0))
    return Shift(opposite, int(shift.this))


def _make_shift(
    pairs: openmm.CustomNonbondedForce, name: str, tail: bool, at_cutoff: bool, roots: list[str]
) -> None:
    """Turn a pair Force into the shift for its jumps at the cutoff and at these inner `roots`.

    The first is -u(cutoff) within the cutoff. A dispersion correction lacks (2 pi/3) N^2 cutoff^3
    u(cutoff)/V^2 of the usual tail pressure, since the jump supplied that. So with `tail`, the
    shift goes on beyond the cutoff, where only OpenMM's long-range correction sees it, which
    restores that pressure.
    """
    energy = pairs.getEnergyFunction()
    cutoff = jumps.cutoff_of(pairs)
    terms = []
    definitions = ""
    if at_cutoff:
        profile = f"select(step(r - {cutoff / INSIDE!r}), ({cutoff!r}/r)^6, -1)" if tail else "-1"
        terms.append(f"pair_energy*({profile})")
        definitions = at_distance(energy, INSIDE * cutoff, "")
    for k, root in enumerate(roots):
        rise = f"rise{k}_"
        terms.append(f"select({rise}, {_inner_shift(pairs, k)}, 0)")
        definitions = f"; {inner_jump(rise, energy, root, cutoff)}{definitions}"
    pairs.setEnergyFunction(" + ".join(terms) + definitions)
    pairs.setUseSwitchingFunction(False)
    pairs.setUseLongRangeCorrection(tail)
    pairs.setName(f"{reading.SHIFT_NAME} of {name}")


def _inner_shift(pairs: openmm.CustomNonbondedForce, k: int) -> str:
    """The rise of the energy at the kth root, for the pairs that are closer than that."""
    root = f"rise{k}__r"
    factors = [f"rise{k}_", f"step({root} - r)"]
    # Two step() functions may switch at one distance, where the energy jumps only once.
    factors += [f"(1 - step({2 * SIDE!r}*{root} - abs({root} - rise{j}__r)))" for j in range(k)]
    if pairs.getUseSwitchingFunction():
        start = float(plain(pairs.getSwitchingDistance()))
        x = f"max(0, ({root} - {start!r})/{jumps.cutoff_of(pairs) - start!r})"
        factors.append(f"(1 - 10*{x}^3 + 15*{x}^4 - 6*{x}^5)")
    return "*".join(factors)


def rows_of(force: openmm.CustomNonbondedForce) -> Array:
    get = partial(raw.CustomNonbondedForce_getParticleParameters, force)
    return np.array(list(map(get, range(force.getNumParticles()))))


def copy_tables(source: openmm.CustomNonbondedForce, target: openmm.CustomNonbondedForce) -> None:
    for i in range(source.getNumTabulatedFunctions()):
        values = source.getTabulatedFunction(i).getFunctionParameters()
        if isinstance(source.getTabulatedFunction(i), openmm.Discrete1DFunction):
            values = [values]
        target.getTabulatedFunction(i).setFunctionParameters(*values)


def tables_of(force: openmm.CustomNonbondedForce) -> list[str]:
    tables = map(force.getTabulatedFunction, range(force.getNumTabulatedFunctions()))
    return list(map(openmm.XmlSerializer.serialize, tables))


def shape_of(force: openmm.CustomNonbondedForce) -> Hashable:
    """All of a shift that updateParametersInContext cannot change, but for its name and group."""
    parameters = map(force.getPerParticleParameterName, range(force.getNumPerParticleParameters()))
    computed = map(force.getComputedValueParameters, range(force.getNumComputedValues()))
    tables = map(force.getTabulatedFunctionName, range(force.getNumTabulatedFunctions()))
    groups = map(force.getInteractionGroupParameters, range(force.getNumInteractionGroups()))
    return (
        force.getEnergyFunction(),
        force.getNonbondedMethod(),
        jumps.cutoff_of(force),
        force.getUseLongRangeCorrection(),
        force.getNumParticles(),
        tuple(parameters),
        tuple(reading.parameters_of(force)),
        tuple(map(tuple, computed)),
        tuple(tables),
        tuple(tuple(map(tuple, sets)) for sets in groups),
        np.array(excluded_pairs(force)).tobytes(),
    )
