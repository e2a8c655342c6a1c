"""Reduced units."""

from dataclasses import dataclass

from openmm import unit

from openmm_geomint.inputs.quantities import BAR, BOLTZMANN, Quantity, positive


@dataclass(init=False)
class ReducedUnits:
    """The units in which an energy, a length, a mass and Boltzmann's constant are 1.

    Multiply by an attribute to leave reduced units, and divide by it to enter them.

    Parameters
    ----------
    energy
        The unit of energy (kJ/mol). It may also be given as a temperature, epsilon/k.
    length
        The unit of length (nm).
    mass
        The unit of mass (Da).

    Examples
    --------
    >>> argon = ReducedUnits(119.8 * unit.kelvin, 3.405 * unit.angstrom, 39.95 * unit.dalton)
    >>> round((1.279 * argon.pressure).value_in_unit(unit.bar))
    536
    """

    energy: Quantity
    length: Quantity
    mass: Quantity

    def __init__(self, energy: Quantity = 1.0, length: Quantity = 1.0, mass: Quantity = 1.0):
        if unit.is_quantity(energy) and energy.unit.is_compatible(unit.kelvin):
            energy = BOLTZMANN * energy.value_in_unit(unit.kelvin)
        self._energy = positive("energy", energy, unit.kilojoule_per_mole)
        self._length = positive("length", length, unit.nanometer)
        self._mass = positive("mass", mass, unit.dalton)
        self.energy = self._energy * unit.kilojoule_per_mole
        self.length = self._length * unit.nanometer
        self.mass = self._mass * unit.dalton

    @property
    def time(self) -> Quantity:
        """The unit of time."""
        return self._length * (self._mass / self._energy) ** 0.5 * unit.picosecond

    @property
    def temperature(self) -> Quantity:
        """The unit of temperature."""
        return self._energy / BOLTZMANN * unit.kelvin

    @property
    def volume(self) -> Quantity:
        """The unit of volume."""
        return self.length**3

    @property
    def pressure(self) -> Quantity:
        """The unit of pressure. In one or two dimensions, give the unused edges unit length."""
        return self._energy / self._length**3 / BAR * unit.bar

    @property
    def bath_mass(self) -> Quantity:
        """The unit of a thermostat's mass Q and of a piston's mass W."""
        return self.energy * self.time**2
