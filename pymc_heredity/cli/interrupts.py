"""Making sure that Ctrl-C ends a command as an interrupt."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

INTERRUPTED = 130


@contextmanager
def hearing_interrupts() -> Iterator[None]:
    """Raise `KeyboardInterrupt` even if the code that was interrupted loses or disguises it.

    The compiler's callbacks and finalisers drop it, and an extension that is being imported turns
    it into an ImportError.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    heard, earlier_hook = False, sys.unraisablehook

    def interrupt(*_: Any) -> None:
        nonlocal heard
        heard = True
        raise KeyboardInterrupt

    def unraisable(event: Any) -> None:
        if isinstance(event.exc_value, KeyboardInterrupt):
            # Raised from this hook it would be dropped again, so let the hook return first.
            retry = threading.Timer(0.02, _thread.interrupt_main)
            retry.daemon = True
            retry.start()
        elif not heard:
            earlier_hook(event)

    signal.signal(signal.SIGINT, interrupt)
    sys.unraisablehook = unraisable
    try:
        yield
    except Exception as error:
        if heard:
            raise KeyboardInterrupt from error
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.unraisablehook = earlier_hook
