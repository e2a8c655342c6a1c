"""The outcome of each check, and of all of them, as text and as a figure."""

import os
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from openmm_geomint.extras import require

PASS, FAIL, INCONCLUSIVE, NOT_APPLICABLE = "pass", "fail", "inconclusive", "not applicable"
_COLOURS = {PASS: "#1a7f37", FAIL: "#cf222e", INCONCLUSIVE: "#9a6700", NOT_APPLICABLE: "#57606a"}
_WIDTH = 100
_CLAIMS = {
    "virial": ("the model's virial fits its energy", "the model's virial does not fit its energy"),
    "reversibility": ("the run retraces its path backwards", "the run does not retrace its path"),
    "order": (
        "the error shrinks with the time step as it should",
        "the error shrinks too slowly with the time step",
    ),
    "jacobian": (
        "the steps keep the ensemble's weights",
        "the steps distort the ensemble's weights",
    ),
    "drift": ("the conserved energy stays level", "the conserved energy does not stay level"),
    "energy": (
        "the conserved energy's error shrinks with the time step",
        "the conserved energy's error does not shrink with the time step",
    ),
    "restart": ("a restart continues the run", "a restart does not continue the run"),
    "kinetic": (
        "the temperature and its fluctuations are right",
        "the temperature or its fluctuations are wrong",
    ),
    "equipartition": (
        "each molecule and each kind of motion has its share of the kinetic energy",
        "a molecule or a kind of motion is too hot or too cold",
    ),
    "temperatures": (
        "the energy has the Boltzmann distribution",
        "the energy does not have the Boltzmann distribution",
    ),
    "pressures": (
        "the volume fluctuates as it should at constant pressure",
        "the volume does not fluctuate as it should at constant pressure",
    ),
}


@dataclass(frozen=True, eq=False)
class Trace:
    label: str
    x: Any
    y: Any
    style: str = "-"
    error: Any = None


@dataclass(frozen=True, eq=False)
class Panel:
    x_label: str
    y_label: str
    traces: list[Trace]
    logarithmic: str = ""
    """The axes that are: "", "y" or "xy"."""


@dataclass(frozen=True, eq=False)
class Check:
    """One check: its `status`, a `summary` in words, and its `figures` by name.

    The status is "pass", "fail", "inconclusive" if the check could not have seen a fault, or
    "not applicable".
    """

    status: str
    summary: str
    figures: Mapping[str, float] = field(default_factory=dict)
    _panel: Panel | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Verdict:
    """What `verify` found: a `subject`, the `checks` by name, and any `notes`.

    Print it, plot it, or assert it: it is true only if its status is "pass".
    """

    subject: str
    checks: Mapping[str, Check]
    notes: tuple[str, ...] = ()

    @property
    def status(self) -> str:
        """The worst of the checks' statuses, or "inconclusive" if none applied."""
        found = {check.status for check in self.checks.values()}
        return next((s for s in (FAIL, INCONCLUSIVE, PASS) if s in found), INCONCLUSIVE)

    def __bool__(self) -> bool:
        return self.status == PASS

    def __repr__(self) -> str:
        lines = [_wrap("", self._conclusion()), _wrap("", f"Checked: {self.subject}"), ""]
        for name, check in self.checks.items():
            start, texts = f"{name:<15}{check.status:<16}", [_plainly(name, check), check.summary]
            for text in filter(None, texts):
                lines.append(_wrap(start, text))
                start = " " * len(start)
        return "\n".join([*lines, *(_wrap("note: ", note) for note in self.notes)])

    def _conclusion(self) -> str:
        def having(status: str) -> str:
            return ", ".join(name for name, check in self.checks.items() if check.status == status)

        if self.status == FAIL:
            return (
                f"FAIL: Do not trust this run. It failed these checks: {having(FAIL)}. Mend the "
                "cause that is named below, and verify again."
            )
        if having(INCONCLUSIVE):
            return (
                "INCONCLUSIVE: No fault was found, but these checks could not have seen one: "
                f"{having(INCONCLUSIVE)}. Follow their advice below, and verify again."
            )
        if self.status == PASS:
            return (
                f"PASS: These checks found no fault: {having(PASS)}. Each shows what it says "
                "below, and no more."
            )
        return "INCONCLUSIVE: None of these checks applies to this run. Ask for others."

    def plot(self, file: str | os.PathLike[str] | None = None) -> Any:
        """A matplotlib Figure with a panel for each check that has data; saved to any `file`."""
        shown = {name: c for name, c in self.checks.items() if c._panel}
        across = min(3, len(shown)) if len(shown) != 4 else 2
        down = -(-len(shown) // across) if shown else 0
        size = max(4.2 * across, 8.4), 3.3 * down + 0.7
        figure = require("matplotlib.figure").Figure(size, layout="constrained")
        others = [f"{name}: {c.status}" for name, c in self.checks.items() if name not in shown]
        title = "\n".join([f"{self.status.upper()}: {self.subject}", ", ".join(others)])
        figure.suptitle(title.strip(), fontsize="medium")
        for i, (name, check) in enumerate(shown.items(), 1):
            axes = figure.add_subplot(down, across, i)
            axes.set_title(f"{name}: {check.status}", color=_COLOURS[check.status])
            _draw(axes, check._panel)
        if file is not None:
            figure.savefig(file, dpi=120)
        return figure


def _plainly(name: str, check: Check) -> str:
    if check.status == NOT_APPLICABLE or name not in _CLAIMS:
        return ""
    claim, denial = _CLAIMS[name]
    sentence = {PASS: claim, FAIL: denial}.get(check.status, f"it is not yet clear whether {claim}")
    return f"{sentence[0].upper()}{sentence[1:]}."


def _wrap(start: str, text: str) -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=start, subsequent_indent=" " * len(start))


def _draw(axes: Any, panel: Any) -> None:
    for trace in panel.traces:
        options = {"fmt": trace.style, "label": trace.label, "markersize": 4, "linewidth": 1.2}
        axes.errorbar(trace.x, trace.y, trace.error, **options)
    axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
    for axis in panel.logarithmic:
        axes.set(**{f"{axis}scale": "log"})
    if "x" in panel.logarithmic:
        ticks = panel.traces[0].x
        axes.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
        axes.set_xticks([], minor=True)
    else:
        axes.locator_params(axis="x", nbins=5)
    axes.legend(fontsize="small")
