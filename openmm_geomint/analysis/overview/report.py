"""A summary's findings, as a table, as plain data and as a plot."""

import math
import os
import textwrap
from dataclasses import asdict, dataclass, field
from typing import Any

from openmm_geomint.analysis.overview.plot import Panel, draw
from openmm_geomint.analysis.results import with_error

_WIDTH = 88


@dataclass(frozen=True)
class Reading:
    """A mean over the settled rows, with its standard error, and its target if it has one."""

    unit: str
    value: float
    error: float
    target: float | None = None
    on_target: bool | None = None

    def __str__(self) -> str:
        if self.error > 1e-11 * abs(self.value):
            return with_error(self.value, self.error)
        return f"{self.value:.6g}"


@dataclass(frozen=True, eq=False)
class Summary:
    """What `summary` finds. It prints as a table and a verdict.

    Parameters
    ----------
    source
        The names of the files.
    rows, discarded
        The number of rows, and of those at the start that are left out.
    clock
        The unit of the next three: "ps", or "steps" or "rows" if the log has no times.
    first, start, last
        The times of the first row, of the first that is averaged, and of the last.
    settled
        Whether the rows from `start` on are of one state, steady, and enough to show that.
    readings
        By name, each with a `value`, an `error`, a `unit`, a `target` and `on_target`.
    verdict
        The conclusion in words.
    panels
        What `plot` draws.
    """

    source: str
    rows: int
    discarded: int
    clock: str
    first: float
    start: float
    last: float
    settled: bool
    readings: dict[str, Reading]
    verdict: str
    panels: list[Panel] = field(repr=False)

    @property
    def ok(self) -> bool:
        """Whether the run is settled, and misses no target."""
        return self.settled and all(one.on_target is not False for one in self.readings.values())

    def as_dict(self) -> dict[str, Any]:
        """All but the panels, as plain data for JSON. An error that is not known is None."""
        data = {name: value for name, value in vars(self).items() if name != "panels"}
        data["readings"] = {
            name: asdict(one) | {"error": one.error if math.isfinite(one.error) else None}
            for name, one in self.readings.items()
        }
        return data | {"ok": self.ok}

    def plot(self, file: str | os.PathLike[str]) -> None:
        """Draw each quantity with its target, its mean and the part that was left out."""
        draw(self.panels, self.clock, f"{self.source}\n{self._wrapped_verdict()}", file)

    def __str__(self) -> str:
        span = f"from {self.first:.10g} to {self.last:.10g} {self.clock}"
        lines = [f"{self.source}: {self.rows} rows, {span}"]
        if self.readings:
            lines += [self._start_in_words(), "", *self._table()]
        return "\n".join([*lines, "", self._wrapped_verdict()])

    def _start_in_words(self) -> str:
        what = "Settled" if self.settled else "Averaged"
        if not self.discarded:
            return f"{what} from the start. No row is left out."
        return f"{what} from {self.start:.10g} {self.clock}. Rows left out: {self.discarded}."

    def _table(self) -> list[str]:
        rows = [("", "mean +- error", "target", "")]
        for name, one in self.readings.items():
            target = "" if one.target is None else f"{one.target:g}"
            remark = {None: "", True: "ok", False: "OFF TARGET"}[one.on_target]
            rows.append((f"{name} ({one.unit})", str(one), target, remark))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return ["   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]

    def _wrapped_verdict(self) -> str:
        return textwrap.fill(self.verdict, _WIDTH, break_on_hyphens=False)
