"""Each atom's half of the virials of its pairs in reciprocal space.

OpenMM gives only the sum of the mesh's energy. This is the same smooth particle-mesh Ewald sum, on
the same grid, with the energy q_i phi(r_i)/2 of each atom kept apart. Its change under a strain
is that atom's virial.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from openmm_geomint.analysis.virials.frame import LATERAL, Frame
from openmm_geomint.extras import require
from openmm_geomint.forces.pairs import COULOMB
from openmm_geomint.inputs.system import Array

_ORDER = 5
_STRAIN = 1e-5

Kernel = Callable[[Array, float], Array]
"""The Fourier transform of a pair's long-range energy, from the squared wave numbers and alpha."""


def coulomb_kernel(squares: Array, alpha: float) -> Array:
    with np.errstate(divide="ignore"):
        kernel = np.exp(-(math.pi**2) * squares / alpha**2) / (math.pi * squares)
    # A net charge sits in a uniform background that cancels it.
    kernel[0, 0, 0] = -math.pi / alpha**2
    return np.asarray(COULOMB * kernel)


def dispersion_kernel(squares: Array, alpha: float) -> Array:
    b = math.pi * np.sqrt(squares) / alpha
    erfc = require("scipy.special").erfc
    shape = (1 - 2 * b**2) * np.exp(-(b**2)) + 2 * math.sqrt(math.pi) * b**3 * erfc(b)
    return np.asarray(-(math.pi**1.5) * alpha**3 / 3 * shape)


class MeshVirials:
    """`sources` are the charges, or the roots of the dispersion coefficients."""

    def __init__(self, sources: Array, kernel: Kernel, alpha: float, grid: Sequence[int]) -> None:
        self._atoms = np.flatnonzero(sources)
        self._sources = sources[self._atoms]
        self._kernel = kernel
        self._alpha = alpha
        self._grid = tuple(grid)
        a, b, c = map(_spline_moduli, grid)
        # The transform of a real grid keeps only half of the last axis.
        half = slice(len(c) // 2 + 1)
        self._moduli = a[:, None, None] * b[:, None] * c[half]
        numbers = np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in grid), indexing="ij")
        self._wave_numbers = np.stack(numbers, axis=-1)[:, :, half]

    def __call__(self, frame: Frame) -> Array:
        virials = np.zeros(len(frame.positions))
        for strain in (-_STRAIN, _STRAIN):
            positions = frame.positions + strain * LATERAL * frame.anchors
            box = frame.box * (1 + strain * LATERAL)
            virials[self._atoms] -= self._energies(positions[self._atoms], box) / (2 * strain)
        return virials

    def _energies(self, positions: Array, box: Array) -> Array:
        inverse = np.linalg.inv(box)
        cells, offsets = np.divmod(positions @ inverse * self._grid, 1)
        nodes = cells.astype(np.intp)[..., None] + np.arange(_ORDER)
        a, b, c = (nodes[:, axis] % n for axis, n in enumerate(self._grid))
        wa, wb, wc = np.moveaxis(_splines(offsets), 1, 0)
        # An atom's nodes are taken one plane at a time, which saves memory.
        _, rows, columns = self._grid
        in_plane = (b[:, :, None] * columns + c[:, None, :]).reshape(len(b), -1)
        weights = (wb[:, :, None] * wc[:, None, :]).reshape(len(b), -1) * self._sources[:, None]
        planes = a * rows * columns

        density = np.zeros(math.prod(self._grid))
        for k in range(_ORDER):
            shares = wa[:, [k]] * weights
            density += np.bincount(
                (planes[:, [k]] + in_plane).ravel(), shares.ravel(), len(density)
            )

        squares = np.sum((self._wave_numbers @ inverse.T) ** 2, axis=-1)
        influence = self._kernel(squares, self._alpha) / (self._moduli * np.linalg.det(box))
        transform = influence * np.fft.rfftn(density.reshape(self._grid))
        potential = np.fft.irfftn(transform, self._grid, axes=(0, 1, 2), norm="forward").ravel()

        energies = np.zeros(len(positions))
        for k in range(_ORDER):
            energies += wa[:, k] * np.sum(weights * potential[planes[:, [k]] + in_plane], axis=1)
        return energies / 2


def _splines(offsets: Array) -> Array:
    """The weights of the cardinal B-spline at successive nodes, along a new last axis."""
    weights = [np.ones_like(offsets)]
    zero = np.zeros_like(offsets)
    for order in range(1, _ORDER):
        padded = [zero, *weights, zero]
        weights = [
            ((offsets + order - k) * padded[k] + (1 + k - offsets) * padded[k + 1]) / order
            for k in range(order + 1)
        ]
    return np.stack(weights, axis=-1)


def _spline_moduli(nodes: int) -> Array:
    moduli = np.abs(np.fft.fft(_splines(np.zeros(())), nodes)) ** 2
    # An odd order has a zero at the shortest wave, where OpenMM takes the neighbours' mean.
    return np.where(moduli < 1e-7, (np.roll(moduli, 1) + np.roll(moduli, -1)) / 2, moduli)
