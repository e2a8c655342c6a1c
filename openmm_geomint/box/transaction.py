"""Undoes a change to a Context that did not finish."""

from collections.abc import Iterator
from contextlib import contextmanager

import openmm

# A rollback needs none of the checks of our Context's own method.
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


@contextmanager
def rewound(context: openmm.Context) -> Iterator[None]:
    """Restore them in any case. That gives back the random numbers that were drawn, too."""
    before = context.createCheckpoint()
    try:
        yield
    finally:
        _load_checkpoint(context, before)
