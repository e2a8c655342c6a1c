"""The Jacobi identity, with the blocks written out for a few degrees of freedom."""

import itertools
from collections import defaultdict
from collections.abc import Mapping

from openmm_geomint.algebra.symbolic import symbol, sympy
from openmm_geomint.formalism.blocks import DOF, SUM, VOLUME, Expr, Space, X, potentials

# The identity has three indices, so three copies meet every way in which they can differ. A
# fourth shows up a term that cancels only because a sum has three terms.
_SIZES = (3, 4)

Matrix = Mapping[tuple[Expr, Expr], Expr]


def jacobi_residuals(space: Space, matrix: Matrix) -> dict[tuple[str, ...], Expr]:
    found: dict[tuple[str, ...], Expr] = {}
    for size in _SIZES:
        copies = {y: _copies(space, y, size) for y in space.variables}
        block = {copy: y.name for y in space.variables for copy in copies[y]}
        entries = _write_out(space, matrix, size)
        for triple, residual in _cyclic_sums(list(block), entries):
            key = tuple(block[copy] for copy in triple)
            if key not in found and (residual := sympy.simplify(residual)) != 0:
                found[key] = residual
    return found


def _copies(space: Space, y: Expr, size: int) -> list[Expr]:
    return [symbol(f"{y}[{i}]") for i in range(size)] if y in space.per_dof else [y]


def _write_out(space: Space, matrix: Matrix, size: int) -> Matrix:
    x = _copies(space, X, size)
    arguments = [*x, VOLUME] if VOLUME in space.variables else x

    def at(expression: Expr, i: int) -> Expr:
        values = {y: _copies(space, y, size)[i] for y in space.per_dof} | {DOF: size}
        for s in potentials(expression):
            group = s.name.removeprefix("energy").removeprefix("f")
            energy = sympy.Function(f"energy{group}")(*arguments)
            values[s] = -energy.diff(x[i]) if s.name.startswith("f") else energy
        for whole in expression.atoms(SUM):
            values[whole] = sum(at(whole.args[0], k) for k in range(size))
        return expression.xreplace(values)

    entries = {}
    for (a, b), entry in matrix.items():
        rows, columns = _copies(space, a, size), _copies(space, b, size)
        for i in range(max(len(rows), len(columns))):
            entries[rows[i % len(rows)], columns[i % len(columns)]] = at(entry, i)
    return entries


def _cyclic_sums(order: list[Expr], entries: Matrix) -> list[tuple[list[Expr], Expr]]:
    """For i < j < k, the sum of B_in dB_jk/dy_n over n and the cyclic permutations of i, j, k."""
    rank = {y: i for i, y in enumerate(order)}
    columns = defaultdict(list)
    for (i, n), entry in entries.items():
        columns[n].append((i, entry))
    sums: dict[tuple[int, ...], Expr] = defaultdict(int)
    for (j, k), entry in entries.items():
        for n in entry.free_symbols & rank.keys():
            slope = entry.diff(n)
            for i, factor in columns[n]:
                ranks = rank[i], rank[j], rank[k]
                descents = sum(a > b for a, b in itertools.combinations(ranks, 2))
                if len(set(ranks)) == 3 and descents % 2 == 0:
                    sums[tuple(sorted(ranks))] += factor * slope
    return [([order[r] for r in ranks], sums[ranks]) for ranks in sorted(sums)]
