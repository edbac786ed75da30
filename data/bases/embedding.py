"""Lagged embeddings of a multivariate series, and the distances between them."""

from typing import Literal

import numpy as np

Distance = Literal["procrustes", "euclidean"]


def embed(series: np.ndarray, ends: np.ndarray, n_lags: int) -> np.ndarray:
    """Cut lagged trajectories from a series: `result[n, lag] = series[ends[n] - lag]`.

    Parameters
    ----------
    series
        Shape (time, mode).
    ends
        The row at which each trajectory ends, shape (end,).
    n_lags
        The length of a trajectory.

    Returns
    -------
    numpy.ndarray
        Shape (end, lag, mode).

    Raises
    ------
    IndexError
        If a trajectory would start before the series.
    """
    rows = np.asarray(ends)[:, None] - np.arange(n_lags)
    if rows.min() < 0:
        raise IndexError("a trajectory starts before the series does")
    return series[rows]


def squared_distances(
    targets: np.ndarray, candidates: np.ndarray, lags: np.ndarray, distance: Distance
) -> np.ndarray:
    """Compute squared distances between trajectories, cut to each of several lengths.

    The Procrustes distance is what is left after the best shift, rotation and scaling. With
    trajectories E and F centred and at unit norm, it lies between 0 and 1:

        d^2 = 1 - (sum of the singular values of E'F)^2

    Running sums over the lags serve every length in one pass.

    Parameters
    ----------
    targets, candidates
        Trajectories, shapes (target, lag, mode) and (candidate, lag, mode).
    lags
        The numbers of lags to keep, shape (length,).
    distance
        "procrustes" or "euclidean".

    Returns
    -------
    numpy.ndarray
        Shape (length, target, candidate).
    """
    result = np.empty((len(lags), len(targets), len(candidates)))
    last = lags - 1
    if distance == "euclidean":
        for n, target in enumerate(targets):
            result[:, n] = ((candidates - target) ** 2).sum(axis=2).cumsum(axis=1)[:, last].T
        return result

    def sums_and_norms(paths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sums = paths.cumsum(axis=1)[:, last]
        squares = (paths**2).sum(axis=2).cumsum(axis=1)[:, last]
        return sums, np.sqrt((squares - (sums**2).sum(axis=2) / lags).clip(1e-300))

    # Shifting changes no distance, and keeps the running sums from cancelling.
    targets, candidates = targets - targets[:, :1], candidates - candidates[:, :1]
    sums, norms = sums_and_norms(candidates)
    for n, (target, target_sums, target_norms) in enumerate(
        zip(targets, *sums_and_norms(targets), strict=True)
    ):
        cross = (target[:, :, None] * candidates[:, :, None, :]).cumsum(axis=1)[:, last]
        cross -= target_sums[:, :, None] * sums[:, :, None, :] / lags[:, None, None]
        agreement = np.linalg.svd(cross, compute_uv=False).sum(axis=2) / target_norms / norms
        result[:, n] = (1 - agreement**2).clip(0).T
    return result


def pairwise_distances(paths: np.ndarray, lags: np.ndarray, distance: Distance) -> np.ndarray:
    """Compute `squared_distances` within one set of trajectories, each pair only once.

    `paths` is (path, lag, mode), and the result is (length, path, path).
    """
    result = np.zeros((len(lags), len(paths), len(paths)))
    for n in range(1, len(paths)):
        result[:, n, :n] = squared_distances(paths[n : n + 1], paths[:n], lags, distance)[:, 0]
    return result + result.transpose(0, 2, 1)


def superimpose(target: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Shift, rotate and scale `other` to bring it nearest to `target`. Both are (lag, mode).

    With F and E their centred forms, and the SVD `F'E = U S V'`, the result is

        mean(target) + F U V' trace(S) / |F|^2
    """
    centre = target.mean(axis=0)
    other = other - other.mean(axis=0)
    left, values, right = np.linalg.svd(other.T @ (target - centre))
    return centre + other @ left @ right * values.sum() / (other**2).sum()
