"""Turns equations of motion into flows of the propagator algebra."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from openmm import unit

from openmm_geomint.algebra.flows import Drift, Flow, Kick
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.symbolic import from_sympy, symbol, sympy
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.errors import warn
from openmm_geomint.formalism import blocks
from openmm_geomint.formalism.blocks import DOF, KT, SUM, Expr, M, P, Space, X, potentials, terms
from openmm_geomint.formalism.invariants import Rates, find_log_metric, passive
from openmm_geomint.formalism.splitting import Move, Stage, split
from openmm_geomint.inputs.quantities import BOLTZMANN, Quantity, kelvins, number
from openmm_geomint.inputs.system import SystemFacts

_V, _AXES, _ENERGY, _F = map(symbol, ("v", "axes", "energy", "f"))
_CONTRACTION = symbol("contraction")
OWN_NAMES = re.compile(r"contraction|sum\d+")


def build_flows(
    space: Space,
    rates: Rates,
    hamiltonian: Expr,
    odd: frozenset[str],
    facts: SystemFacts,
    temperature: Quantity | None,
    values: Mapping[str, Any],
) -> list[Propagator]:
    """The parts of a Trotter splitting. The first declares the variables."""
    if not {X, P} <= set(space.variables):
        raise ValueError("To move a System's particles, the variables must include x and p.")
    # Before anything about values: no value would help a term that cannot be split.
    split(space, rates)
    numbers, formulas = _read_values(
        space, [hamiltonian, *rates.values()], facts, temperature, values
    )
    rates = {y: space.substitute(rate, formulas) for y, rate in rates.items()}
    baths = space.substitute(hamiltonian, formulas) - SUM(P**2 / M) / 2 - _ENERGY
    rates, baths = _absorb_potentials(space, rates, baths)
    stages = split(space, rates)
    _check_system(space, stages, facts)
    energies = _shares(space, baths)

    log_metric = find_log_metric(space, rates, sum(_growth(space, stage) for stage in stages))
    extended = space.extended
    if log_metric is None or potentials(log_metric):
        warn(
            "No invariant measure was found for these equations, so the ensemble that they sample "
            "is unknown. log_metric() will follow the contraction of phase space."
        )
        stages = [(*s, Move(_CONTRACTION, False, -_growth(space, s))) for s in stages]
        log_metric, extended = _CONTRACTION, [*extended, _CONTRACTION]
    metrics = _shares(Space([X, P, *extended], space.per_dof), log_metric)

    variables = [
        Variable(
            y.name,
            numbers.get(y, 0.0),
            per_dof=y in space.per_dof,
            odd=y.name in odd,
            energy=from_sympy(energies[y]),
            log_metric=from_sympy(metrics[y]),
            temperature_power=_temperature_power(energies[y], y) if y.name in odd else 0,
        )
        for y in dict.fromkeys([*extended, *numbers])
    ]
    stored: dict[Expr, Expr] = {}
    flows = [_flow(space, stage, stored) for stage in stages]
    variables += [Variable(name.name) for name in stored.values()]
    return [Flow({}, variables), *flows]


def _read_values(
    space: Space,
    equations: list[Expr],
    facts: SystemFacts,
    temperature: Quantity | None,
    values: Mapping[str, Any],
) -> tuple[dict[Expr, float], dict[Expr, Expr]]:
    """The numbers that become variables, and the formulas that replace their parameters."""
    if not isinstance(values, Mapping):
        raise TypeError(f"values must map names to numbers, such as {{'Q1': 5}}, not {values!r}.")
    numbers, formulas = {}, {}
    for name, value in values.items():
        if isinstance(value, str | sympy.Expr) and symbol(name) not in space.variables:
            formula = formulas[symbol(name)] = blocks.read_expression(name, value)
            if formula.has(*space.variables, M, *potentials(formula)):
                raise ValueError(
                    f"{name} must be a constant, but got {formula}. Put that in H or B."
                )
        else:
            bare = (
                value.value_in_unit_system(unit.md_unit_system)
                if unit.is_quantity(value)
                else value
            )
            numbers[symbol(name)] = number(name, bare, unit.dimensionless)
    everything = sympy.Tuple(*equations, *formulas.values())
    settable = (everything.free_symbols | set(space.variables)) - {X, P, M, DOF, KT}
    settable -= set(potentials(everything))
    if unknown := sorted(map(str, {*numbers, *formulas} - settable)):
        names = ", ".join(sorted(map(str, settable)))
        raise ValueError(f"values cannot set {unknown[0]}. It can set: {names}.")
    needed = sympy.Tuple(*equations).xreplace(formulas).free_symbols
    given = {*numbers, *space.variables, *map(symbol, facts.parameters)}
    if missing := sorted(map(str, (needed & settable) - given)):
        raise ValueError(f"Give a number in values for {', '.join(missing)}.")
    if (KT in needed) != (temperature is not None):
        raise ValueError("Give a temperature if, and only if, the equations hold kT.")
    if temperature is not None:
        numbers[KT] = BOLTZMANN * kelvins(temperature)
    return numbers, formulas


def _absorb_potentials(space: Space, rates: Rates, baths: Expr) -> tuple[Rates, Expr]:
    """Shift a passive variable by whatever potential H has besides the System's, such as a bias."""
    extra = sympy.Add(*(term for term in terms(baths) if potentials(term)))
    if extra != 0 and not extra.has(*space.variables):
        for y in passive(space, rates):
            slope = space.derivative(baths, y)
            if y not in space.per_dof and slope != 0 and space.split(slope)[1] == 1:
                return {**rates, y: rates[y] + space.rate_of(extra / slope, rates)}, baths - extra
    return rates, baths


