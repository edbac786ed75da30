"""Compiles each kernel in one process. Any other waits, and then reads it from Numba's cache.

Without this, workers and their forked jobs that meet a new kernel together all compile it.
"""

import fcntl

from numba.core.compiler_lock import global_compiler_lock
from numba.core.dispatcher import Dispatcher

from helpers import ROOT

LOCKS = ROOT / ".pytest_cache/kernel-locks"


def install():
    LOCKS.mkdir(parents=True, exist_ok=True)
    compile_unlocked = Dispatcher.compile

    def compile_in_turn(kernel, signature):
        name = f"{kernel.py_func.__module__}.{kernel.py_func.__name__}"
        if not name.startswith("envbayes."):
            return compile_unlocked(kernel, signature)
        # Numba's own lock comes first, or two threads could each hold what the other needs.
        with global_compiler_lock, (LOCKS / name).open("w") as file:
            fcntl.lockf(file, fcntl.LOCK_EX)
            return compile_unlocked(kernel, signature)

    Dispatcher.compile = compile_in_turn
