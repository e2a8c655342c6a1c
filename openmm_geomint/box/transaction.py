"""Undoes a change to a Context that did not finish."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import openmm

from openmm_geomint.box.reading import is_gpu

# A rollback needs none of the checks of our Context's own method.
_load_checkpoint = openmm.Context.loadCheckpoint


def upload_charges(context: openmm.Context) -> None:
    """Bring a GPU's charges up to date, before a checkpoint that the same Context may load.

    A GPU keeps the charges beside the positions, and writes new ones only in its next evaluation.
    A checkpoint from before that would bring back the old ones, or none, for good.
    """
    if is_gpu(context):
        # Without positions there is no evaluation, and none can come before the load.
        with suppress(openmm.OpenMMException):
            context.getState(forces=True, groups=0)


@contextmanager
def all_or_nothing(context: openmm.Context) -> Iterator[None]:
    """Restore the Context and its integrator on any exception, Ctrl-C included."""
    upload_charges(context)
    before = context.createCheckpoint()
    try:
        yield
    except BaseException:
        _load_checkpoint(context, before)
        raise


@contextmanager
def rewound(context: openmm.Context) -> Iterator[None]:
    """Restore the Context and its integrator afterwards, with the random numbers drawn."""
    upload_charges(context)
    before = context.createCheckpoint()
    try:
        yield
    finally:
        _load_checkpoint(context, before)
