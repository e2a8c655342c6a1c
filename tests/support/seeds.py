"""A pytest plugin that seeds whatever a test leaves unseeded, so that every run is the same.

OpenMM reads a seed of 0 as a request for a random one. Here each Context gets the next number of a
fixed series instead. TEST_SEED picks another series, to find tests that pass by luck.
"""

import contextlib
import os
import random

import numpy as np
import openmm
import pytest
from openmm import _openmm as raw

SEED = int(os.environ.get("TEST_SEED", "0"))
_series = random.Random(SEED)


def _next_seed():
    return _series.randrange(1, 2**31)


def _parts(owner):
    """The integrators or Forces in `owner`."""
    if isinstance(owner, openmm.CompoundIntegrator):
        for i in range(owner.getNumIntegrators()):
            yield from _parts(owner.getIntegrator(i))
    elif isinstance(owner, openmm.System):
        yield from (raw.System_getForce(owner, i) for i in range(raw.System_getNumForces(owner)))
    else:
        yield owner


@contextlib.contextmanager
def _seeded(*owners):
    """Seeds are read while a Context is built, and are 0 again after it, as the test left them."""
    parts = [part for owner in owners for part in _parts(owner)]
    unseeded = [
        p for p in parts if hasattr(p, "getRandomNumberSeed") and not p.getRandomNumberSeed()
    ]
    # A GPU platform refuses two different seeds in one Context.
    seed = _next_seed() if unseeded else 0
    for part in unseeded:
        part.setRandomNumberSeed(seed)
    try:
        yield
    finally:
        for part in unseeded:
            part.setRandomNumberSeed(0)


def pytest_configure():
    """Patches OpenMM's C extension, below the Python classes that the package and the tests see."""
    new, rebuild = raw.new_Context, raw.Context_reinitialize
    draw = raw.Context_setVelocitiesToTemperature

    def new_context(*arguments):
        with _seeded(*arguments[:2]):
            return new(*arguments)

    def reinitialize(context, *arguments):
        with _seeded(context.getSystem(), context.getIntegrator()):
            return rebuild(context, *arguments)

    def draw_velocities(context, temperature, *seed):
        return draw(context, temperature, *seed or [_next_seed()])

    raw.new_Context, raw.Context_reinitialize = new_context, reinitialize
    raw.Context_setVelocitiesToTemperature = draw_velocities


def _restart():
    for generator in (_series, random, np.random):
        generator.seed(SEED)


# Each test and each fixture starts the series afresh, so that their order does not matter.
@pytest.hookimpl(tryfirst=True)
def pytest_runtest_call():
    _restart()


@pytest.hookimpl(tryfirst=True)
def pytest_fixture_setup():
    _restart()
