"""The terms' effects on what the kept modes leave of each cell, by least squares.

The modes are chosen for their variance, so a weak or local effect may lie wholly outside them.
"""

import numpy as np
from scipy import signal

DECAY_LAGS = 6  # of the autocorrelations that give their rate of decay
DECAYS = np.linspace(0, 0.98, 50)
RIDGE = 1e-9  # keeps a term that falls wholly in a cell's gap at zero, with a vast sd


def remainder_effects(
    values: np.ndarray,
    observed: np.ndarray,
    series: np.ndarray,
    patterns: np.ndarray,
    design: np.ndarray,
    n_means: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's own regression, over the times that it has, less the part through the modes.

    Parameters
    ----------
    values, observed
        (time, cell): the centred values, with zeros in the gaps, and where they are not gaps.
    series, patterns
        (time, mode) and (mode, cell).
    design
        (time, term).
    n_means
        How many further means were taken out of each cell, at a degree of freedom each.

    Returns
    -------
    coefficients, sds : numpy.ndarray
        Each is (term, cell).
    """
    inverse = np.linalg.pinv(design)
    rest = (values - series @ patterns) * observed
    coefficients, rest_coefficients = inverse @ values, inverse @ rest
    gap_factor = np.ones_like(coefficients)  # by which its gaps raise a cell's variances

    gappy = np.flatnonzero(observed.any(axis=0) & ~observed.all(axis=0))
    normal = np.tensordot(observed[:, gappy].T, design[:, :, None] * design[:, None], 1)
    unit_cov = np.linalg.inv(normal + RIDGE * np.diag((design**2).sum(axis=0)))
    coefficients[:, gappy] = np.matvec(unit_cov, values[:, gappy].T @ design).T
    rest_coefficients[:, gappy] = np.matvec(unit_cov, rest[:, gappy].T @ design).T
    gap_factor[:, gappy] = (unit_cov.diagonal(axis1=1, axis2=2) / (inverse**2).sum(axis=1)).T

    rest -= design @ rest_coefficients
    variances = _variances(rest * observed, observed.sum(axis=0), design, n_means) * gap_factor
    # The modes' own intervals are for a whole record, so what the gaps add to them is counted here.
    mode_coefficients = inverse @ series
    counts = np.full(len(patterns), len(series))
    mode_variances = _variances(series - design @ mode_coefficients, counts, design, n_means)
    variances += mode_variances @ patterns**2 * (gap_factor - 1).clip(min=0)
    return coefficients - mode_coefficients @ patterns, np.sqrt(variances)


def _variances(
    errors: np.ndarray, counts: np.ndarray, design: np.ndarray, n_means: int
) -> np.ndarray:
    """(term, cell): the variances of least squares, from (time, cell) residuals at `counts` times.

    The errors are taken as ARMA(1, 1), whose autocorrelation at lag k is first * decay^(k - 1).
    """
    n_times, n_terms = design.shape
    squares = np.einsum("tc,tc->c", errors, errors)
    first, decay = _memory(errors, squares, n_times / counts.clip(min=1))

    def correlated_sum(rows: np.ndarray) -> np.ndarray:
        """(row, cell): w' R w, for each row w and each cell's correlation matrix R."""
        lagged = signal.fftconvolve(rows, rows[:, ::-1], axes=1)[:, n_times - 1 :]
        tails = lagged[:, 1:] @ DECAYS ** np.arange(n_times - 1)[:, None]
        return lagged[:, :1] + 2 * first * [np.interp(decay, DECAYS, tail) for tail in tails]

    # Slow terms take more than one degree of freedom each from errors that persist.
    basis, _ = np.linalg.qr(design)
    spare = counts - n_means - correlated_sum(basis.T).sum(axis=0).clip(min=n_terms)
    return squares / spare.clip(min=1) * correlated_sum(np.linalg.pinv(design))


def _memory(
    errors: np.ndarray, squares: np.ndarray, gap_scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's lag-one autocorrelation, and the factor by which each later one is smaller."""
    lags = range(1, DECAY_LAGS + 1)
    products = np.array([np.einsum("tc,tc->c", errors[lag:], errors[:-lag]) for lag in lags])
    correlations = products * gap_scale / squares.clip(min=1e-300)
    correlations += 2 * (1 + correlations[0]) / len(errors)  # what a fitted line takes from them
    first = correlations[0].clip(0, DECAYS[-1])
    earlier, later = correlations[:-1], correlations[1:]
    decay = (earlier * later).sum(axis=0) / (earlier**2).sum(axis=0)
    # With a decay of at least `first`, these are the correlations of AR(1) plus white noise.
    return first, decay.clip(first, DECAYS[-1])
