"""The integration force groups: those that the script wants, and those that the steps evaluate."""

from collections.abc import Set

import openmm
from openmm import _openmm as raw

from openmm_geomint.box.reading import mask_of, read_groups
from openmm_geomint.inputs.system import signed_mask
from openmm_geomint.runtime.labels import HIDDEN_GROUPS, read_label, write_label


class ForceGroups:
    """Leaves the groups of our own Forces out of the steps, while the script sees its own mask."""

    def __init__(self, integrator: openmm.CustomIntegrator) -> None:
        self._integrator = integrator
        self._holder: openmm.Integrator = integrator
        self._skipped = 0
        self._energy_only = 0
        self._when_built = 0
        self._switched = 0
        self._in_use = 0

    def share_with(self, compound: openmm.CompoundIntegrator) -> None:
        """From now on, set the groups of all the parts of this integrator alike."""
        self._holder = compound

    @property
    def wanted(self) -> int:
        """The mask as the script set it."""
        hidden = read_label(self._integrator, HIDDEN_GROUPS)
        return signed_mask(read_groups(self._integrator) | hidden)

    def want(self, mask: int) -> None:
        hidden = mask & self._skipped
        evaluated = signed_mask(mask & ~hidden)
        self._switched |= evaluated ^ read_groups(self._integrator)
        # The label lets a copy from XML tell these groups from those that the script left out.
        write_label(self._integrator, HIDDEN_GROUPS, hidden)
        raw.Integrator_setIntegrationForceGroups(self._holder, evaluated)

    @property
    def applied(self) -> int:
        """The groups whose energy counts: those of the steps, and those that have no forces."""
        evaluated: int = read_groups(self._integrator)
        return evaluated | (self._energy_only & self.wanted) if self._energy_only else evaluated

    def skip(self, helpers: Set[int], energy_only: Set[int]) -> None:
        """Keep these groups out of the steps, in place of any that were skipped before."""
        wanted = self.wanted
        self._skipped = mask_of(helpers | energy_only)
        self._energy_only = mask_of(energy_only)
        self.want(wanted)

    def note_new_context(self, in_use: Set[int]) -> None:
        self._in_use = mask_of(in_use)
        self._when_built = read_groups(self._integrator)
        self._switched = 0

    def changed_in_context(self) -> bool:
        """Whether a group that is in use has been switched since the Context was built."""
        # A CompoundIntegrator switches its parts' groups without `want`.
        differing = read_groups(self._integrator) ^ self._when_built
        return bool((self._switched | differing) & self._in_use)
