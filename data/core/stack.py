"""Keeps CPython's stack of frames from being mapped and unmapped on every call.

CPython holds frames in 16 kB chunks, and frees a chunk as soon as it is empty. A loop that happens
to make its calls across the end of a chunk then makes two system calls for each of them. Importing
PyMC has such loops, so it takes seconds longer from some depths of the stack than from others.
"""

from collections.abc import Callable

# Slots in one frame. CPython rounds its chunk up to twice that, and later frames use the rest.
RESERVED_SLOTS = 2**16


def with_stack_room[F: Callable[..., object]](function: F) -> F:
    """Give a function so large a frame that its callees all fit in the same chunk."""
    function.__code__ = function.__code__.replace(co_stacksize=RESERVED_SLOTS)
    return function
