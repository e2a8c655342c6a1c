"""What makes a scheme geometric: it is reversible, second order, and keeps energy and measure."""

import numpy as np
import pytest
from support.contexts import box, conserved, positions, velocities, volume
from support.schemes import (
    assert_same,
    dynamic_variables,
    every_scheme,
    main_schemes_that,
    toy,
    whole_state,
)

SYSTEMS = {"constrained": {"constrained": True}, "no-momentum": {"remove_momentum": True}}
other_systems = pytest.mark.parametrize("kind", SYSTEMS)
global_baths = main_schemes_that(lambda scheme: not scheme.local_baths)


def phase_point(integrator, context):
    clock = slice(33, 35)
    return np.delete(whole_state(integrator, context), clock)


def reverse(integrator, context):
    context.setVelocities(-velocities(context))
    for variable in integrator.program.variables:
        if variable.odd:
            integrator.set_variable(variable.name, -integrator.get_variable(variable.name))


def check_reversible(integrator, context):
    integrator.step(20)
    start = phase_point(integrator, context)
    integrator.step(60)
    assert abs(phase_point(integrator, context) - start).max() > 0.05
    reverse(integrator, context)
    integrator.step(60)
    reverse(integrator, context)
    assert_same(phase_point(integrator, context), start, 1e-8)


def check_second_order(scheme, **kind):
    """Both the trajectory and the conserved energy."""
    ends, errors = [], []
    for refinement in (1, 2, 4):
        system = toy(**kind)
        # These keep the central difference's error and the stride's fourth-order term small.
        options = {"strain_step": 1e-5, "barostat_interval": 4}
        integrator, context = scheme.start(0.002 / refinement, system, **options)
        energies = [conserved(integrator)]
        for _ in range(3):
            integrator.step(20 * refinement)
            energies.append(conserved(integrator))
        ends.append(phase_point(integrator, context))
        errors.append(np.ptp(energies))
    order = np.log2(np.linalg.norm(ends[0] - ends[1]) / np.linalg.norm(ends[1] - ends[2]))
    assert order == pytest.approx(2, abs=0.1)
    assert np.log2(errors[1] / errors[2]) == pytest.approx(2, abs=0.1)


@every_scheme
def test_reversible(scheme):
    check_reversible(*scheme.start())


@other_systems
@global_baths
def test_reversible_with(scheme, kind):
    check_reversible(*scheme.start(system=toy(**SYSTEMS[kind])))


@every_scheme
def test_second_order(scheme):
    check_second_order(scheme)


@other_systems
@global_baths
def test_second_order_with(scheme, kind):
    check_second_order(scheme, **SYSTEMS[kind])


class Coordinates:
    """The extended phase space as a vector: x, v, the baths, and the volume itself."""

    def __init__(self, scheme, integrator, context):
        self.integrator, self.context, self.barostatted = integrator, context, scheme.barostatted
        self.d = scheme.options.get("dimensions", 3)
        self.variables = dynamic_variables(integrator)
        # One chain per particle is stored once for each axis.
        self.width = 1 if scheme.options.get("coupling") == "particle" else self.d

    def get(self):
        parts = [positions(self.context)[:, : self.d], velocities(self.context)[:, : self.d]]
        for v in self.variables:
            value = self.integrator.get_variable(v.name)
            parts.append(value[:, : self.width] if v.per_dof else value)
        parts += [volume(self.context)] * self.barostatted
        return np.concatenate([np.ravel(part) for part in parts])

    def set(self, vector):
        values = iter(vector)

        def fill(array, width):
            array[:, : self.d] = [[next(values) for _ in range(width)] for _ in array]
            return array

        self.context.setPositions(fill(positions(self.context), self.d))
        self.context.setVelocities(fill(velocities(self.context), self.d))
        for v in self.variables:
            old = self.integrator.get_variable(v.name)
            self.integrator.set_variable(
                v.name, fill(old, self.width) if v.per_dof else next(values)
            )
        if self.barostatted:
            vectors = box(self.context)
            vectors[: self.d] *= (next(values) / volume(self.context)) ** (1 / self.d)
            self.context.setPeriodicBoxVectors(*vectors)


@every_scheme
def test_jacobian_matches_the_metric(scheme):
    integrator, context = scheme.start(0.01)
    integrator.step(20)
    coordinates = Coordinates(scheme, integrator, context)
    start, saved, metric = coordinates.get(), context.createCheckpoint(), integrator.log_metric()
    steps = max(2, integrator.program.period)

    def advance(point):
        context.loadCheckpoint(saved)
        coordinates.set(point)
        integrator.step(steps)
        return coordinates.get()

    advance(start)
    change = integrator.log_metric() - metric
    assert (abs(change) > 1e-3) == scheme.thermostatted
    h = 1e-5
    columns = [(advance(start + e) - advance(start - e)) / (2 * h) for e in h * np.eye(len(start))]
    sign, log_determinant = np.linalg.slogdet(columns)
    assert sign == 1
    assert log_determinant == pytest.approx(-change, abs=1e-6)
