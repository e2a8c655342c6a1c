"""The strided move, against a transcription of its formula."""

import numpy as np
import openmm
import pytest
from support.contexts import BAR, box, context_for, masses, positions, velocities
from support.schemes import TOY_POSITIONS, assert_same, toy

from openmm_geomint import MTKIntegrator

DT, W, P, DELTA = 0.004, 2.0, 60 * BAR, 1e-4


def transcription(system, x, v, interval):
    """Two strides at constant enthalpy. Both molecules have two atoms."""
    oracle, m = context_for(system, openmm.VerletIntegrator(1), x), masses(system)[:, None]
    edge, p, a, h = 1.5, 0.0, 3 * (2 + 1) / 12, interval * DT

    def strained(eps):
        centres = (m * x).reshape(2, 2, 3).sum(axis=1) / m.reshape(2, 2).sum(axis=1)[:, None]
        return x + np.expm1(eps) * np.repeat(centres, 2, axis=0), edge * np.exp(eps)

    def evaluate(eps):
        there, length = strained(eps)
        oracle.setPeriodicBoxVectors(*np.eye(3) * length)
        oracle.setPositions(there)
        state = oracle.getState(energy=True, forces=True)
        return state.getPotentialEnergy()._value, state.getForces(asNumpy=True)._value

    def probe():
        (low, f_low), (high, f_high) = evaluate(-DELTA), evaluate(DELTA)
        return (low - high) / (2 * DELTA) - 3 * P * edge**3, DT * (f_low + f_high) / (2 * m)

    def strain():
        nonlocal x, v, edge
        (x, edge), v = strained(h / 2 * p / W), v * np.exp(-a * h / 2 * p / W)

    def push(force, middle, kick):
        return h / 2 * (force + a * np.sum(m * (middle**2 + kick**2 / 4)))

    def closing():
        nonlocal v, p
        strain()
        force, kick = probe()
        v = v + kick / 2
        p += push(force, v, kick)

    def opening():
        nonlocal v, p
        force, kick = probe()
        p += push(force, v, kick)
        v = v + kick / 2
        strain()

    def at_a_move(step):
        return step % interval == (0 if interval % 2 else interval // 2)

    for step in range(2 * interval):
        if at_a_move(step):
            opening()
        else:
            v = v + DT / 2 * evaluate(0)[1] / m
        x = x + DT * v
        if at_a_move(step + 1):
            closing()
        else:
            v = v + DT / 2 * evaluate(0)[1] / m
    return x, v, edge, p


@pytest.mark.parametrize("interval", [1, 3, 4])
def test_the_probes_make_the_kick_and_velocities_scale_uniformly(interval, backend):
    system = toy()
    options = {"barostat_mass": W, "barostat_interval": interval, "strain_step": DELTA}
    integrator = MTKIntegrator(system, None, 60, DT, scaling="molecules", **options)
    context = context_for(system, integrator, TOY_POSITIONS, 400)
    x, v, edge, p = transcription(toy(), TOY_POSITIONS, velocities(context), interval)
    integrator.step(2 * interval)
    assert abs(edge - 1.5) > 1e-4
    assert_same([positions(context), velocities(context)], [x, v])
    assert_same([box(context)[0, 0], integrator.get_variable("p_eps")], [edge, p], 1e-9)
