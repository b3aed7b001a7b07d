"""Ctrl-C as a request to stop, which the fit honours at the end of its round."""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Event

INTERRUPTED = 128 + signal.SIGINT  # the shell's exit status for Ctrl-C
STDERR = 2


@contextmanager
def deferred_interrupt() -> Iterator[Event]:
    """The first Ctrl-C sets the event. The second raises KeyboardInterrupt as usual."""
    pressed = Event()

    def defer(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        pressed.set()
        with suppress(OSError):  # not sys.stderr, which the progress bar may be halfway through
            os.write(STDERR, b"\nStopping after this round. Press Ctrl-C again to abort.\n")

    previous = signal.signal(signal.SIGINT, defer)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, previous)
