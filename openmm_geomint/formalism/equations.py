"""The equations of motion that a conserved energy and an antisymmetric matrix define."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import openmm

from openmm_geomint.algebra.combinators import Trotter
from openmm_geomint.algebra.flows import Drift, Kick
from openmm_geomint.algebra.propagator import Propagator
from openmm_geomint.algebra.symbolic import symbol, sympy
from openmm_geomint.algebra.variables import Variable
from openmm_geomint.formalism import invariants
from openmm_geomint.formalism.blocks import Expr, M, P, Space, X, read_expression, terms, tidy
from openmm_geomint.formalism.jacobi import Matrix, jacobi_residuals
from openmm_geomint.formalism.scheme import OWN_NAMES, build_flows
from openmm_geomint.inputs.quantities import Quantity
from openmm_geomint.inputs.system import read_system

_NOT_IN_EQUATIONS = frozenset({"v", "t", "dt", "axes", "gaussian", "uniform"})


class Equations:
    """dy_i/dt = sum_j B_ij dH/dy_j, which conserves H for any antisymmetric B(y).

    Expressions are strings in OpenMM's syntax, or SymPy's. ``x``, ``p``, ``m`` and the force
    ``f`` stand for every degree of freedom, and ``sum(...)`` adds them up, ``dof`` terms in all.
    ``energy`` is the System's potential; ``energy3`` and ``f3`` are those of force group 3. They
    depend on ``volume`` if that is a variable. Any other name is a constant.

    Parameters
    ----------
    variables
        The names of the coordinates y, such as ``["x", "eta", "p", "p_eta"]``.
    hamiltonian
        The conserved energy H.
    matrix
        B, as rows in the order of `variables`, or as ``{(row, column): entry}`` for one
        triangle. An entry between two per-DOF variables is a diagonal block, and one between
        a per-DOF and a global variable is a vector.
    per_dof
        The variables, besides x and p, of which there is one for each degree of freedom.

    Examples
    --------
    >>> nose_hoover = Equations(
    ...     ["x", "eta", "p", "p_eta"],
    ...     "sum(p^2/(2*m)) + energy + p_eta^2/(2*Q) + dof*kT*eta",
    ...     {("x", "p"): 1, ("eta", "p_eta"): 1, ("p", "p_eta"): "-p"},
    ... )
    >>> nose_hoover.rates["p_eta"]
    -dof*kT + sum(p**2/m)
    >>> nose_hoover.compressibility, nose_hoover.log_metric
    (-dof*p_eta/Q, dof*eta)
    """

    def __init__(
        self,
        variables: Iterable[Any],
        hamiltonian: Any,
        matrix: Any,
        *,
        per_dof: Iterable[Any] = (),
    ) -> None:
        names, local = _read_names("variables", variables), _read_names("per_dof", per_dof)
        if strays := sorted(set(local) - (set(names) - {"volume"})):
            raise ValueError(f"{strays[0]} cannot be per-DOF: per_dof picks from the variables.")
        self._space = space = Space(map(symbol, names), map(symbol, local))
        self._hamiltonian = self._read("H", hamiltonian)
        space.require_global("H", self._hamiltonian)
        self._matrix = self._read_matrix(matrix)
        self._gradient = {y: space.derivative(self._hamiltonian, y) for y in space.variables}
        self._rates = dict.fromkeys(space.variables, sympy.S.Zero)
        for (a, b), entry in self._matrix.items():
            term = entry * self._gradient[b]
            self._rates[a] += term if a in space.per_dof else space.contract(term, b)

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(y.name for y in self._space.variables)

    @property
    def hamiltonian(self) -> Expr:
        return self._hamiltonian

    @property
    def matrix(self) -> Expr:
        """B, in the order of `variables`."""
        order = self._space.variables
        return sympy.ImmutableMatrix([[self._matrix.get((a, b), 0) for b in order] for a in order])

    @property
    def rates(self) -> dict[str, Expr]:
        """The time derivative of each variable."""
        return {y.name: rate for y, rate in self._rates.items()}

    @cached_property
    def compressibility(self) -> Expr:
        """kappa = sum_ij dB_ij/dy_i dH/dy_j, the divergence of the flow."""
        space = self._space
        parts = (
            space.contract(space.derivative(entry, a) * self._gradient[b], a, b)
            for (a, b), entry in self._matrix.items()
        )
        return sympy.Add(*terms(sympy.Add(*parts)))

    @cached_property
    def log_metric(self) -> Expr | None:
        """A w for which exp(w) dy is invariant, or None if there is none of the usual form.

        That form is linear in the potential energies and in the variables on which no other rate
        depends, or in their logarithms.
        """
        return invariants.find_log_metric(self._space, self._rates, self.compressibility)

    @cached_property
    def odd(self) -> frozenset[str] | None:
        """The names whose change of sign reverses time, or None if no choice of them does."""
        return invariants.find_odd(self._space, self._rates, self._hamiltonian)

    def measure_residual(self, log_metric: Any) -> Expr:
        """dw/dt + kappa for w = `log_metric`. It is zero if exp(w) dy is an invariant measure."""
        w = self._read("The log-metric", log_metric)
        self._space.require_global("The log-metric", w)
        return tidy(self._space.rate_of(w, self._rates) + self.compressibility)

    def jacobi_residuals(self) -> dict[tuple[str, ...], Expr]:
        """The triples of variables that break the Jacobi identity, each with one residual.

        It is empty if the flow is Hamiltonian, perhaps in noncanonical coordinates.
        """
        return jacobi_residuals(self._space, self._matrix)

    def propagator(
        self,
        system: openmm.System,
        temperature: Quantity | None = None,
        values: Mapping[str, Any] | None = None,
    ) -> Propagator:
        """One time step for SchemeIntegrator: a symmetric product of translations and scalings.

        Raises ValueError, naming the term, if the equations do not split into those.

        Parameters
        ----------
        system
            The System, to check that its constraints and its box allow every term.
        temperature
            It sets ``kT`` (K).
        values
            The constants, and the initial value of any variable that is not to start at zero: as
            Quantities, or numbers in OpenMM's units. A constant may be a formula in others, in
            ``kT`` and in ``dof``.
        """
        return Trotter(*self._flows(system, temperature, values))

    def thermostat(
        self,
        system: openmm.System,
        temperature: Quantity | None = None,
        values: Mapping[str, Any] | None = None,
    ) -> Propagator:
        """The same without Newton's part, for GeometricIntegrator with RESPA or a barostat."""
        flows = self._flows(system, temperature, values)
        if Kick() not in flows or self._rates[X] != P / M:
            raise ValueError(
                f"d(x)/dt = {self._rates[X]} and d(p)/dt = {self.rates['p']} are not Newton's "
                "equations and a bath that leaves x alone. Use propagator and SchemeIntegrator."
            )
        return Trotter(*(flow for flow in flows if flow not in (Kick(), Drift())))

    def __str__(self) -> str:
        return "\n".join(f"d({name})/dt = {rate}" for name, rate in self.rates.items())

    def _flows(
        self, system: openmm.System, temperature: Quantity | None, values: Mapping[str, Any] | None
    ) -> list[Propagator]:
        equations = self._space, self._rates, self._hamiltonian, self.odd or frozenset()
        return build_flows(*equations, read_system(system), temperature, values or {})

    def _read(self, what: str, value: object) -> Expr:
        expression = read_expression(what, value)
        if names := sorted(_NOT_IN_EQUATIONS.intersection(map(str, expression.free_symbols))):
            raise ValueError(
                f"{what} cannot use {names[0]}: it is a function of the phase point alone, in "
                "which a velocity is p/m."
            )
        _check_free(map(str, expression.free_symbols))
        return self._space.normalise(expression)

    def _read_matrix(self, matrix: Any) -> Matrix:
        entries: dict[tuple[Expr, Expr], Expr] = {}
        for (row, column), value in _cells(matrix, self.variables).items():
            what, a, b = f"B[{row}, {column}]", symbol(row), symbol(column)
            entry = self._read(what, value)
            if not {a, b} & self._space.per_dof:
                self._space.require_global(what, entry)
            mirror = entry if a == b else entries.get((b, a), -entry)
            if tidy(entry + mirror) != 0:
                raise ValueError(
                    f"B must be antisymmetric, or H is not conserved, but {what} = {entry} and "
                    f"B[{column}, {row}] = {mirror}."
                )
            entries[a, b], entries[b, a] = entry, -entry
        return {pair: entry for pair, entry in entries.items() if entry != 0}


