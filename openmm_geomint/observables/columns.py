"""The log's headers. They are a stored format: add to them, but never change one.

Those that StateDataReporter also writes are spelled as it spells them.
"""

STEP = "Step"
TIME = "Time (ps)"
POTENTIAL = "Potential Energy (kJ/mole)"
KINETIC = "Kinetic Energy (kJ/mole)"
TOTAL = "Total Energy (kJ/mole)"
ENTHALPY = "Enthalpy (kJ/mole)"
CONSERVED = "Conserved Energy (kJ/mole)"
WORK = "Work on Targets (kJ/mole)"
TEMPERATURE = "Temperature (K)"
TARGET_TEMPERATURE = "Target Temperature (K)"
DEGREES_OF_FREEDOM = "Degrees of Freedom"
VOLUME = "Box Volume (nm^3)"
DENSITY = "Density (g/mL)"
BOX = {axis: f"Box {axis.upper()} (nm)" for axis in "xyz"}
TILT = {pair: f"Tilt {pair.upper()} (nm)" for pair in ("xy", "xz", "yz")}
CELL = (BOX["x"], TILT["xy"], BOX["y"], TILT["xz"], TILT["yz"], BOX["z"])
"""The lower triangle of the box vectors, row by row."""
PRESSURE = "Pressure (bar)"
TARGET_PRESSURE = "Target Pressure (bar)"
TENSOR = {pair: f"Pressure {pair.upper()} (bar)" for pair in ("xx", "yy", "zz", "xy", "xz", "yz")}
MOVE_ERROR = "Error of a Box Move (kT)"
BAROSTAT_INTERVAL = "Barostat Interval (steps)"
WARM_UP_HEAT = "Heat of the Warm-up (kJ/mole)"
SHEAR_RATE = "Shear Rate (1/ps)"
LOG_WEIGHT = "Log Weight"
ADDED_LATER = (BAROSTAT_INTERVAL, WARM_UP_HEAT)
"""The columns that the logs of earlier releases lack."""


def energy_of(variable: str) -> str:
    return f"Energy of {variable} (kJ/mole)"


def temperature_of(variable: str) -> str:
    return f"Temperature of {variable} (K)"


def heat_from(group: str) -> str:
    return f"Heat from {group} (kJ/mole)"