def _check_system(space: Space, stages: list[Stage], facts: SystemFacts) -> None:
    for move in (move for stage in stages for move in stage):
        moves_x = move.variable == X and move != Move(X, False, P / M)
        local = move.variable in space.per_dof and bool(space.indexed(move.speed))
        uneven = local and (move.scales or move.variable not in (X, P))
        if facts.periodic and (move.speed.has(X) or (move.variable == X and move.scales)):
            raise ValueError(
                f"{move} depends on which periodic image of an atom is meant. Use a System that "
                "is not periodic."
            )
        if facts.constrained and (moves_x or uneven):
            raise ValueError(f"{move} would break the System's constraints. Use a flexible model.")
        if facts.removes_momentum and (uneven or _pushes(space, move)):
            raise ValueError(
                f"{move} does not conserve momentum, so the CMMotionRemover would drain energy. "
                "Remove it: createSystem(..., removeCMMotion=False)."
            )


def _pushes(space: Space, move: Move) -> bool:
    """Whether it adds to p anything but multiples of the System's own forces."""
    if move.variable != P or move.scales:
        return False
    per_dof_factors = (
        term.as_independent(*space.indexed(term), as_Add=False)[1]
        for term in terms(blocks.hide_sums(move.speed)[0])
    )
    return any(factor not in potentials(factor, "f") for factor in per_dof_factors)


def _growth(space: Space, stage: Stage) -> Expr:
    """The compressibility of one stage."""
    return sympy.Add(*(space.contract(m.speed, m.variable) for m in stage if m.scales))


def _shares(space: Space, total: Expr) -> dict[Expr, Expr]:
    """Give each term to a variable in it. Constants are dropped."""
    shares: dict[Expr, Expr] = defaultdict(lambda: sympy.S.Zero)
    for term in terms(total):
        factor, summed = term.as_independent(SUM, as_Add=False)
        per_dof = summed.func == SUM
        share = factor * summed.args[0] if per_dof else term
        owners = [y for y in space.extended if share.has(y) and (y in space.per_dof) == per_dof]
        if space.split(term)[1] == 1:
            continue
        if not owners or share.has(X, P, SUM) or potentials(share):
            raise ValueError(
                f"An integrator conserves sum(p^2/(2*m)) + energy + terms in the extended "
                f"variables, but H differs from that by {term}. Use the particles' real momenta, "
                "and put every potential into the System as a Force."
            )
        shares[owners[0]] += share
    return shares


def _temperature_power(energy: Expr, y: Expr) -> float:
    """The power of T that y must follow for its energy to stay in proportion to kT."""
    if not energy.has(y):
        return 0.0
    power = sympy.simplify((energy - KT * energy.diff(KT)) / (y * energy.diff(y)))
    return float(power) if power.is_number else 0.0


def _flow(space: Space, stage: Stage, stored: dict[Expr, Expr]) -> Propagator:
    """`stored` names the sums that OpenMM needs beforehand: in per-DOF updates, or in sums."""
    moves = [move for move in stage if move.speed != 0]
    if moves == [Move(X, False, P / M)]:
        return Drift()
    if moves == [Move(P, False, _F)]:
        return Kick()
    updates: dict[str, str] = {}

    def store_sums(expression: Expr, outermost: bool = True) -> Expr:
        hidden, sums = blocks.hide_sums(expression)
        for placeholder, whole in sums.items():
            value = SUM(store_sums(whole.args[0]))
            if outermost:
                stored.setdefault(whole, symbol(f"sum{len(stored) + 1}"))
                updates[stored[whole].name], value = _spell(value), stored[whole]
            hidden = hidden.xreplace({placeholder: value})
        return hidden

    for move in moves:
        y = _V if move.variable == P else move.variable
        speed = store_sums(move.speed, outermost=move.variable in space.per_dof)
        if move.scales:
            updates[y.name] = f"{y}*exp(t*({_spell(speed)}))"
        else:
            speed = _masked(speed) if move.variable in space.per_dof else speed
            updates[y.name] = f"{y} + t*({_spell(speed / M if y == _V else speed)})"
    return Flow(updates)


def _masked(expression: Expr) -> Expr:
    """Zero along the axes that are not in use, as p already is."""
    hidden = blocks.hide_sums(expression)[0]
    return expression if hidden.xreplace({P: sympy.S.Zero}) == 0 else _AXES * expression


def _spell(expression: Expr) -> str:
    masked = expression.replace(SUM, lambda summand: SUM(_masked(summand)))
    return from_sympy(masked.xreplace({P: M * _V}))
