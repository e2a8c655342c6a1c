"""The base of everything that can be composed into a scheme."""

from abc import ABC, abstractmethod

from openmm_geomint.algebra.builder import Builder, Time
from openmm_geomint.algebra.parts import Part


class Propagator(Part, ABC):
    """The operator exp(iL t) for some Liouville operator L, exactly or as a factorisation.

    Build schemes from the flows and combinators, which are its subclasses. A subclass of your own
    is a dataclass whose fields are its settings, and it defines `advance`.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> @dataclass
    ... class Friction(Propagator):
    ...     rate: float
    ...
    ...     def advance(self, builder, t):
    ...         builder.assign("v", f"v*exp(-{self.rate}*{t})")
    """

    @abstractmethod
    def advance(self, builder: Builder, t: Time) -> None:
        """Add the updates that advance the state by the time `t`.

        `t` can be multiplied or divided by a number, and written into an expression.
        """

    @property
    def label(self) -> str:
        """Its name in a printed program. If that is empty, its parts are named."""
        return type(self).__name__

    def enter(self, builder: Builder, t: Time) -> None:
        self.advance(builder, t)
