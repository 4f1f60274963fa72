"""Keep Ctrl-C from being lost."""

import _thread
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_DELAY = 0.02


@contextmanager
def keeping_interrupts() -> Iterator[None]:
    """Raise again an interrupt that lands where Python ignores exceptions.

    JAX has a callback run at each garbage collection, and that is such a place.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = sys.unraisablehook

    def hook(lost: "sys.UnraisableHookArgs") -> None:
        if lost.exc_type is KeyboardInterrupt:
            threading.Timer(_DELAY, _thread.interrupt_main).start()  # Once the callback is over.
        else:
            previous(lost)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = previous
