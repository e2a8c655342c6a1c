"""The present stride and thermostat's interval of a run, for whoever steps or steers it."""

from collections.abc import Sequence

from openmm_geomint.algebra.pacing import BATH_STEPS, PRESENT_STRIDE
from openmm_geomint.box.reading import read_timestep
from openmm_geomint.compiler.emit import PHASE
from openmm_geomint.compiler.program import Program
from openmm_geomint.runtime.store import Store


def present_stride(program: Program, store: Store) -> int:
    """The number of time steps after which the run repeats, as things stand."""
    policy = program.roles.stride_policy
    if policy is None:
        return program.period
    return policy.long if store[PRESENT_STRIDE] > policy.short else policy.short


class Intervals:
    """Keeps the thermostat's interval in step with the stride and the friction.

    It is asked in each call to `step`, so it reads little and remembers its last answer.
    """

    def __init__(self, program: Program, store: Store) -> None:
        self._store = store
        self._period = program.period
        self._policy = program.roles.stride_policy
        self._interval = program.roles.thermostat_interval
        self._friction = self._interval.friction if self._interval else None
        self._slots = store.slots([PRESENT_STRIDE, BATH_STEPS])
        self._conditions: tuple[int, float] | None = None
        self._bath_steps = 0
        self._typical: Sequence[int] = range(program.period)

    def update(self) -> Sequence[int]:
        """For each step of the present stride, a phase of the compiled plan with a step like it."""
        if not (self._policy or self._interval):
            return self._typical
        stored_stride, stored_bath_steps = self._store.read(self._slots)
        stride = self._period
        if self._policy and stored_stride <= self._policy.short:
            stride = self._policy.short
        damping = 0.0
        if self._friction:
            damping = self._store[self._friction] * read_timestep(self._store.integrator)
        if (stride, damping) != self._conditions:
            self._choose(stride, damping)
        if stored_bath_steps != self._bath_steps:
            self._store[BATH_STEPS] = self._bath_steps
        return self._typical

    def _choose(self, stride: int, damping: float) -> None:
        self._conditions = stride, damping
        if self._interval is None:
            self._typical = range(stride)
            return
        steps = self._interval.steps(stride, damping)
        plain = 0
        thermal = self._interval.longest // 2
        self._bath_steps = steps
        self._typical = [thermal if k % steps == steps // 2 else plain for k in range(stride)]


def note_change(program: Program, store: Store) -> None:
    """Tell the stride's policy that a target has jumped, or that the box has been released."""
    if policy := program.roles.stride_policy:
        _update(program, store, policy.after_change(store))


def note_drives(program: Program, store: Store, drives: Sequence[tuple[int, float]]) -> None:
    """Tell the stride's policy of the ramp and the strain: each one's steps, and its strain."""
    if policy := program.roles.stride_policy:
        _update(program, store, policy.after_drives(drives))


def note_load(program: Program, store: Store, same_strides: bool) -> None:
    """Start a warm-up, unless the loaded run chose among the same strides."""
    policy = program.roles.stride_policy
    if policy and not (same_strides and store[PRESENT_STRIDE] in (policy.short, policy.long)):
        _update(program, store, policy.after_other_stride())


def _update(program: Program, store: Store, values: dict[str, float]) -> None:
    """A shorter stride begins at once."""
    store.update(values)
    store[PHASE] %= present_stride(program, store)
