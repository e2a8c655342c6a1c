from openmm import app

# The search for doctests imports every module, and this one needs OpenMM 8.6.
collect_ignore = [] if hasattr(app, "ExpandedEnsembleSampler") else ["openmm_geomint/samplers.py"]
