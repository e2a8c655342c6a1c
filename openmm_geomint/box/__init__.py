"""The periodic box, and the two back ends that strain it with the atoms in it."""
