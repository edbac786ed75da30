"""Empirical orthogonal functions of a gridded field."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

MAX_DISTINCT = 10


def area_weight(lat: xr.DataArray) -> xr.DataArray:
    """The factor that makes a cell's squared values count by its area."""
    return lat.copy(data=np.sqrt(np.cos(np.deg2rad(lat.to_numpy())).clip(0)))


def spectrum(blocks: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Every EOF's variance, and its series with an sd of one, from centred (time, cell) blocks.

    They come from the products between times, so the cells need never be in memory together.
    """
    products = sum((block @ block.T for block in blocks), np.zeros(()))
    values, vectors = np.linalg.eigh(products / (len(products) - 1))
    return values[::-1].clip(min=0), vectors[:, ::-1] * np.sqrt(len(products) - 1)


def loadings(blocks: Iterable[np.ndarray], series: np.ndarray) -> np.ndarray:
    """(cell, mode): each cell's covariance with each series."""
    return np.vstack([block.T @ series for block in blocks]) / (len(series) - 1)


def oriented(loadings: np.ndarray, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In order of variance, and signed so that each mode's largest loading is positive."""
    order = np.argsort(-(loadings**2).sum(axis=0), kind="stable")
    signs = np.where(loadings.max(axis=0) >= -loadings.min(axis=0), 1, -1)
    return (loadings * signs)[:, order], (series * signs)[:, order]


def north_errors(variances: np.ndarray, series: np.ndarray) -> np.ndarray:
    """North and others' (1982) sampling errors, with fewer times for a series that persists."""
    persistence = (series[1:] * series[:-1]).sum(axis=0) / (len(series) - 1)
    return variances * np.sqrt(2 / len(series) * (1 + persistence**2) / (1 - persistence**2))


def distinct_modes(variances: np.ndarray, errors: np.ndarray) -> int:
    """Up to the last gap that is wider than its error, before three in a row that are not."""
    apart, count = (-np.diff(variances) > errors[:-1])[:MAX_DISTINCT], 0
    while apart[count : count + 3].any():
        count += int(apart[count:].argmax()) + 1
    return max(count, 1)


def varimax(loadings: np.ndarray) -> np.ndarray:
    """The rotation, with each cell's loadings scaled to one length (Kaiser 1958)."""
    lengths = np.linalg.norm(loadings, axis=1)
    unit, turn = loadings[lengths > 0] / lengths[lengths > 0, None], np.eye(loadings.shape[1])
    for _ in range(2000):
        turned = unit @ turn
        left, _, right = np.linalg.svd(unit.T @ (turned * (turned**2 - (turned**2).mean(axis=0))))
        turn, old = left @ right, turn
        if abs(turn - old).max() < 1e-7:
            break
    return turn


def fit_eofs(anomalies: xr.DataArray, n_modes: int, *, area_weights: bool = True) -> xr.Dataset:
    """The leading EOFs of a (time, lat, lon) field of anomalies.

    Cells that are always missing are left out, and other gaps count as zero anomaly. The result
    holds `pattern`, `explained_variance` (as shares), and what `project` needs.
    """
    weight = area_weight(anomalies.lat) ** int(area_weights)
    filled = anomalies.fillna(0).where(anomalies.notnull().any("time"))
    centre = filled.mean("time")
    cells = centre.notnull().to_numpy()
    matrix = ((filled - centre) * weight).to_numpy()[:, cells].astype(float)
    variances, series = spectrum([matrix])
    found, _ = oriented(loadings([matrix], series[:, :n_modes]), series[:, :n_modes])
    pattern = centre.astype(float).expand_dims(mode=np.arange(1, n_modes + 1)).copy()
    pattern.values[:, cells] = (found / np.linalg.norm(found, axis=0).clip(min=1e-300)).T
    return xr.Dataset(
        {
            "pattern": pattern,
            "explained_variance": ("mode", variances[:n_modes] / variances.sum()),
            "centre": centre,
            "weight": weight,
        }
    ).drop_attrs()


def project(anomalies: xr.DataArray, eofs: xr.Dataset) -> xr.DataArray:
    """Each time's coefficients on the EOFs. No time's result depends on another time."""
    patterns = (eofs.pattern * eofs.weight).fillna(0).to_numpy().reshape(eofs.sizes["mode"], -1)
    centre = eofs.centre.fillna(0).to_numpy()
    # One product for each time, so that not even rounding depends on the series' length.
    scores = [patterns @ (np.nan_to_num(one) - centre).ravel() for one in anomalies.to_numpy()]
    return xr.DataArray(np.array(scores), {"time": anomalies.time, "mode": eofs.mode})
