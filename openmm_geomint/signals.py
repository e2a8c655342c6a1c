"""Holds back signal handlers, Ctrl-C included, while a Context is between two whole states."""

import _signal  # type: ignore[import-not-found]  # The public wrappers take 20 times as long.
from itertools import compress
from types import FrameType
from typing import Any

_NUMBERS = sorted(_signal.valid_signals())


class HeldSignals:
    """A context manager. The signals that arrive inside it are handled when it ends.

    A signal mask would not do, since any thread, such as a GPU driver's, can take a signal.
    """

    def __enter__(self) -> dict[int, FrameType | None]:
        """Returns the waiting signals, so that a long task can stop early for them."""
        self._waiting: dict[int, FrameType | None] = {}
        self._handlers: dict[int, Any] = {}
        self._holding = False
        try:
            for number in compress(_NUMBERS, map(callable, map(_signal.getsignal, _NUMBERS))):
                self._handlers[number] = _signal.getsignal(number)
                _signal.signal(number, self._receive)
        except ValueError:
            # Only the main thread runs handlers, and only it may change them.
            self._handlers.clear()
        self._holding = True
        return self._waiting

    def __exit__(self, *_: object) -> None:
        self._holding = False
        try:
            for number, handler in self._handlers.items():
                _signal.signal(number, handler)
        finally:
            self._deliver()

    def _receive(self, number: int, frame: FrameType | None) -> None:
        if self._holding:
            self._waiting[number] = frame
        else:
            # A handler that raises while the others are being swapped leaves this one in place.
            self._handlers[number](number, frame)

    def _deliver(self) -> None:
        if self._waiting:
            number = next(iter(self._waiting))
            try:
                self._handlers[number](number, self._waiting.pop(number))
            finally:
                self._deliver()
