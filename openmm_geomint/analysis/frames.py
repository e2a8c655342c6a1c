"""A trajectory as a stream of chunks, from a file, from mdtraj or from an array."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from openmm import unit

from openmm_geomint.analysis.results import in_unit
from openmm_geomint.extras import require
from openmm_geomint.inputs.quantities import count
from openmm_geomint.inputs.system import Array

_ATOMS_IN_A_CHUNK = 1_000_000
_LONGEST_SAFE_MOVE = 0.45
# mdtraj can count the frames of these without reading them. Others are loaded whole.
_STREAMED = (".dcd", ".xtc", ".trr", ".nc", ".ncdf", ".netcdf", ".h5")
_WITH_ONE_BOX = (".pdb", ".cif", ".pdbx", ".mmcif")


class Frames:
    """A trajectory without its first `discard` frames."""

    def __init__(
        self,
        source: Any,
        top: Any,
        its_unit: unit.Unit = unit.nanometer,
        discard: int | None = None,
    ) -> None:
        self._load(source, top, its_unit)
        self.start = count("discard", discard or 0, least=0, most=max(0, self.count - 1))
        self.count -= self.start

    def _load(self, source: Any, top: Any, its_unit: unit.Unit) -> None:
        self._path = self._xyz = self._boxes = self.topology = None
        self._name = os.fspath(source) if isinstance(source, str | os.PathLike) else ""
        if self._name:
            source = _open(self._name, top)
        if self._name.endswith(_STREAMED):
            self._path, self.topology = self._name, source.topology
            self.atoms: int = self.topology.n_atoms
            with require("mdtraj").open(self._path) as file:
                self.count: int = len(file)
            return
        if hasattr(source, "xyz"):
            xyz, self._boxes, self.topology = source.xyz, source.unitcell_vectors, source.topology
        else:
            xyz = in_unit("The trajectory", source, its_unit)
        if xyz.ndim != 3 or not 1 <= xyz.shape[2] <= 3:
            raise ValueError(
                "A trajectory is a file name, an mdtraj.Trajectory or an array of shape (frames, "
                f"atoms, 3), but this has the shape {xyz.shape}."
            )
        self._xyz = xyz
        self.count, self.atoms = xyz.shape[:2]
        one_box = self._name.removesuffix(".gz").endswith(_WITH_ONE_BOX)
        if one_box and self._boxes is not None and self.count > 1:
            raise ValueError(
                f"{self._name} has one box for all its frames, which is wrong for a run at "
                "constant pressure. Use a DCD or an XTC file. If the volume was constant, pass "
                f"mdtraj.load({self._name!r}) in place of the name."
            )

    def select(self, atoms: Any) -> Array:
        """The indices of all atoms, of a list of them, or of an mdtraj selection."""
        if isinstance(atoms, str):
            if self.topology is None:
                raise ValueError(f"An array has no topology to find {atoms!r} in. Give indices.")
            chosen = self.topology.select(atoms)
        else:
            chosen = np.arange(self.atoms)[slice(None) if atoms is None else list(atoms)]
        if not len(chosen):
            raise ValueError(f"The selection {atoms!r} holds no atoms.")
        return np.unique(chosen)

    def dimensions(self, given: int | None, spread: bool = False) -> int:
        """Unless they are given, as many as it takes to hold the motion, or the atoms' `spread`."""
        if given is not None:
            return count("dimensions", given, most=3)
        xyz, _ = next(self.chunks(self.select(None)))
        moves = np.flatnonzero(np.ptp(xyz, axis=int(spread)).any(axis=0))
        return int(moves[-1]) + 1 if len(moves) else xyz.shape[2]

    def masses(self) -> Array:
        if self.topology is None:
            return np.ones(self.atoms)
        masses = np.array([getattr(atom.element, "mass", 0.0) for atom in self.topology.atoms])
        return masses if masses.any() else np.ones(self.atoms)

    def chunks(self, atoms: Array) -> Iterator[tuple[Array, Array | None]]:
        """The coordinates of these atoms, and the box vectors if there are any."""
        size = max(2, _ATOMS_IN_A_CHUNK // self.atoms)
        if self._xyz is None:
            load = require("mdtraj").iterload
            for part in load(self._path, chunk=size, top=self.topology, skip=self.start):
                yield _checked(part.xyz[:, atoms], part.unitcell_vectors)
            return
        for start in range(self.start, self.start + self.count, size):
            part = slice(start, start + size)
            boxes = None if self._boxes is None else self._boxes[part]
            yield _checked(self._xyz[part, atoms], boxes)

    def unwrapped(self, atoms: Array) -> Iterator[Array]:
        last: tuple[Array, Array, Array] | None = None
        for xyz, boxes in self.chunks(atoms):
            if boxes is None:
                _refuse_jumps(xyz, self._name or "The trajectory")
                yield xyz
                continue
            last_xyz, last_box, origin = last or (xyz[:1], boxes[:1], xyz[0])
            before = np.concatenate([last_box, boxes[:-1]])
            # A flexible cell may have changed to another basis of the same lattice.
            after = np.round(before @ np.linalg.inv(boxes)) @ boxes
            old = np.concatenate([last_xyz, xyz[:-1]]) @ np.linalg.inv(before)
            moves = xyz @ np.linalg.inv(after) - old
            moves -= np.round(moves)
            if (longest := np.abs(moves).max()) > _LONGEST_SAFE_MOVE:
                raise ValueError(
                    f"An atom moves {longest:.2f} of the box between two frames, so its crossings "
                    "of the boundary cannot be counted. Save frames more often."
                )
            path = origin + np.cumsum(moves @ ((before + after) / 2), axis=0)
            last = xyz[-1:], boxes[-1:], path[-1]
            yield path


def _refuse_jumps(xyz: Array, name: str) -> None:
    """A wrapped atom crosses the whole cloud of atoms in one move, more often than half of it."""
    moves = np.abs(np.diff(xyz, axis=0))
    extent = np.ptp(xyz, axis=(0, 1))
    whole = np.sum(moves > 0.75 * extent, axis=(0, 1))
    half = np.sum(np.abs(moves - extent / 2) < extent / 8, axis=(0, 1))
    if len(xyz) > 2 and (whole > 2 * half).any():
        raise ValueError(
            f"{name} has no box, so its atoms' jumps at the boundary cannot be taken out. Use a "
            "DCD or an XTC file, or positions that are not wrapped."
        )


def unwrap(trajectory: Any, *, top: Any = None, atoms: Any = None) -> Any:
    """u(n+1) = u(n) + ds h: paths without the jumps at the boundary or the box's breathing.

    ds is the shortest move in fractional coordinates, and h the mean of the two boxes. Adding
    whole box vectors instead would magnify the box's fluctuations by the distance travelled.
    The atoms may come wrapped or not. The result is a Quantity of shape (frames, atoms, 3).

    Parameters
    ----------
    trajectory
        An ``mdtraj.Trajectory``; a file in any of its formats; or an array of shape (frames,
        atoms, 3) in nm, which has no box.
    top
        For a file: its topology, as a file name or as mdtraj's or OpenMM's Topology.
    atoms
        Indices, or an mdtraj selection such as "name O". By default, all.
    """
    frames = Frames(trajectory, top)
    paths = np.concatenate(list(frames.unwrapped(frames.select(atoms))))
    return unit.Quantity(paths, unit.nanometer)


def _open(path: str, top: Any) -> Any:
    """The trajectory, or its first frame if it is streamed."""
    mdtraj = require("mdtraj")
    if not os.path.exists(path):
        raise FileNotFoundError(f"There is no trajectory at {path}.")
    if hasattr(top, "getNumAtoms"):
        top = mdtraj.Topology.from_openmm(top)
    own = (*_WITH_ONE_BOX, ".h5", ".gro", ".gsd", ".mol2", ".arc", ".lh5", ".hoomdxml")
    if top is None and not path.removesuffix(".gz").endswith(own):
        raise ValueError(f"{path} holds no topology. Pass top='your.pdb', or a Topology.")
    options = {} if top is None else {"top": top}
    try:
        if path.endswith(_STREAMED):
            return mdtraj.load_frame(path, 0, **options)
        return mdtraj.load(path, **options)
    except (AttributeError, IndexError, NotImplementedError, TypeError, UnicodeError) as error:
        raise ValueError(
            f"mdtraj cannot read {path}: {error!r:.80}. Convert it to a DCD or an XTC file."
        ) from error


def _checked(xyz: Array, boxes: Array | None) -> tuple[Array, Array | None]:
    if not np.isfinite(xyz).all():
        raise ValueError("The trajectory holds values that are not finite. Did the run blow up?")
    return xyz.astype(float), None if boxes is None else boxes.astype(float)
