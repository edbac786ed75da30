"""`LogpOp` for a function that Numba can compile into the graph, as nutpie needs for speed.

It has a module to itself because PyTensor's Numba back end is slow to import.
"""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from types import FunctionType, ModuleType
from typing import Any

from numba.core.dispatcher import Dispatcher
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from envbayes.inference.logp.op import LogpOp


class NumbaLogpOp(LogpOp):
    """A `LogpOp` that a Numba graph runs without going through Python.

    Parameters
    ----------
    function
        As for `LogpOp`. It is an undecorated function at the top level of a module, which Numba
        can compile and which may call kernels. Scalars come and go as arrays of no dimensions.
    n_data, elementwise
        As for `LogpOp`.
    """

    def cache_key(self) -> str | None:
        """Name the compiled code in PyTensor's cache on disk.

        Returns
        -------
        str or None
            A digest of the source of the function's module, and of every module whose kernels it
            reaches, so that an edit or an upgrade never finds stale code. None, which turns the
            cache off, if that source does not settle what the function does.
        """
        functions = _reachable(self.function)
        if any(function.__closure__ for function in functions):
            return None
        try:
            sources = {inspect.getsource(inspect.getmodule(f) or f) for f in functions}
        except (OSError, TypeError):
            return None
        constants = [
            value
            for function in functions
            for value in _globals_read(function)
            if isinstance(value, int | float | str)
        ]
        name = self.function.__module__, self.function.__qualname__
        parts = name, self.n_data, self.elementwise, sorted(sources), constants
        return hashlib.sha256(repr(parts).encode()).hexdigest()


@register_funcify_and_cache_key(NumbaLogpOp)
def _funcify(op: NumbaLogpOp, **_: Any) -> tuple[Callable[..., Any], str | None]:
    return numba_njit(op.function), op.cache_key()


def _reachable(function: Any) -> list[FunctionType]:
    """A function, and the Python source of each kernel that it calls, however indirectly."""
    functions = [function]
    for caller in functions:
        for value in _globals_read(caller):
            if isinstance(value, Dispatcher) and value.py_func not in functions:
                functions.append(value.py_func)
    return functions


def _globals_read(function: FunctionType) -> Iterator[object]:
    """The values of the globals that a function names, and of the members of such modules."""
    names = function.__code__.co_names
    for name in names:
        value = function.__globals__.get(name)
        if isinstance(value, ModuleType):
            yield from (vars(value).get(member) for member in names)
        else:
            yield value
