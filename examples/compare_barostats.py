"""Draw the README's picture: water under MonteCarloBarostat and under MTKIntegrator.

Both runs start from the same equilibrated box of rigid TIP3P water, at 300 K and 1 bar.
"""

import argparse
from pathlib import Path

import openmm
from matplotlib.figure import Figure
from openmm import app
from openmm.unit import bar, femtoseconds, kelvin, nanometer, picosecond

from openmm_geomint import MTKIntegrator, analysis
from openmm_geomint.reporters import LogReporter

TEMPERATURE, PRESSURE, TIMESTEP, INTERVAL = 300 * kelvin, 1 * bar, 2 * femtoseconds, 20
GREY, BLUE, ORANGE = "#6e7781", "#0969da", "#d1600f"


def simulate(water: app.Modeller, monte_carlo: bool) -> app.Simulation:
    forcefield = app.ForceField("tip3p.xml")
    system = forcefield.createSystem(water.topology, app.PME, 0.7, switchDistance=0.6)
    if monte_carlo:
        barostat = openmm.MonteCarloBarostat(PRESSURE, TEMPERATURE)
        barostat.setRandomNumberSeed(1)
        system.addForce(barostat)
        integrator = openmm.LangevinMiddleIntegrator(TEMPERATURE, 1 / picosecond, TIMESTEP)
    else:
        integrator = MTKIntegrator(system, TEMPERATURE, PRESSURE, TIMESTEP)
    integrator.setRandomNumberSeed(1)
    cpu = openmm.Platform.getPlatformByName("CPU")
    return app.Simulation(water.topology, system, integrator, cpu, {"Threads": "1"})


def run(output: Path, steps: int) -> None:
    water = app.Modeller(app.Topology(), [])
    water.addSolvent(app.ForceField("tip3p.xml"), boxSize=openmm.Vec3(1.7, 1.7, 1.7) * nanometer)
    first = simulate(water, monte_carlo=False)
    first.context.setPositions(water.positions)
    first.minimizeEnergy(maxIterations=30)
    first.context.setVelocitiesToTemperature(TEMPERATURE, 1)
    first.step(steps // 5)
    start = first.context.getState(positions=True, velocities=True)
    for name in ("monte-carlo", "mtk"):
        print(f"Running {steps} steps under {name}", flush=True)
        simulation = simulate(water, name == "monte-carlo")
        simulation.context.setState(start)
        simulation.context.setTime(0)
        simulation.reporters.append(LogReporter(output / f"{name}.csv", INTERVAL, pressure=False))
        simulation.step(steps)


def draw(output: Path) -> None:
    theirs, ours = (analysis.read_log(output / f"{name}.csv") for name in ("monte-carlo", "mtk"))
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    top, middle, bottom = figure.subplots(3, sharex=True)
    middle.sharey(top)
    for axes, log, colour, label in (
        (top, theirs, GREY, "MonteCarloBarostat"),
        (middle, ours, BLUE, "MTKIntegrator"),
    ):
        axes.plot(log["Time (ps)"], log["Box Volume (nm^3)"], color=colour, linewidth=0.9)
        axes.set_ylabel("volume (nm³)")
        axes.set_title(label, loc="left", fontsize="medium", color=colour)
    for column, colour in (("Total", "#9ec5f0"), ("Conserved", ORANGE)):
        energy = ours[f"{column} Energy (kJ/mole)"]
        label = f"{column.lower()} energy"
        bottom.plot(ours["Time (ps)"], energy - energy.mean(), colour, linewidth=1, label=label)
        print(f"Standard deviation of the {label}: {energy.std():.3g} kJ/mol")
    bottom.set_title("MTKIntegrator's energies", loc="left", fontsize="medium", color=BLUE)
    bottom.set(xlabel="time (ps)", ylabel="less the mean\n(kJ/mol)")
    bottom.set_xlim(0, ours["Time (ps)"].max())
    bottom.legend(loc="lower right", bbox_to_anchor=(1, 0.92), ncols=2, frameon=False)
    figure.savefig(output / "barostats.png", dpi=110)
    print(f"Wrote {output / 'barostats.png'}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picoseconds", type=float, default=40, help="of each run")
    parser.add_argument("--reuse", action="store_true", help="only draw the saved logs again")
    parser.add_argument("--output", type=Path, default=Path("comparison-output"))
    options = parser.parse_args()
    if not options.reuse:
        options.output.mkdir(parents=True, exist_ok=True)
        run(options.output, round(options.picoseconds * picosecond / TIMESTEP))
    draw(options.output)


if __name__ == "__main__":
    main()
