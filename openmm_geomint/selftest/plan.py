"""How large and how long the runs of the report are. They fit eight minutes of a large GPU."""

from dataclasses import dataclass

Tiles = tuple[int, int, int]
"""A box of water, as the number of copies of 2,685 atoms along each axis."""


@dataclass(frozen=True)
class Plan:
    small: Tiles = (1, 1, 1)
    medium: Tiles = (2, 2, 2)
    large: Tiles = (4, 5, 5)
    huge: Tiles = (7, 7, 8)
    argon_atoms: int = 4000
    timesteps: tuple[float, ...] = (0.002, 0.004)
    """In ps, for the price of a step."""
    round_steps: int = 100
    """The fewest steps that are timed at once, or that relax a box."""
    timing_seconds: float = 0.7
    sampling_seconds: float = 20.0
    protein_steps: int = 5000
    repeat_steps: int = 1000
    settling_steps: int = 20_000
    replica_steps: tuple[int, ...] = (100, 500)
    replica_warm_up: int = 1000
    """The steps of each replica that are not timed."""
    patience: float = 15.0
    """A run whose steps would take more seconds than this is left out."""
