"""The check behind ``python -m openmm_geomint``."""
