"""Draws a summary: a panel for each quantity."""

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from openmm_geomint.analysis.uncertainty import block_edges
from openmm_geomint.extras import require
from openmm_geomint.inputs.system import Array

_MOST_STRETCHES = 1000
# A start far from equilibrium may squeeze the settled part to no less than a fifth of the panel.
_MOST_ROOM = 2


@dataclass(frozen=True)
class Panel:
    """The points of one quantity and of its target, and a line through its settled part."""

    title: str
    label: str
    times: Array
    values: Array
    targets: Array | None
    start: float
    line: tuple[float, float] | None
    """Its heights at the start and at the end, which are equal for a mean."""


def outline(values: Array) -> Array:
    """The rows that draw as all would: the lowest and the highest of each short stretch."""
    if len(values) <= 2 * _MOST_STRETCHES:
        return np.arange(len(values))
    edges = block_edges(len(values), _MOST_STRETCHES)
    rows = [0, len(values) - 1]
    for first, stretch in zip(edges, np.split(values, edges[1:-1]), strict=False):
        rows += [first + int(stretch.argmin()), first + int(stretch.argmax())]
    return np.unique(rows)


def draw(panels: list[Panel], clock: str, title: str, file: str | os.PathLike[str]) -> None:
    across = min(2, len(panels))
    down = math.ceil(len(panels) / across)
    size = (10, 1.3 + 2.3 * down)
    figure = require("matplotlib.figure").Figure(figsize=size, layout="constrained")
    legend: dict[str, Any] = {}
    for place, panel in enumerate(panels, 1):
        axes = figure.add_subplot(down, across, place)
        _draw_panel(axes, panel)
        if place > len(panels) - across:
            axes.set_xlabel("time (ps)" if clock == "ps" else clock)
        handles, labels = axes.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    figure.suptitle(title, fontsize=11, parse_math=False)
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(file, dpi=120)


def _draw_panel(axes: Any, panel: Panel) -> None:
    times = panel.times
    axes.plot(times, panel.values, color="#6ba3d0", linewidth=0.7, label="log")
    if panel.start > times[0]:
        axes.axvspan(times[0], panel.start, color="0.87", linewidth=0, zorder=0, label="left out")
    if panel.line:
        ends = (panel.start, times[-1])
        label, colour = ("mean", "#d95f02") if np.ptp(panel.line) == 0 else ("drift", "#7570b3")
        axes.plot(ends, panel.line, color=colour, linewidth=2, label=label)
    if panel.targets is not None:
        axes.plot(times, panel.targets, "k--", linewidth=1, label="target")
    axes.set_title(panel.title.replace("+-", "±"), loc="left", fontsize=10)
    axes.set_ylabel(panel.label)
    axes.margins(x=0)
    axes.ticklabel_format(useOffset=False)
    _zoom(axes, panel)


def _zoom(axes: Any, panel: Panel) -> None:
    late = panel.times >= panel.start
    shown = panel.values[late]
    if panel.targets is not None:
        shown = np.append(shown, panel.targets[late])
    if room := _MOST_ROOM * np.ptp(shown):
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, shown.min() - room), min(high, shown.max() + room))
