"""What a load brings. The file says where the run stands, and the script says what to simulate.

If the two integrators were made with the same targets, the job is a continuation, and the file's
targets, ramp and strain go on, apart from any that the script has set since. Otherwise they are
all the script's. An order that the saved run was given too is one order, at the file's point.
"""

from collections.abc import Iterable
from typing import NamedTuple

from openmm_geomint.algebra.builder import BAROSTAT_OFF
from openmm_geomint.compiler.emit import DESCRIPTION, MADE_WITH, PINNED, TIMESTEP, target_names
from openmm_geomint.compiler.emit import ramp_slope as slope_of
from openmm_geomint.compiler.program import Program
from openmm_geomint.runtime import pins
from openmm_geomint.runtime.schedules import DrivenStrain, Ramp, count_in

Variables = dict[str, float]


class Merged(NamedTuple):
    variables: Variables
    """The run as it goes on, but still at the file's targets."""
    targets: Variables
    """The script's targets that replace the file's. The baths have to follow them."""
    keeps_reference_cell: bool
    """Whether the script's reference cell replaces the file's."""
    has_new_schedule: bool
    """Whether the script's ramp or strain replaces the file's."""


def merge(saved: Variables, script: Variables, program: Program, is_checkpoint: bool) -> Merged:
    """`saved` has the file's variables, and `script` those of the integrator before the load."""
    targets = target_names(program)
    pinned = pins.Pins(script, targets)
    continues = saved[MADE_WITH] == script[MADE_WITH]
    run = dict(saved)
    count_in(script[TIMESTEP], run, targets)
    _copy([*DESCRIPTION, PINNED, *program.settings, *program.roles.given], script, run)

    set_by_script = [name for name in targets if name in pinned or not continues]
    script_ramp = Ramp(script, targets)
    if continues and Ramp(run, targets).repeats(script_ramp):
        set_by_script = [name for name in set_by_script if name not in script_ramp.ramped]
    schedules = [*Ramp(run, targets).variables, *DrivenStrain(run).variables]
    before = [run[name] for name in schedules]
    _merge_ramps(run, script, targets, set_by_script)

    _merge_strains(run, script, continues, pins.Pins(run, targets))

    file_has_switch = is_checkpoint and pins.SWITCH not in pinned and not program.holds_box
    if BAROSTAT_OFF in run and not file_has_switch:
        _copy([BAROSTAT_OFF], script, run)

    return Merged(
        run,
        {name: script[name] for name in set_by_script},
        keeps_reference_cell=pins.REFERENCE_CELL in pinned,
        has_new_schedule=before != [run[name] for name in schedules],
    )


def _merge_ramps(
    run: Variables, script: Variables, targets: list[str], set_by_script: list[str]
) -> None:
    run_ramp = Ramp(run, targets)
    script_ramp = Ramp(script, targets)
    if script_ramp.left and any(script[slope_of(name)] for name in set_by_script):
        # As always, a new ramp replaces the old one.
        _copy(script_ramp.variables, script, run)
        released = [name for name in targets if name not in set_by_script]
    else:
        released = set_by_script
    for name in released:
        run_ramp.release(name)


def _merge_strains(run: Variables, script: Variables, continues: bool, pinned: pins.Pins) -> None:
    run_strain = DrivenStrain(run)
    script_strain = DrivenStrain(script)
    if script_strain.steps and not script_strain.left:
        # That order has been carried out, and has no say in any load.
        pinned.remove(pins.STRAIN)
    if continues and (pins.STRAIN not in pinned or run_strain.repeats(script_strain)):
        return
    _copy(script_strain.variables, script, run)
    if script_strain.left:
        # The file's box has had none of it.
        run_strain.start(script_strain.steps, script_strain.total)


def _copy(names: Iterable[str], source: Variables, target: Variables) -> None:
    target.update({name: source[name] for name in names})