def _read_names(what: str, values: Iterable[Any]) -> list[str]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise TypeError(f"{what} must be a list of names, such as ['x', 'p'], but got {values!r}.")
    names = list(map(str, values))
    _check_free(names)
    for name in names:
        if names.count(name) > 1 or name == "kT":
            raise ValueError(f"{name!r} is taken already. Give each of the {what} its own name.")
        if name not in ("x", "volume"):
            Variable(name)
    return names


def _check_free(names: Iterable[str]) -> None:
    if taken := sorted(filter(OWN_NAMES.fullmatch, names)):
        raise ValueError(f"{taken[0]!r} is a name that the propagator keeps. Choose another.")


def _cells(matrix: Any, names: tuple[str, ...]) -> dict[tuple[str, str], Any]:
    if isinstance(matrix, Mapping):
        for key in matrix:
            if not (isinstance(key, tuple) and len(key) == 2 and set(map(str, key)) <= set(names)):
                raise ValueError(f"{key!r} in the matrix is not a pair of the variables {names}.")
        return {(str(row), str(column)): entry for (row, column), entry in matrix.items()}
    rows = matrix.tolist() if hasattr(matrix, "tolist") else matrix
    size = len(names)

    def full(row: object) -> bool:
        return isinstance(row, list | tuple) and len(row) == size

    if not (full(rows) and all(map(full, rows))):
        raise ValueError(
            f"The matrix must be {size} rows of {size} entries, or {{(row, column): entry}}."
        )
    return {(a, b): rows[i][j] for i, a in enumerate(names) for j, b in enumerate(names)}
