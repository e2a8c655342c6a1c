"""The same run on Reference and on OpenCL."""

import numpy as np
import openmm

from openmm_geomint import GeometricIntegrator, MTKIntegrator
from support.contexts import box, context_for, positions, velocities
from support.schemes import assert_same

DOUBLE = {"Precision": "double"}


def twins(system, start, build=MTKIntegrator, timestep=0.0005, **options):
    """Two Contexts in one state, with each molecule up to four boxes away."""
    contexts = []
    for platform, properties in (("Reference", {}), ("OpenCL", DOUBLE)):
        integrator = build(system, 300, pressure=1, timestep=timestep, **options)
        integrator.setConstraintTolerance(1e-10)
        contexts.append(context_for(system, integrator, start, 300, platform, **properties))
    shifted, rng = start.copy(), np.random.default_rng(1)
    for molecule in contexts[0].getMolecules():
        shifted[list(molecule)] += rng.integers(-4, 5, 3) @ box(contexts[0])
    for context in contexts:
        context.setPositions(shifted)
        context.computeVirtualSites()
        context.setVelocities(velocities(contexts[0]))
    return contexts


def general(**parts):
    """For `twins`, a GeometricIntegrator with these parts."""
    return lambda system, *_, timestep, **__: GeometricIntegrator(system, timestep, **parts)


def assert_follows_reference(system, start, backend, **options):
    contexts = twins(system, start, **options)
    first_box, moved = box(contexts[0]), 0
    for context in contexts:
        for _ in range(60):
            context.getIntegrator().step(10)
            moved = max(moved, abs(box(context) - first_box).max())
        assert context.getStepCount() == 600
    assert contexts[1].getIntegrator().box_backend.name == backend
    # An atom that is unwrapped with the wrong box is off by this much for each image.
    assert moved > 2e-3
    print(f"largest difference: {np.ptp(list(map(positions, contexts)), axis=0).max():.1e} nm")
    # OpenCL rounds force parameters to single precision, and chaos amplifies that.
    assert_same(*map(positions, contexts), 2e-4)


def tilted(system):
    a, b, c = (vector._value for vector in system.getDefaultPeriodicBoxVectors())
    system.setDefaultPeriodicBoxVectors(a, b + a * 0.2, c + b * 0.1 - a * 0.15)
    return system


def clone(system):
    return openmm.XmlSerializer.clone(system)
