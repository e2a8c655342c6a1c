"""Keeps a checkpoint from falling between the reports of one step.

A Simulation makes a step's reports in an order of its own, and a signal handler can run before,
between or after them. A checkpoint from there would go on without the reports that it preceded.
"""

import weakref
from collections.abc import Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

import openmm

from openmm_geomint.errors import SimulationError
from openmm_geomint.reporters.stock import checked_report
from openmm_geomint.signals import HeldSignals

Request = dict[str, Any]
"""What a reporter's ``describeNextReport`` returns."""

_TUPLE_FLAGS = ("positions", "velocities", "forces", "energy")


class Rounds:
    """Stands in for one Simulation's ``_generate_reports``, and knows which reports are owed.

    It refers to the Simulation weakly, and to reporters by their ids, since many of them close
    their files only when they are freed.
    """

    def __init__(self, simulation: Any) -> None:
        self._simulation = weakref.ref(simulation)
        self._owed: dict[tuple[int, int], Request] = {}
        """By the step and the reporter."""
        self._made_early: set[tuple[int, int]] = set()
        self._failed_step: int | None = None

    @classmethod
    def of(cls, simulation: Any) -> "Rounds":
        rounds = vars(simulation).get("_generate_reports")
        if not isinstance(rounds, cls):
            rounds = cls(simulation)
            vars(simulation)["_generate_reports"] = rounds
        return rounds

    def expect(self, reporters: Sequence[Any]) -> None:
        """Note the next report of each of these. Call this before each stretch of steps."""
        simulation: Any = self._simulation()
        step = simulation.currentStep
        owed = {}
        for reporter in reporters:
            request = _as_dictionary(reporter.describeNextReport(simulation))
            if request["steps"] > 0:
                owed[step + request["steps"], id(reporter)] = request
        self.forget()
        self._owed = owed

    def complete(self) -> None:
        """Make the reports that the present step still owes."""
        simulation: Any = self._simulation()
        step = simulation.currentStep
        if step == self._failed_step:
            raise SimulationError(
                f"A report of step {step} failed, so its file may be torn, and no checkpoint is "
                "saved here. The last one stays: resume from that."
            )
        for reporter in simulation.reporters:
            key = (step, id(reporter))
            if request := self._owed.get(key):
                wrapped = request.get("periodic")
                if wrapped is None:
                    wrapped = simulation.system.usesPeriodicBoundaryConditions()
                self([(reporter, request)], wrapped)
                self._made_early.add(key)

    def forget(self) -> None:
        """Drop what is known of the last stretch of steps."""
        self._owed = {}
        self._made_early.clear()
        self._failed_step = None

    def __call__(self, reports: list[tuple[Any, Request]], wrapped: bool) -> None:
        simulation: Any = self._simulation()
        step = simulation.currentStep
        # Restarts go last, so that the others share one State: reading an energy again would
        # draw random numbers.
        in_order = sorted(reports, key=lambda pair: (step, id(pair[0])) not in self._owed)
        stand_ins = [
            (SimpleNamespace(report=partial(self._report_once, reporter)), request)
            for reporter, request in in_order
        ]
        with HeldSignals():
            type(simulation)._generate_reports(simulation, stand_ins, wrapped)

    def _report_once(self, reporter: Any, simulation: Any, state: openmm.State) -> None:
        step = simulation.currentStep
        key = (step, id(reporter))
        if key in self._made_early:
            self._made_early.remove(key)
            return
        # A Restart's own report is not owed, and its failure tears no file.
        was_owed = self._owed.pop(key, None) is not None
        try:
            with checked_report(reporter):
                reporter.report(simulation, state)
        except Exception:
            if was_owed:
                self._failed_step = step
            raise


def _as_dictionary(request: Request | tuple[Any, ...]) -> Request:
    """mdtraj's and ParmEd's reporters answer in OpenMM's earlier form."""
    if not isinstance(request, tuple):
        return request
    steps, *flags = request
    include = [name for name, wanted in zip(_TUPLE_FLAGS, flags, strict=False) if wanted]
    wrapped = flags[4] if len(flags) > 4 else None
    return {"steps": steps, "include": include, "periodic": wrapped}
