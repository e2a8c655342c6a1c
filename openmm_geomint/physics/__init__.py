"""Pickles of the first release name these modules, so each stands for its new place."""

import importlib
import sys

_MOVED = {
    "cell_rescaling": "barostats.cell_rescaling",
    "densities": "thermostats.densities",
    "density": "thermostats.density_dynamics",
    "langevin": "thermostats.langevin",
    "langevin_piston": "barostats.langevin_piston",
    "loads": "barostats.piston.loads",
    "mtk": "barostats.mtk",
    "nose_hoover": "thermostats.nose_hoover_chain",
    "nose_hoover_leapfrog": "thermostats.nose_hoover_leapfrog",
    "nose_hoover_power": "thermostats.nose_hoover_power",
    "nose_poincare": "thermostats.nose_poincare.step",
    "stochastic_rescaling": "thermostats.stochastic_rescaling",
}
for _old, _new in _MOVED.items():
    _module = importlib.import_module(f"openmm_geomint.{_new}")
    globals()[_old] = sys.modules[f"{__name__}.{_old}"] = _module
