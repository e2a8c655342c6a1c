"""Independent samples of water's volume for each second of computing."""

import numpy as np
import openmm
from scipy.signal import correlate

import openmm_geomint as g
from benchmarks import systems
from benchmarks.timing import heading, race, row, runner

EVERY, DISCARD = 20, 15
# The correlation is summed out to this many of its own integrated times.
WINDOW = 6


def inefficiency(series):
    """The samples that make one independent one, and the relative error of that (Sokal)."""
    deviations = series - series.mean()
    correlation = correlate(deviations, deviations)[len(series) - 1 :]
    correlation /= correlation[0]
    sums = 2 * np.cumsum(correlation) - 1
    # A piston rings, so the window must cover the lobes whatever their sign.
    reach = np.cumsum(np.abs(correlation)) - 0.5
    window = np.argmax(np.arange(len(series)) >= WINDOW * reach)
    return sums[window], np.sqrt(2 * (2 * window + 1) / len(series))


def contestant(name, case):
    T, P, dt = case.temperature, case.pressure, case.timestep
    langevin = openmm.LangevinMiddleIntegrator(T, 1, dt)
    if name.isdigit():
        return case.with_monte_carlo(int(name)), langevin
    return case, {
        "mtk": lambda: g.MTKIntegrator(case.system, T, P, dt),
        "with_barostat": lambda: g.with_barostat(case.system, langevin, P),
        "piston": lambda: g.LangevinPistonIntegrator(case.system, T, P, dt),
        "rescaling": lambda: g.StochasticRescalingIntegrator(case.system, T, dt, P),
    }[name]()


def volumes(case, integrator, picoseconds):
    context, stride = case.start(integrator), EVERY * case.timestep
    series = []
    for _ in range(round((DISCARD + picoseconds) / stride)):
        integrator.step(EVERY)
        series.append(context.getState().getPeriodicBoxVolume()._value)
    return np.array(series[round(DISCARD / stride) :])


def main(options):
    """Correlation times come from the chosen box, and the price of a step from the 895 waters."""
    names = ["25", *(name for name in options.barostats if name != "25")]
    large = systems.water(options.platform)
    seconds = race({name: runner(*contestant(name, large)) for name in names}, 3)
    case, results = systems.water(options.platform, options.edge), {}
    columns = "ps a sample of the mean", "Rate over the first", "Of the variance", "Rate"
    heading(case.name, "Step over the first's", *columns)
    for name in names:
        series = volumes(*contestant(name, case), options.picoseconds or 1000)
        results[name] = [inefficiency(y) for y in (series, (series - series.mean()) ** 2)]
        cost = np.median(seconds[name] / seconds["25"])
        cells = [f"Monte Carlo every {name}" if name.isdigit() else name, f"{cost:.2f}"]
        for (found, error), (peer, its_error) in zip(results[name], results["25"], strict=True):
            time, rate = found * EVERY * case.timestep, peer / found / cost
            both = np.hypot(error, its_error) * (name != "25")
            cells += [f"{time:.2f} ± {time * error:.2f}", f"{rate:.1f} ± {rate * both:.1f}"]
        row(*cells)
