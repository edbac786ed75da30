"""Compiled passes over the windows. `Windows` describes their first arguments."""

import math

import numpy as np

from envbayes.inference.distributions.jit import inlined, kernel
from envbayes.inference.distributions.math_kernels import exp

OFFSET, POISSON, BERNOULLI = range(3)  # the paper's model with no intercept, and Kulldorff's two


@kernel
def ends(starts: np.ndarray, order: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Where each centre's windows first reach a taken area."""
    found = starts[:-1].copy()
    for centre in range(len(found)):
        at = found[centre]
        while at < starts[centre + 1] and not taken[order[at]]:
            at += 1
        found[centre] = at
    return found


@kernel
def sums(starts: np.ndarray, order: np.ndarray, values: np.ndarray) -> np.ndarray:
    found = np.empty(len(order))
    for centre in range(len(starts) - 1):
        total = 0.0
        for at in range(starts[centre], starts[centre + 1]):
            total += values[order[at]]
            found[at] = total
    return found


@inlined
def _term(observed: float, expected: float) -> float:
    return observed * math.log(observed / expected) if observed > 1e-9 else 0.0


@kernel
def log_ratio(kind: int, cases: float, expected: float, total: float, rate: float) -> float:
    """The log likelihood ratio of an excess. `rate` is the share of people who are cases."""
    if cases <= expected or expected <= 0:
        return 0.0
    ratio = _term(cases, expected)
    if kind == OFFSET:
        return ratio - cases + expected
    ratio += _term(total - cases, total - expected)
    if kind == BERNOULLI:
        inside, outside = expected / rate, (total - expected) / rate
        ratio += _term(inside - cases, inside - expected)
        ratio += _term(outside - total + cases, outside - total + expected)
    return ratio


@kernel
def best_ratio(
    starts: np.ndarray,
    stops: np.ndarray,
    order: np.ndarray,
    kept: np.ndarray,
    intervals: np.ndarray,
    running: np.ndarray,
    kind: int,
    rate: float,
) -> tuple[float, int, int]:
    """The largest `log_ratio`, its window and its interval; or -1 for both, if there is no excess.

    `running` is (time + 1, area, 2), with the cases and expected cases before each time.
    """
    best, window, interval, total = 0.0, -1, -1, running[-1, :, 0].sum()
    # The ratio is at most the excess squared over a variance, which spares most logarithms.
    slope, fall = (2.0, 0.0) if kind == OFFSET else (1 - rate, (1 - rate) / total)
    for number in range(len(intervals)):
        own = running[intervals[number, 1]] - running[intervals[number, 0]]
        for centre in range(len(starts)):
            cases = expected = 0.0
            for at in range(starts[centre], stops[centre]):
                area = np.uint32(order[at])
                cases, expected = cases + own[area, 0], expected + own[area, 1]
                excess = cases - expected
                if excess * abs(excess) > best * expected * (slope - fall * expected) and kept[at]:
                    ratio = log_ratio(kind, cases, expected, total, rate)
                    if ratio > best * (1 + 1e-12):
                        best, window, interval = ratio, at, number
    return best, window, interval


@kernel
def best_gain(
    starts: np.ndarray, stops: np.ndarray, order: np.ndarray, kept: np.ndarray, gains: np.ndarray
) -> tuple[float, int]:
    """The largest sum of a column of the (area, risk) `gains` over a window, and that window."""
    best, window, total = np.float32(0), -1, np.empty(gains.shape[1], np.float32)
    for centre in range(len(starts)):
        total[:] = 0
        for at in range(starts[centre], stops[centre]):
            area, better = np.uint32(order[at]), False
            for risk in range(len(total)):
                total[risk] += gains[area, risk]
                better |= total[risk] > best
            if better and kept[at]:
                best, window = total.max(), at
    return float(best), window


@kernel
def running_mass(starts: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """The log of the summed weights of each centre's windows, up to each."""
    found = np.empty(len(log_weights))
    for centre in range(len(starts) - 1):
        total = -np.inf
        for at in range(starts[centre], starts[centre + 1]):
            total = found[at] = np.logaddexp(total, log_weights[at])
    return found


@kernel
def occupancy(
    starts: np.ndarray, order: np.ndarray, mass: np.ndarray, n_slots: int, uniforms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gibbs sampling of sets of windows that do not overlap, given their `running_mass`.

    Each slot is empty, with a weight of one, or holds a window that is clear of the others'. The
    results count the sweeps, after the first tenth, that covered each area and that had each size.
    """
    n, held = len(starts) - 1, np.full(n_slots, -1)
    stops, firsts = np.empty((n_slots, n), np.int64), np.zeros(n_slots, np.int64)
    covered, sizes, weights = np.zeros(n), np.zeros(n_slots + 1), np.empty(n)
    for sweep in range(len(uniforms)):
        for slot in range(n_slots):
            stop = starts[1:].copy()
            for other in range(n_slots):
                if other != slot and held[other] >= 0:
                    for centre in range(n):
                        stop[centre] = min(stop[centre], stops[other, centre])
            for centre in range(n):
                weights[centre] = (
                    mass[stop[centre] - 1] if stop[centre] > starts[centre] else -np.inf
                )
            top = max(weights.max(), 0.0)
            for centre in range(n):
                weights[centre] = exp(weights[centre] - top) * (weights[centre] > -np.inf)
            running, before = np.cumsum(weights), held[slot]
            pick = uniforms[sweep, slot, 0] * (running[-1] + math.exp(-top))
            centre, held[slot] = np.searchsorted(running, pick, side="right"), -1
            if centre < n:
                own = mass[starts[centre] : stop[centre]]
                level = own[-1] + math.log1p(-uniforms[sweep, slot, 1])
                firsts[slot] = starts[centre]
                held[slot] = starts[centre] + np.searchsorted(own, level)
                if held[slot] != before:
                    taken = np.zeros(n, np.bool_)
                    taken[order[firsts[slot] : held[slot] + 1]] = True
                    stops[slot] = ends(starts, order, taken)
        if sweep >= len(uniforms) // 10:
            sizes[(held >= 0).sum()] += 1
            for slot in range(n_slots):
                for at in range(firsts[slot], held[slot] + 1):
                    covered[order[at]] += 1
    return covered, sizes
