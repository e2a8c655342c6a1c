"""Holds back signal handlers, Ctrl-C included, while a Context is between two whole states."""

import _signal  # type: ignore[import-not-found]  # The public wrappers take 20 times as long.
import ctypes
import sys
from collections.abc import Callable
from itertools import compress
from types import FrameType
from typing import Any

_NUMBERS = sorted(_signal.valid_signals())


class HeldSignals:
    """A context manager. The signals that arrive inside it are handled when it ends.

    A signal mask would not do, since any thread, such as a GPU driver's, can take a signal.
    """

    def __enter__(self) -> dict[int, FrameType | None]:
        """Return the waiting signals, so that a long task can stop early for them."""
        self._waiting: dict[int, FrameType | None] = {}
        self._handlers: dict[int, Any] = {}
        self._holding = False
        has_handler = map(callable, map(_signal.getsignal, _NUMBERS))
        try:
            for number in compress(_NUMBERS, has_handler):
                self._handlers[number] = _signal.getsignal(number)
                _set_python_handler(number, self._receive)
        except ValueError:
            # Only the main thread runs handlers, and only it may change them.
            self._handlers.clear()
        self._holding = True
        return self._waiting

    def __exit__(self, *_: object) -> None:
        self._holding = False
        try:
            for number, handler in self._handlers.items():
                if _signal.getsignal(number) == self._receive:
                    _set_python_handler(number, handler)
        finally:
            if self._waiting:
                self._deliver()

    def _receive(self, number: int, frame: FrameType | None) -> None:
        if self._holding:
            self._waiting[number] = frame
        else:
            # A handler that raises while the others are being swapped leaves this one in place.
            self._handlers[number](number, frame)

    def _deliver(self) -> None:
        if not self._waiting:
            return
        number = next(iter(self._waiting))
        try:
            self._handlers[number](number, self._waiting.pop(number))
        finally:
            self._deliver()


# Python's signal() also replaces the handler that the operating system calls. C code such as
# faulthandler may have put its own there, in front of Python's, so that one is put back.
if sys.platform == "win32":
    _read = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
    _write = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
        ("PyOS_setsig", ctypes.pythonapi)
    )

    def _set_python_handler(number: int, handler: Callable[..., object]) -> None:
        native = _read(number)
        try:
            _signal.signal(number, handler)
        finally:
            _write(number, native)

else:
    _sigaction = ctypes.PyDLL(None).sigaction
    # Larger than any system's struct sigaction, whose fields are never read here.
    _Action = ctypes.c_uint64 * 64

    def _set_python_handler(number: int, handler: Callable[..., object]) -> None:
        native = _Action()
        _sigaction(number, None, native)
        try:
            _signal.signal(number, handler)
        finally:
            _sigaction(number, native, None)
