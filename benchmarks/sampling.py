"""Independent samples of the volume of water, and of the volume and the area of a bilayer."""

from dataclasses import replace

import numpy as np
import openmm
from openmm import app
from scipy.signal import correlate

import openmm_geomint as g
from benchmarks import beads, systems
from benchmarks.timing import heading, row

EVERY, DISCARD = 50, 20
K_B, BAR = 0.0083144626, 0.0602214
CONTESTANTS = ("25", "mtk", "piston", "rescaling", "with_barostat", "mtk:25", "mtk:10")
# The correlation is summed out to this many of its own integrated times.
WINDOW = 6


def inefficiency(series):
    """The samples that make one independent one, and the relative error of that (Sokal).

    Both are NaN if the series is too short to tell.
    """
    deviations = series - series.mean()
    correlation = correlate(deviations, deviations)[len(series) - 1 :]
    correlation /= correlation[0]
    sums = 2 * np.cumsum(correlation) - 1
    # A piston rings, so the window must cover the lobes whatever their sign.
    reach = np.cumsum(np.abs(correlation)) - 0.5
    window = np.argmax(np.arange(len(series)) >= WINDOW * reach)
    # Over the whole series the sum is zero, whatever the correlation.
    if not 0 < window < len(series) / 4:
        return np.nan, np.nan
    return sums[window], np.sqrt(2 * (2 * window + 1) / len(series))


def contestant(name, case):
    """A name may end in an interval, as "mtk:25" does. A number is Monte Carlo's frequency."""
    T, P, dt = case.temperature, case.pressure, case.timestep
    langevin = openmm.LangevinMiddleIntegrator(T, 1, dt)
    if name.isdigit():
        return case.with_monte_carlo(int(name)), langevin
    name, _, given = name.partition(":")
    interval = int(given) if given else None
    options = {"cell": case.cell, "barostat_interval": interval}
    piston = g.LangevinPiston(P, cell=case.cell, interval=interval)
    return case, {
        "mtk": lambda: g.MTKIntegrator(case.system, T, P, dt, **options),
        "with_barostat": lambda: g.with_barostat(case.system, langevin, piston),
        "piston": lambda: g.LangevinPistonIntegrator(case.system, T, P, dt, **options),
        "rescaling": lambda: g.StochasticRescalingIntegrator(case.system, T, dt, P, **options),
    }[name]()


def volumes(case, integrator, picoseconds):
    context, stride = case.start(integrator), EVERY * case.timestep
    series = []
    for _ in range(round((DISCARD + picoseconds) / stride)):
        integrator.step(EVERY)
        series.append(context.getState().getPeriodicBoxVolume()._value)
    return np.array(series[round(DISCARD / stride) :])


def main(options):
    """At 4 fs. Multiply a rate by the ratio of the steps' prices to get samples for each second."""
    method = app.CutoffPeriodic if options.reaction_field else app.PME
    case = replace(systems.water(options.platform, options.edge, method=method), timestep=0.004)
    peer = None
    grams = sum(case.system.getParticleMass(i)._value for i in range(case.system.getNumParticles()))
    columns = "ps a sample of the mean", "Rate over the first", "Of the variance", "Rate"
    heading(case.name, "Density (g/mL)", "Compressibility (1e-6/bar)", *columns)
    for name in options.barostats or CONTESTANTS:
        series = volumes(*contestant(name, case), options.picoseconds or 1500)
        squares = (series - series.mean()) ** 2
        found = [inefficiency(y) for y in (series, squares)]
        peer = peer or found
        cells = [f"Monte Carlo every {name}" if name.isdigit() else name]
        density = grams / 602.214 / series.mean()
        softness = 1e6 * BAR * squares.mean() / series.mean() / (K_B * case.temperature)
        for value, y, (n, _), digits in zip(
            (density, softness), (series, squares), found, (4, 0), strict=True
        ):
            error = value * y.std() / y.mean() * np.sqrt(n / len(y))
            cells.append(f"{value:.{digits}f} ± {error:.{digits}f}")
        for (n, error), (its_n, its_error) in zip(found, peer, strict=True):
            time, both = n * EVERY * case.timestep, np.hypot(error, its_error) * (found is not peer)
            cells += [
                f"{time:.2f} ± {time * error:.2f}",
                f"{its_n / n:.1f} ± {its_n / n * both:.1f}",
            ]
        row(*cells)


def bilayer(options):
    """A rate is the number of samples for each force evaluation, over the first row's."""
    case = beads.bilayer(options.platform)
    integrator = contestant("piston", case)[1]
    context = case.start(integrator)
    integrator.step(3000)
    case = replace(case, state=context.getState(positions=True, velocities=True))
    samples = round((options.picoseconds or 2000) / (EVERY * case.timestep))
    columns = ["Evaluations a step", "Volume (nm³)", "ps a sample", "Rate"]
    heading(case.name, *columns, "Area (nm²)", "rms change in 36 ps", "Rate")
    peer = None
    for name in options.barostats or ("25", "mtk", "with_barostat"):
        run, integrator = contestant(name, case)
        context = run.start(integrator)
        integrator.step(1000)
        edges = []
        for _ in range(samples):
            integrator.step(EVERY)
            edges.append(context.getState().getPeriodicBoxVectors(True)._value.diagonal())
        volume = np.prod(edges, axis=1)
        area = np.prod(np.array(edges)[:, :2], axis=1)
        price = 1 + 2 / int(name) if name.isdigit() else integrator.program.costs.force_evaluations
        n, error = inefficiency(volume)
        time = n * EVERY * case.timestep
        # The area forgets too slowly for a short run to tell, so it is judged by how it diffuses.
        lag = round(36 / (EVERY * case.timestep))
        square = np.mean((area[lag:] - area[:-lag]) ** 2)
        rates = np.array([1 / time, square]) / price
        peer = rates if peer is None else peer
        row(
            f"Monte Carlo every {name}" if name.isdigit() else name,
            f"{price:.2f}",
            f"{volume.mean():.2f} ± {volume.std() * np.sqrt(n / samples):.2f}",
            f"{time:.1f} ± {time * error:.1f}",
            f"{rates[0] / peer[0]:.1f}",
            f"{area.mean():.1f}",
            f"{np.sqrt(square):.2f}",
            f"{rates[1] / peer[1]:.1f}",
        )
