"""Compiled passes along each centre's areas. `Windows` describes `starts` and `order`."""

import numpy as np

from envbayes.inference.distributions.jit import kernel


@kernel
def first_taken(starts: np.ndarray, order: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Each centre's first window that holds a taken area, or else the end of its windows.

    `taken` is (area,) flags, and the result is (centre,).
    """
    stops = starts[:-1].copy()
    for centre in range(len(stops)):
        window = stops[centre]
        while window < starts[centre + 1] and not taken[order[window]]:
            window += 1
        stops[centre] = window
    return stops


@kernel
def window_sums(starts: np.ndarray, order: np.ndarray, values: np.ndarray) -> np.ndarray:
    """sums[w] = sum(values[a] for a in window w). `values` is (area,), and the result (window,)."""
    sums = np.empty(len(order))
    for centre in range(len(starts) - 1):
        total = 0.0
        for window in range(starts[centre], starts[centre + 1]):
            total += values[order[window]]
            sums[window] = total
    return sums
