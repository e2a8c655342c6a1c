"""Our integrators in openmmtools' samplers. This needs the "mcmc" extra."""

from openmm_geomint.extras import require

require("openmmtools", "mcmc")

from openmm_geomint.mcmc.move import GeometricMove  # noqa: E402

__all__ = ["GeometricMove"]
