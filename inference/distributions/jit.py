"""The two Numba decorators that every kernel is compiled with.

`kernel` compiles a function and caches it on disk. `inlined` is for a small function that kernels
call in a loop.
"""

from numba import njit

# No fastmath: with it, freshly compiled and cached code round differently, and a seed's draws
# would change between the first run and the second. It would also undo the rounding in
# `math_kernels.exp`. It has to be refused, or a kernel inherits it from its first caller.
kernel = njit(cache=True, error_model="numpy", fastmath=False, no_cfunc_wrapper=True)
inlined = njit(cache=True, error_model="numpy", fastmath=False, inline="always")
