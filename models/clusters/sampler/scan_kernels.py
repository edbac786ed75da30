"""Compiled searches of the windows. `Windows` describes `starts`, `order` and `kept`.

Where a kernel takes `stops`, centre c's windows run from `starts[c]` up to `stops[c]`.
"""

import math

import numpy as np

from envbayes.inference.distributions.jit import inlined, kernel
from envbayes.inference.distributions.math_kernels import exp
from envbayes.models.clusters.data.window_kernels import first_taken

OFFSET, POISSON, BERNOULLI = range(3)  # the paper's model with no intercept, and Kulldorff's two
CASES, EXPECTED = range(2)  # along the last axis of `cumulative`
MIN_RATIO = 1e-10  # any less is rounding
MIN_OUTSIDE = 0.02  # the least share of the information that is taken to lie outside a window


@inlined
def _term(observed: float, expected: float) -> float:
    return observed * math.log(observed / expected) if observed > 1e-9 else 0.0


@kernel
def log_ratio(kind: int, cases: float, expected: float, total: float, rate: float) -> float:
    """The log likelihood ratio of a window's own rate, whether that is high or low.

    With O and E its cases and expected cases, T the `total`, and f(a, b) = a * log(a / b):

        OFFSET     f(O, E) - (O - E)
        POISSON    f(O, E) + f(T - O, T - E)
        BERNOULLI  that, and the same two terms for the people who are not cases

    `rate` is the share of people who are cases, which only BERNOULLI needs.
    """
    if expected <= 0 or (kind != OFFSET and expected >= total * (1 - 1e-9)):
        return 0.0
    ratio = _term(cases, expected)
    if kind == OFFSET:
        return ratio - cases + expected
    ratio += _term(total - cases, total - expected)
    if kind == BERNOULLI:
        people_inside = expected / rate
        people_outside = (total - expected) / rate
        ratio += _term(people_inside - cases, people_inside - expected)
        ratio += _term(people_outside - total + cases, people_outside - total + expected)
    return ratio


@kernel
def best_ratio(
    starts: np.ndarray,
    stops: np.ndarray,
    order: np.ndarray,
    kept: np.ndarray,
    intervals: np.ndarray,
    cumulative: np.ndarray,
    interval_totals: np.ndarray,
    kind: int,
    rate: float,
    low: bool,
    high: bool,
) -> tuple[float, int, int]:
    """The largest `log_ratio` of a `low` or `high` rate, with its window and its interval.

    Those are -1 if no window has such a rate. `intervals` is (interval, 2), and `interval_totals`
    has the `total` of each. `cumulative` is (time + 1, area, 2), with the cases and expected cases
    before each time.
    """
    best = 0.0
    best_window = best_interval = -1
    up, down = 1.0 * high, -1.0 * low
    for interval in range(len(intervals)):
        totals = cumulative[intervals[interval, 1]] - cumulative[intervals[interval, 0]]
        total = interval_totals[interval]
        if total <= 0:
            continue
        # The ratio is at most excess**2 / (expected * (factor - decline * expected)), and that
        # bound spares most logarithms.
        factor, decline = 1 - rate, (1 - rate) / total
        if kind == OFFSET:
            factor, decline = (1.0 if low else 2.0), 0.0
        for centre in range(len(starts)):
            cases = expected = 0.0
            for window in range(starts[centre], stops[centre]):
                area = np.uint32(order[window])
                cases += totals[area, CASES]
                expected += totals[area, EXPECTED]
                square = (cases - expected) * abs(cases - expected)
                threshold = best * expected * (factor - decline * expected)
                if max(up * square, down * square) > threshold and kept[window]:
                    ratio = log_ratio(kind, cases, expected, total, rate)
                    if ratio > best * (1 + 1e-12) + MIN_RATIO:
                        best, best_window, best_interval = ratio, window, interval
    return best, best_window, best_interval


