"""Solves the equations of a matrix with SciPy, for three particles whose potential is known."""

import functools

import numpy as np
import openmm
import sympy
from scipy.integrate import solve_ivp

from support.contexts import context_for, positions, velocities, volume

KT, EDGE, BIAS = 2.3, 3.0, 31
MASSES = np.array([[1.0], [3.0], [2.0]])
START = np.array([[0.3, 0.2, 0.1], [1.2, 0.5, 0.3], [2.4, 0.1, 0.6]])
SPEEDS = np.array([[0.9, -1.4, 0.5], [-0.3, 0.4, 0.8], [0.6, 0.7, -1.1]])
# The last bond of the ring closes through the box, if there is one.
_BONDS = [(0, 1, 0), (1, 2, 0), (2, 0, 1)]


def ring(*, periodic=False, bias=False):
    system, bonds = openmm.System(), openmm.HarmonicBondForce()
    system.setDefaultPeriodicBoxVectors(*np.eye(3) * EDGE)
    for mass in MASSES.ravel():
        system.addParticle(mass)
    for i, j, _ in _BONDS:
        bonds.addBond(i, j, 0.8, 9)
    bonds.setUsesPeriodicBoundaryConditions(periodic)
    system.addForce(bonds)
    if bias:
        field = openmm.CustomExternalForce("3*cos(2*x) + y^2")
        field.addParticle(1)
        field.setForceGroup(BIAS)
        system.addForce(field)
    return system


@functools.cache
def _potentials(periodic, bias):
    """A function of x and the volume: energy, its slope with the volume, f, and the bias's two."""
    x, V = sympy.Matrix(3, 3, sympy.symbols("x:9")), sympy.Symbol("V")
    added = 3 * sympy.cos(2 * x[1, 0]) + x[1, 1] ** 2 if bias else sympy.S.Zero
    energy = added
    for i, j, wraps in _BONDS:
        d = x[j, :] - x[i, :] + sympy.Matrix([[wraps * periodic * sympy.cbrt(V), 0, 0]])
        energy += 9 * (sympy.sqrt(d.dot(d)) - 0.8) ** 2 / 2
    forces = [x.applyfunc(lambda q, u=u: -u.diff(q)) for u in (energy, added)]
    return sympy.lambdify(
        [list(x), V], [energy, energy.diff(V), forces[0], added, forces[1]], cse=True
    )


class Reference:
    """A state is a dict of the variables; a per-DOF one is a 3x3 array."""

    def __init__(self, equations, constants, *, periodic=False, bias=False, dimensions=3):
        self.equations, self._potentials = equations, _potentials(periodic, bias)
        self._axes = np.arange(3) < dimensions
        self._constants = {"m": MASSES, "dof": 3 * dimensions, "kT": KT, **constants}
        self._rates = self.function(list(equations.rates.values()))

    def function(self, expressions):
        symbols = list(sympy.Tuple(*expressions).free_symbols)
        total = {"sum": lambda e: np.sum(np.broadcast_to(e, (3, 3)) * self._axes)}
        compiled = sympy.lambdify(symbols, expressions, [total, "numpy"])

        def evaluate(state):
            names = "energy", "denergy_dvolume", "f", f"energy{BIAS}", f"f{BIAS}"
            found = self._potentials(state["x"].ravel(), state.get("volume", EDGE**3))
            values = self._constants | state | dict(zip(names, found, strict=True))
            return compiled(*(values[s.name] for s in symbols))

        return evaluate

    def rates(self, state):
        found = dict(zip(self.equations.variables, self._rates(state), strict=True))
        return {k: found[k] * (self._axes + 0 * y if np.ndim(y) else 1) for k, y in state.items()}

    def solve(self, state, time):
        def rates(t, y):
            return flatten(self.rates(unflatten(y, state)))

        solution = solve_ivp(rates, (0, time), flatten(state), "DOP853", rtol=1e-12, atol=1e-12)
        return unflatten(solution.y[:, -1], state)


def flatten(state):
    return np.concatenate([np.ravel(value) for value in state.values()])


def unflatten(vector, like):
    parts = np.split(vector, np.cumsum([np.size(value) for value in like.values()])[:-1])
    return {k: part.reshape(np.shape(like[k]))[()] for k, part in zip(like, parts, strict=True)}


def first_state(equations, per_dof=(), dimensions=3):
    """Nothing is at rest, so that every term acts from the start."""
    fixed = {"x": START, "p": MASSES * SPEEDS * (np.arange(3) < dimensions), "volume": EDGE**3}
    state = {}
    for k, name in enumerate(equations.variables):
        other = np.cos(k + np.arange(9.0)).reshape(3, 3) if name in per_dof else 0.2 + 0.1 * k
        state[name] = fixed.get(name, other)
    return state


def load(system, integrator, state):
    context = context_for(system, integrator, START)
    write(context, state)
    return context


def write(context, state):
    context.setPositions(state["x"])
    context.setVelocities(state["p"] / MASSES)
    for name in state.keys() - {"x", "p", "volume"}:
        context.getIntegrator().set_variable(name, state[name])


def read(context, like):
    fixed = {"x": positions(context), "p": MASSES * velocities(context), "volume": volume(context)}
    get = context.getIntegrator().get_variable
    return {name: fixed[name] if name in fixed else get(name) for name in like}


def assert_converges(make, system, state, expected, order, time=0.6, steps=60):
    """`make` gives the integrator for a time step. Returns the measured order."""
    errors = []
    for n in (steps, 2 * steps):
        context = load(system, make(time / n), state)
        context.getIntegrator().step(n)
        errors.append(np.abs(flatten(read(context, state)) - flatten(expected)).max())
    measured = np.log2(errors[0] / errors[1])
    print(f"order {measured:.3f}, error {errors[1]:.1e}")
    assert np.abs(flatten(expected) - flatten(state)).max() > 0.5
    assert errors[1] < 1e-2
    assert abs(measured - order) < 0.05, (measured, errors)
