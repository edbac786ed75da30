"""The two Numba decorators that every kernel is compiled with.

`kernel` compiles a function and caches it on disk. `inlined` is for a small function that kernels
call in a loop.
"""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

from filelock import FileLock
from numba import njit
from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher

# No fastmath: with it, freshly compiled and cached code round differently, and a seed's draws
# would change between the first run and the second. It would also undo the rounding in
# `math_kernels.exp`. It has to be refused, or a kernel inherits it from its first caller.
_cached = partial(njit, cache=True, error_model="numpy", fastmath=False)
inlined = _cached(inline="always")


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function at its first call. Other processes wait, and read it from the cache."""
    dispatcher = _cached(function, no_cfunc_wrapper=True)
    if isinstance(dispatcher, Dispatcher):  # it is not under NUMBA_DISABLE_JIT
        vars(dispatcher)["compile"] = partial(_compile_in_turn, dispatcher)
        # Numba would pickle its code, and the copy would be compiled again, past the cache.
        vars(dispatcher)["__reduce_ex__"] = lambda protocol: function.__qualname__
    return dispatcher


def _compile_in_turn(dispatcher: Dispatcher, signature: Any) -> Any:
    function = dispatcher.py_func
    lock = Path(str(dispatcher.stats.cache_path), f"{function.__module__}.{function.__name__}.lock")
    # Numba's own lock comes first, or two threads could each hold what the other needs.
    with global_compiler_lock, ExitStack() as stack:
        with suppress(OSError, NotImplementedError):  # some network file systems have no locks
            stack.enter_context(FileLock(lock))
        return Dispatcher.compile(dispatcher, signature)
