"""Lagged embeddings of a multivariate series, and the distances between them."""

from typing import Literal

import numpy as np

Distance = Literal["procrustes", "euclidean"]


def embed(series: np.ndarray, ends: np.ndarray, n_lags: int) -> np.ndarray:
    """Trajectories (end, lag, mode) of a (time, mode) series; lag 0 is the row `end` itself."""
    rows = np.asarray(ends)[:, None] - np.arange(n_lags)
    if rows.min() < 0:
        raise IndexError("a trajectory starts before the series does")
    return series[rows]


def squared_distances(
    targets: np.ndarray, candidates: np.ndarray, lags: np.ndarray, distance: Distance
) -> np.ndarray:
    """Squared distances (lag count, target, candidate) between trajectories cut to each length.

    The Procrustes distance is what is left after the best shift, rotation and scaling, with both
    trajectories at unit norm: 1 - (sum of the singular values of E'F)^2, between 0 and 1.
    Running sums over the lags serve every length in one pass.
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
    for n, (target, own_sums, own_norms) in enumerate(
        zip(targets, *sums_and_norms(targets), strict=True)
    ):
        cross = (target[:, :, None] * candidates[:, :, None, :]).cumsum(axis=1)[:, last]
        cross -= own_sums[:, :, None] * sums[:, :, None, :] / lags[:, None, None]
        agreement = np.linalg.svd(cross, compute_uv=False).sum(axis=2) / own_norms / norms
        result[:, n] = (1 - agreement**2).clip(0).T
    return result


def pairwise_distances(paths: np.ndarray, lags: np.ndarray, distance: Distance) -> np.ndarray:
    """The same between all trajectories of one set, with each pair worked out once."""
    result = np.zeros((len(lags), len(paths), len(paths)))
    for n in range(1, len(paths)):
        result[:, n, :n] = squared_distances(paths[n : n + 1], paths[:n], lags, distance)[:, 0]
    return result + result.transpose(0, 2, 1)


def superimpose(target: np.ndarray, other: np.ndarray) -> np.ndarray:
    """`other` after the shift, rotation and scaling that bring it nearest to `target`."""
    middle = target.mean(axis=0)
    other = other - other.mean(axis=0)
    left, values, right = np.linalg.svd(other.T @ (target - middle))
    return middle + other @ left @ right * values.sum() / (other**2).sum()
