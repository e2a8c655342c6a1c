"""What the experiments share: options, progress bars, saved series, the table and the figure."""

import argparse
import csv
import math
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from openmm_geomint.analysis import Estimate, estimate

FEWEST_SAMPLES = 32


class Experiment:
    """Reads the command line, and owns the output folder."""

    def __init__(self, script, description, **choices):
        """Each keyword adds an option with those choices, of which the first is the default."""
        self.name = Path(script).stem
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="a rough run of a few seconds")
        parser.add_argument("--length", type=_positive, default=1, help="multiplies run lengths")
        parser.add_argument("--reuse", action="store_true", help="take saved series, where found")
        parser.add_argument("--output", type=Path, default=Path("experiments-output"))
        for name, values in choices.items():
            parser.add_argument(
                f"--{name}", type=type(values[0]), choices=values, default=values[0]
            )
        self.options = parser.parse_args()
        self.quick = self.options.quick
        # Runs with other options get another folder, so that --reuse cannot mix them up.
        changed = [
            f"-{name}" if value is True else f"-{name}-{value}"
            for name in ("quick", "length", *choices)
            if (value := getattr(self.options, name)) != parser.get_default(name)
        ]
        self.folder = self.options.output / "".join([self.name, *changed])
        self.folder.mkdir(parents=True, exist_ok=True)
        self.rows, self.lines = [], [("", "ours", "paper", "theory")]
        # The table marks these, which says more than a warning for each.
        warnings.filterwarnings("ignore", "The run is worth only")

    def length(self, default, quick):
        return math.ceil((quick if self.quick else default) * self.options.length)

    def series(self, name, simulate, *arguments):
        """The dictionary of arrays that `simulate` returns, which is saved as name.npz."""
        path = self.folder / f"{name}.npz"
        if not (self.options.reuse and path.exists()):
            partial = path.with_suffix(".partial.npz")
            np.savez(partial, **simulate(*arguments))
            partial.replace(path)
        with np.load(path) as saved:
            return dict(saved)

    def row(self, quantity, ours, paper="", theory=""):
        """`ours` is a number or an Estimate."""
        found = ours if isinstance(ours, Estimate) else Estimate(ours, "")
        mark = " *" if (found.effective_samples or math.inf) < FEWEST_SAMPLES else ""
        self.rows.append((quantity, found.value, found.error, paper, theory))
        self.lines.append((quantity, _text(ours) + mark, _text(paper), _text(theory)))

    def figure(self, rows, columns, height=2.8, **options):
        self._figure = Figure(figsize=(9, rows * height), layout="constrained")
        return self._figure.subplots(rows, columns, **options)

    def finish(self, note):
        """Prints the table and the note, and writes results.csv and the figure."""
        table, picture = self.folder / "results.csv", self.folder / f"{self.name}.png"
        with open(table, "w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(
                [("quantity", "ours", "error", "paper", "theory"), *self.rows]
            )
        for axes in self._figure.axes:
            if axes.get_legend_handles_labels()[0]:
                axes.legend(fontsize="small", frameon=False)
        self._figure.savefig(picture, dpi=90)
        widths = [max(map(len, column)) for column in zip(*self.lines, strict=True)]
        for line in self.lines:
            print("   ".join(map(str.ljust, line, widths)).rstrip())
        if any(line[1].endswith("*") for line in self.lines):
            print(
                f"* Under {FEWEST_SAMPLES} independent samples, so the error is likely too small."
            )
        print(f"\n{note}\nWrote {picture} and {table}")


def record(integrator, observe, steps, every, label):
    """Calls `observe` at the start and then every so many steps, and stacks its dictionaries."""
    rows = [observe()]
    with tqdm(total=steps // every * every, desc=label, unit="step", mininterval=1) as bar:
        for _ in range(steps // every):
            integrator.step(every)
            rows.append(observe())
            bar.update(every)
    series = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return {"step": every * np.arange(len(rows)), **series}


def after(series, fraction):
    """The series without its first part."""
    return {name: values[int(fraction * len(values)) :] for name, values in series.items()}


def histogram(axes, values, edges, label=None, marker="o"):
    """Draws the probability density, with error bars."""
    found = estimate(lambda x: np.histogram(x, edges)[0] / len(x) / np.diff(edges), values)
    centres = (edges[1:] + edges[:-1]) / 2
    axes.errorbar(centres, found.value, found.error, fmt=marker, ms=3, lw=0.8, label=label)


def over_runs(values):
    """The mean of independent runs, with its standard error."""
    return Estimate(np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values)))


def _positive(text):
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError("must be a positive number")
    return float(text)


def _text(value):
    if isinstance(value, str | Estimate):
        return str(value)
    return f"{value:.2g}" if abs(value) < 1e-4 else f"{value:.7g}"
