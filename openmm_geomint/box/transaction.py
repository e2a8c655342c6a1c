"""Undoes a change to a Context that did not finish."""

from collections.abc import Iterator
from contextlib import contextmanager

import openmm

# Taken before the integrators wrap it: a rollback needs none of their checks.
_load_checkpoint = openmm.Context.loadCheckpoint


@contextmanager
def all_or_nothing(context: openmm.Context) -> Iterator[None]:
    """Restore the Context and its integrator on any exception, Ctrl-C included."""
    before = context.createCheckpoint()
    try:
        yield
    except BaseException:
        _load_checkpoint(context, before)
        raise