@kernel
def best_gain(
    starts: np.ndarray,
    stops: np.ndarray,
    order: np.ndarray,
    kept: np.ndarray,
    gains: np.ndarray,
    shares: np.ndarray,
) -> tuple[float, int]:
    """The maximum over windows w and risks r of the ratio below, and that window.

        sum(gains[a, r] for a in w) / max(1 - sum(shares[a] for a in w), MIN_OUTSIDE)

    `gains` is (area, risk), in single precision. The window is -1 if no sum is above zero.
    """
    best = 0.0
    best_window = -1
    sums = np.empty(gains.shape[1], np.float32)
    for centre in range(len(starts)):
        sums[:] = 0
        outside = 1.0
        for window in range(starts[centre], stops[centre]):
            area = np.uint32(order[window])
            outside = max(outside - shares[area], MIN_OUTSIDE)
            threshold = np.float32(best * outside)
            is_better = False
            for risk in range(len(sums)):
                sums[risk] += gains[area, risk]
                is_better |= sums[risk] > threshold
            if is_better and kept[window]:
                best, best_window = np.float64(sums.max()) / outside, window
    return best, best_window


@kernel
def cumulative_log_weights(starts: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """log(cumsum(exp(log_weights))) along each centre's windows. Both arrays are (window,)."""
    cumulative = np.empty(len(log_weights))
    for centre in range(len(starts) - 1):
        total = -np.inf
        for window in range(starts[centre], starts[centre + 1]):
            total = cumulative[window] = np.logaddexp(total, log_weights[window])
    return cumulative


@kernel
def sample_window_sets(
    starts: np.ndarray,
    order: np.ndarray,
    cumulative: np.ndarray,
    n_slots: int,
    uniforms: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Gibbs sampling of sets of windows that do not overlap.

        p(slots) is proportional to the product of their weights

    Each slot is empty, with a weight of one, or holds a window that is clear of the others'.
    `cumulative` is from `cumulative_log_weights`. `uniforms` is (sweep, slot, 2): one picks a
    centre, and the other its window. The results count the sweeps, after the first tenth, that
    covered each (area,) and that had each (n_slots + 1,) number of windows.
    """
    n_areas = len(starts) - 1
    held = np.full(n_slots, -1)  # each slot's window, or -1
    held_start = np.zeros(n_slots, np.int64)  # the first window of that one's centre
    blocked = np.empty((n_slots, n_areas), np.int64)  # each centre's first window to overlap it
    area_counts, size_counts = np.zeros(n_areas), np.zeros(n_slots + 1)
    weights = np.empty(n_areas)
    for sweep in range(len(uniforms)):
        for slot in range(n_slots):
            stops = starts[1:].copy()
            for other in range(n_slots):
                if other != slot and held[other] >= 0:
                    for centre in range(n_areas):
                        stops[centre] = min(stops[centre], blocked[other, centre])
            for centre in range(n_areas):
                has_windows = stops[centre] > starts[centre]
                weights[centre] = cumulative[stops[centre] - 1] if has_windows else -np.inf
            top = max(weights.max(), 0.0)
            for centre in range(n_areas):  # a product, since a branch would not vectorise
                weights[centre] = exp(weights[centre] - top) * (weights[centre] > -np.inf)
            running = np.cumsum(weights)
            pick = uniforms[sweep, slot, 0] * (running[-1] + math.exp(-top))
            centre = np.searchsorted(running, pick, side="right")
            previous = held[slot]
            held[slot] = -1
            if centre < n_areas:
                candidates = cumulative[starts[centre] : stops[centre]]
                log_pick = candidates[-1] + math.log1p(-uniforms[sweep, slot, 1])
                held_start[slot] = starts[centre]
                held[slot] = starts[centre] + np.searchsorted(candidates, log_pick)
                if held[slot] != previous:
                    taken = np.zeros(n_areas, np.bool_)
                    taken[order[held_start[slot] : held[slot] + 1]] = True
                    blocked[slot] = first_taken(starts, order, taken)
        if sweep >= len(uniforms) // 10:
            size_counts[(held >= 0).sum()] += 1
            for slot in range(n_slots):
                for window in range(held_start[slot], held[slot] + 1):
                    area_counts[order[window]] += 1
    return area_counts, size_counts
