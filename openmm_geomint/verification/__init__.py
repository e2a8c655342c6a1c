"""One call that tests an integrator on the user's own System."""

from openmm_geomint.verification.suite import verify
from openmm_geomint.verification.verdict import Check, Verdict

__all__ = ["Check", "Verdict", "verify"]
