"""Finds the invariant measure of a flow, and the signs that reverse it."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

from openmm_geomint.algebra.symbolic import symbol, sympy
from openmm_geomint.formalism.blocks import DOF, KT, VOLUME, Expr, M, P, Space, X, potentials, terms

Rates = Mapping[Expr, Expr]


def passive(space: Space, rates: Rates) -> list[Expr]:
    """The variables that only keep accounts: no other rate depends on them."""
    return [
        y
        for y in space.extended
        if not any(space.depends(rate, y) for other, rate in rates.items() if other != y)
    ]


def find_log_metric(space: Space, rates: Rates, compressibility: Expr) -> Expr | None:
    """Solve dw/dt = -kappa, for w linear in the passive variables and the potential energies."""
    basis = [
        space.contract(sympy.log(abs(y)) if rates[y].has(y) else y, y)
        for y in passive(space, rates)
    ]
    if X in rates:
        forces = {f.name for rate in rates.values() for f in potentials(rate, "f")}
        basis += [symbol(f"energy{name[1:]}") for name in sorted(forces)]
    weights = [sympy.Dummy() for _ in basis]
    coefficients: dict[Expr, Expr] = defaultdict(int)
    changes = [space.rate_of(b.replace(sympy.Abs, lambda y: y), rates) for b in basis]
    for weight, change in zip([1, *weights], [compressibility, *changes], strict=True):
        for constant, changing in map(space.split, terms(change)):
            coefficients[changing] += weight * constant
    if compressibility == 0 or not weights:
        return sympy.S.Zero if compressibility == 0 else None
    for solution in sympy.linsolve(list(coefficients.values()), weights):
        general = sympy.Add(*(weight * b for weight, b in zip(solution, basis, strict=True)))
        return general.xreplace(dict.fromkeys(weights, 0))
    return None


def find_odd(space: Space, rates: Rates, hamiltonian: Expr) -> frozenset[str] | None:
    """The symbols whose change of sign keeps H and reverses time: variables, if they suffice.

    Each term asks that an even or an odd number of its symbols flip. Those are linear equations
    modulo 2, held here as the bits of integers, with the right-hand side in the last bit.
    """
    used = hamiltonian.free_symbols.union(*(rate.free_symbols for rate in rates.values()))
    symbols = [*space.variables, *sorted(used - set(space.variables), key=str)]
    bit = {s: 1 << i for i, s in enumerate(symbols)}
    odd = 1 << len(symbols)
    even = {X, M, DOF, KT, VOLUME, *potentials(sympy.Tuple(*symbols))}
    rows = [bit[s] | (odd if s == P else 0) for s in symbols if s == P or s in even]

    def conditions(expression: Expr, row: int) -> Iterator[int]:
        for term in terms(expression):
            flips = 0
            for s in term.free_symbols - even:
                flipped = space.substitute(term, {s: -s})
                if not terms(flipped + term):
                    flips |= bit[s]
                elif terms(flipped - term):
                    yield bit[s]
            yield row ^ flips

    rows += conditions(hamiltonian, 0)
    for y, rate in rates.items():
        rows += conditions(rate, bit[y] | odd)
    pivots: dict[int, int] = {}
    for row in rows:
        while (lowest := row & -row) in pivots:
            row ^= pivots[lowest]
        if row == odd:
            return None
        if row:
            pivots[lowest] = row
    solution = odd
    for lowest in sorted(pivots, reverse=True):
        solution |= lowest * ((pivots[lowest] & solution).bit_count() % 2)
    return frozenset(s.name for s in symbols if solution & bit[s])
