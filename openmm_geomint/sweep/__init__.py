"""Many state points or replicas at once, on any ``concurrent.futures.Executor``.

Running them needs ``pip install -e '.[sweep]'``.
"""

from openmm_geomint.sweep.points import StatePoint
from openmm_geomint.sweep.results import PointResult, read_state_point
from openmm_geomint.sweep.run import run_state_points

__all__ = ["PointResult", "StatePoint", "read_state_point", "run_state_points"]
