"""R-hat and the effective sample sizes of Vehtari and others (2021), for many scalars at once.

The values are ArviZ's, to which the tests hold them. ArviZ takes one scalar at a time, which for
a latent array can take longer than its sampling did.
"""

import hashlib

import numpy as np
from scipy import fft, special

TAIL_LEVELS = (0.05, 0.95)  # part of the definition of tail ESS, whatever the interval
MIN_DRAWS = 4  # in a chain
VALUES_AT_ONCE = 100_000  # so that the working arrays stay in the processor's cache
MAX_REMEMBERED = 200
# The draws that end a run are those that its summary takes, so they need only be judged once.
_remembered: dict[bytes, np.ndarray] = {}


def mixing(draws: np.ndarray) -> np.ndarray:
    """Measure how well some chains have mixed.

    Parameters
    ----------
    draws
        One variable's values, of shape (chain, draw, ...). A single chain counts as two halves.

    Returns
    -------
    numpy.ndarray
        (3, element): the rank-normalised split R-hat, the bulk ESS and the tail ESS. They are NaN
        for an element that never moved, has a NaN, or has too few draws.
    """
    draws = np.ascontiguousarray(draws).reshape(*draws.shape[:2], -1)
    key = hashlib.sha256(draws).digest() + f"{draws.dtype}{draws.shape}".encode()
    result = _remembered.get(key)
    if result is None:
        if len(_remembered) >= MAX_REMEMBERED:
            _remembered.clear()
        result = _remembered[key] = _in_batches(draws)
    return result.copy()


def _in_batches(draws: np.ndarray) -> np.ndarray:
    if len(draws) == 1:
        draws = draws[0, draws.shape[1] % 2 :].reshape(2, -1, draws.shape[2])
    n_chains, n_draws, n_elements = draws.shape
    result = np.full((3, n_elements), np.nan)
    if n_draws < MIN_DRAWS:
        return result
    # An average of tied ranks is whole or a half, so there are few normal scores to work out.
    size = n_chains * (n_draws - n_draws % 2)
    scores = special.ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))
    moving = np.flatnonzero(draws.min(axis=(0, 1)) < draws.max(axis=(0, 1)))
    step = max(VALUES_AT_ONCE // size, 1)
    with np.errstate(all="ignore"):
        for first in range(0, len(moving), step):
            batch = moving[first : first + step]
            values = np.ascontiguousarray(draws[..., batch].transpose(2, 0, 1), float)
            result[:, batch] = _diagnose(values, scores)
    return result


def _diagnose(values: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, ...]:
    """`values` is (element, chain, draw)."""
    half = values.shape[2] // 2
    split = np.concatenate([values[..., :half], values[..., -half:]], axis=1)
    bulk, ordered = _normal_scores(split, scores)
    middle = ordered.shape[1] // 2
    median = ordered[:, middle - 1 : middle + 1].mean(axis=1)
    folded, _ = _normal_scores(abs(split - median[:, None, None]), scores)
    whole = ordered if split.size == values.size else values.reshape(len(values), -1)
    low, high = np.quantile(whole, TAIL_LEVELS, axis=1)[..., None, None]
    tail_ess = np.minimum(_ess(split <= low), _ess(split <= high))
    return np.fmax(_rhat(bulk), _rhat(folded)), _ess(bulk), tail_ess


def _normal_scores(values: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The score of each value's rank within its element, and the values (element, rank)."""
    flat = values.reshape(len(values), -1)
    order = flat.argsort(axis=1) + np.arange(0, flat.size, flat.shape[1])[:, None]
    ordered = flat.ravel()[order]
    is_new = np.ones(flat.shape, bool)
    is_new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    starts = np.flatnonzero(is_new)
    lengths = np.diff(starts, append=flat.size)
    result = np.empty(flat.size)
    result[order.ravel()] = scores[2 * (starts % flat.shape[1]) + lengths - 1].repeat(lengths)
    return result.reshape(values.shape), ordered


def _rhat(values: np.ndarray) -> np.ndarray:
    n_draws = values.shape[2]
    between = values.mean(axis=2).var(axis=1, ddof=1)
    within = values.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + (n_draws - 1) / n_draws)


def _ess(values: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence, of the autocorrelations summed in pairs."""
    _, n_chains, n_draws = values.shape
    means = values.mean(axis=2, keepdims=True)
    length = fft.next_fast_len(2 * n_draws, real=True)
    spectrum = fft.rfft(values - means, length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    autocovariance = fft.irfft(power, length)[:, :n_draws] / n_draws
    within = autocovariance[:, :1]
    total = within + means.var(axis=1, ddof=1)
    correlation = 1 - (within * n_draws / (n_draws - 1) - autocovariance) / total
    correlation[:, 0] = 1

    n_pairs = max((n_draws - 1) // 2, 1)
    even = correlation[:, : 2 * n_pairs : 2]
    pairs = even + correlation[:, 1 : 2 * n_pairs : 2]
    is_kept = np.logical_and.accumulate(pairs > 0, axis=1)
    is_kept[:, -1] = False
    after = np.arange(len(values)), is_kept.sum(axis=1)
    # The next even lag is counted too, which steadies the estimate for antithetic chains.
    extra = np.where(pairs[after] >= 0, even[after], even[after].clip(min=0))
    time = 2 * (np.minimum.accumulate(pairs, axis=1) * is_kept).sum(axis=1) - 1 + extra
    size = n_chains * n_draws
    return np.where(total[:, 0] > 0, size / time.clip(min=1 / np.log10(size)), size)
