"""A Context as it can be saved on one machine and continued on another."""

import socket
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmm

from openmm_geomint.box.reading import is_gpu, read_positions, read_velocities
from openmm_geomint.errors import SimulationError, warn
from openmm_geomint.inputs.system import Array
from openmm_geomint.persistence.context import load_in_place_of_checkpoint

# A checkpoint has the state of the host's random generator only once the process has used that.
_HOST_GENERATOR_BYTES = 2509


@dataclass
class Snapshot:
    """A checkpoint, which has the random numbers, and a State for where that does not fit."""

    machine: dict[str, Any]
    state: str
    checkpoint: bytes
    coordinates: Array | None = None
    """The positions and the velocities, if the State's XML leaves them out."""

    @classmethod
    def of(cls, context: openmm.Context, *, whole_xml: bool = False) -> "Snapshot":
        """Raises SimulationError for a run that has blown up, so that no good file is replaced.

        Without `whole_xml` the coordinates stay an array, since most of the time goes on their XML.
        """
        coordinates = np.array([read_positions(context), read_velocities(context)])
        if not np.isfinite(coordinates).all():
            raise blown_up("positions or velocities", context.getStepCount())
        state = context.getState(
            positions=whole_xml, velocities=whole_xml, parameters=True, integratorParameters=True
        )
        xml = openmm.XmlSerializer.serialize(state)
        checkpoint = context.createCheckpoint()
        return cls(_machine_of(context), xml, checkpoint, None if whole_xml else coordinates)

    def load_into(self, context: openmm.Context) -> None:
        if self._checkpoint_fits(context):
            context.loadCheckpoint(self.checkpoint)
            return
        state = self._whole_state()
        load_in_place_of_checkpoint(context, state)
        if self._checkpoint_fits(context):
            # A NoseHooverIntegrator's checkpoint has its full length only once it has a chain.
            context.loadCheckpoint(self.checkpoint)
            return
        if _move_seeds_on(context, state.getStepCount()):
            context.reinitialize()
            load_in_place_of_checkpoint(context, state)
        warn(
            f"The checkpoint of step {state.getStepCount()} is from another OpenMM version, "
            "platform, device or number of threads, so the run went on from its State, with new "
            "random numbers."
        )

    def _whole_state(self) -> openmm.State:
        xml = self.state
        if self.coordinates is not None:
            positions, velocities = self.coordinates
            nodes = _node("Positions", "Position", positions)
            nodes += _node("Velocities", "Velocity", velocities)
            start, end_tag, rest = xml.rpartition("</State>")
            xml = start + nodes + end_tag + rest
        return openmm.XmlSerializer.deserialize(xml)

    def _checkpoint_fits(self, context: openmm.Context) -> bool:
        """OpenMM may misread one that does not, in silence."""
        if _layout(self.machine) != _layout(_machine_of(context)):
            return False
        # A GPU has a seed for each thread, and a share of a GPU can have the name of the whole.
        if is_gpu(context.getPlatform().getName()):
            surplus = abs(len(self.checkpoint) - len(context.createCheckpoint()))
            return surplus in (0, _HOST_GENERATOR_BYTES)
        return True


def blown_up(name: str, step: int) -> SimulationError:
    return SimulationError(
        f"The run blew up: {name} not finite at step {step}. Minimise the starting positions, or "
        "shorten the time step."
    )


def _node(name: str, item: str, vectors: Array) -> str:
    items = (f'<{item} x="{x!r}" y="{y!r}" z="{z!r}"/>' for x, y, z in vectors.tolist())
    return f"<{name}>{''.join(items)}</{name}>"


def _machine_of(context: openmm.Context) -> dict[str, Any]:
    """The keys are a stored format."""
    platform = context.getPlatform()
    names = platform.getPropertyNames()
    return {
        "host": socket.gethostname(),
        "platform": platform.getName(),
        "properties": {name: platform.getPropertyValue(context, name) for name in names},
        "openmm": openmm.version.version,
    }


def _layout(machine: dict[str, Any]) -> list[object]:
    properties = [machine["properties"].get(key) for key in ("DeviceName", "Precision", "Threads")]
    return [machine["openmm"], machine["platform"], *properties]


def _move_seeds_on(context: openmm.Context, step: int) -> bool:
    """Replace fixed seeds, which would replay the noise of the run's start. Return if any was."""
    users = [context.getIntegrator(), *context.getSystem().getForces()]
    seeded = [u for u in users if hasattr(u, "getRandomNumberSeed") and u.getRandomNumberSeed()]
    for user in seeded:
        generator = np.random.default_rng([user.getRandomNumberSeed() % 2**32, step])
        user.setRandomNumberSeed(int(generator.integers(1, 2**31)))
    return bool(seeded)
