"""What a state point gave."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import openmm
from openmm import unit

from openmm_geomint.inputs.quantities import Quantity
from openmm_geomint.sweep import storage
from openmm_geomint.sweep.samples import unit_of


@dataclass(frozen=True, eq=False)
class PointResult:
    """The samples and the last State of one point.

    Parameters
    ----------
    name
        The point's name.
    finished
        False for a file that is still a checkpoint.
    seed
        The `seed` of ``run_state_points`` that repeats this point, under the same name.
    samples
        A Quantity for each recorded name, with time along its first axis.
    state
        The last State, with the integrator's variables.
    machine
        The "host", "platform", its "properties" and the "openmm" version of the last worker.
    warnings
        What the workers warned of.
    """

    name: str
    finished: bool
    seed: int
    samples: dict[str, Quantity] = field(repr=False)
    state: openmm.State = field(repr=False)
    machine: dict[str, object] = field(repr=False)
    warnings: tuple[str, ...] = field(repr=False)


def read_state_point(path: str | os.PathLike[str]) -> PointResult:
    """Read one ``.npz`` file of `run_state_points`, finished or not, without its inputs."""
    return result_of(storage.load(Path(path)))


def result_of(record: storage.Record) -> PointResult:
    samples = {
        name: values if (its_unit := unit_of(name)) is None else unit.Quantity(values, its_unit)
        for name, values in record.samples.items()
    }
    return PointResult(
        record.name,
        record.steps_made == record.steps_wanted,
        record.seed,
        samples,
        openmm.XmlSerializer.deserialize(record.snapshot.state),
        record.snapshot.machine,
        tuple(record.warnings),
    )
