"""Makes Ctrl-C and SIGTERM end a run with one KeyboardInterrupt.

Compiled code mishandles an exception that a signal raises within it: Numba turns it into a
SystemError, and a callback from C drops it. So the signal is also recorded, and raised again.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass
class _State:
    received: bool = False
    deferred: bool = False
    depth: int = 0  # of nested `interruptible` blocks


_state = _State()


@contextmanager
def interruptible(*, deferred: bool = False) -> Iterator[None]:
    """A block that ends in KeyboardInterrupt if Ctrl-C or SIGTERM arrives within it.

    A signal that the program ignores, or has a handler of its own for, is left alone. Outside the
    main thread the block has no effect.

    Parameters
    ----------
    deferred
        If true, the first signal waits for `check_interrupt`, which the block must call often.
        A second signal is raised at once.
    """
    if not _in_main_thread():
        yield
        return
    defaults: dict[int, list[object]] = {
        signal.SIGINT: [signal.default_int_handler],
        signal.SIGTERM: [signal.default_int_handler, signal.SIG_DFL],
    }
    taken = [kind for kind, handlers in defaults.items() if signal.getsignal(kind) in handlers]
    previous = {kind: signal.signal(kind, _record) for kind in taken}
    was_deferred, _state.deferred = _state.deferred, deferred
    _state.depth += 1
    try:
        yield
        check_interrupt()
    except Exception:
        check_interrupt()
        raise
    finally:
        _state.deferred = was_deferred
        _state.depth -= 1
        if not _state.depth:
            _state.received = False
        for kind, handler in previous.items():
            signal.signal(kind, handler)


def check_interrupt() -> None:
    """Raise KeyboardInterrupt if a signal has arrived within an `interruptible` block."""
    if _state.received and _in_main_thread():
        raise KeyboardInterrupt from None


def _record(*_: object) -> None:
    repeated, _state.received = _state.received, True
    if repeated or not _state.deferred:
        raise KeyboardInterrupt


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
