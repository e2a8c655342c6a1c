"""The viscosity of a steadily sheared run, from the work that the shear does."""

from typing import Any

import numpy as np

from openmm_geomint.analysis import series
from openmm_geomint.analysis.log import START_IS_CHOSEN
from openmm_geomint.analysis.results import Estimate
from openmm_geomint.analysis.state import Log
from openmm_geomint.inputs.quantities import BAR, Quantity
from openmm_geomint.observables import columns


def is_sheared(table: Any) -> bool:
    return columns.SHEAR_RATE in table and bool(table[columns.SHEAR_RATE].any())


def viscosity_from_work(table: Any, discard: Quantity | str | None) -> Estimate:
    """The mean of dW/dt over V times the square of the shear rate, in bar ps."""
    rates = table[columns.SHEAR_RATE].fillna(0).to_numpy(float)
    sheared = np.flatnonzero(rates)
    rate = rates[sheared[-1]]
    if not np.allclose(rates[sheared[0] : sheared[-1]], rate, rtol=1e-3, atol=0):
        raise ValueError(
            "The shear stops or changes its rate within the log, and the viscosity depends on the "
            "rate. Select the rows of one steady shear."
        )
    rows = table.iloc[sheared[0] : sheared[-1] + 1]
    # Here work that goes on is the steady state, and no change of a target.
    steady = rows.drop(columns=[columns.WORK, *columns.TILT.values()], errors="ignore")
    log = Log(steady, discard)
    work = np.asarray(rows[columns.WORK], dtype=float)[log.start :]
    power = np.diff(work) / np.diff(log[columns.TIME])
    viscosities = power / (BAR * log[columns.VOLUME][1:] * rate**2)
    # The stress may still be building up when the energy has settled.
    automatic = discard is None and not table.attrs.get(START_IS_CHOSEN)
    found = series.mean(viscosities, discard=None if automatic else 0)
    log.start += found.discarded
    return log.noted(found)
