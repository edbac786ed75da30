"""Smooth temporal basis functions, from an SVD that allows gaps (Fuentes and others 2006)."""

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.bases.smoothing import Curve, smooth
from envbayes.data.core.errors import InputError, listing
from envbayes.models.calibration.options import CONSTANT

MIN_READINGS = 10  # of a site that helps to shape the functions
N_FOLDS = 10
N_ROUNDS = 30  # of each alternating iteration
MIN_GAIN = 0.01  # of the variance, under the criteria that no further function can worsen
# The further dims of those fields of a `Curve` that are arrays.
CURVE_DIMS = {"weights": ("harmonic",), "states": ("knot", "state"), "end": ("state", "state_2")}


def in_days(times: np.ndarray) -> np.ndarray:
    """Times as days since 1970."""
    return times.astype("datetime64[s]").astype(float) / 86_400


def usable(values: np.ndarray) -> np.ndarray:
    """The (time, site) columns that have enough readings, and vary."""
    frame = pd.DataFrame(values)
    return values[:, (frame.count() >= MIN_READINGS) & (frame.std() > 0)]


def unexplained(values: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """The (time, site) values less the outputs' part, which a basis would otherwise take over.

    The outputs' coefficients come from a regression without each time's and each site's mean.
    """
    seen = ~np.isnan(values)
    centred = np.where(seen, np.concatenate([values[None], outputs]), np.nan)
    for axis in (1, 2) * N_ROUNDS:
        centred -= np.nanmean(centred, axis=axis, keepdims=True)
    varies = centred[1:, seen].std(axis=1) > 1e-3 * outputs[:, seen].std(axis=1)
    weights = np.linalg.lstsq(centred[1:, seen][varies].T, centred[0, seen])[0]
    return values - np.tensordot(weights, outputs[varies], 1)


def singular_vectors(values: np.ndarray, rank: int) -> np.ndarray:
    """(time, rank): left singular vectors of the standardised columns, which may have gaps."""
    seen = ~np.isnan(values)
    known = np.nan_to_num((values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0))
    right = np.linalg.eigh(known.T @ known)[1][:, -rank:] * np.sqrt(known.shape[1])

    # A share of pure noise's largest singular value, which keeps spare vectors from fitting gaps.
    ridge = 0.25 * np.sqrt(seen.mean()) * np.sqrt(seen.shape).sum()

    def regress(target: np.ndarray, mask: np.ndarray, other: np.ndarray) -> np.ndarray:
        gram = mask @ (other[:, :, None] * other[:, None]).reshape(len(other), -1)
        gram = gram.reshape(-1, rank, rank) + ridge * np.eye(rank)
        return np.linalg.solve(gram, (target @ other)[..., None])[..., 0]

    for _ in range(N_ROUNDS):
        left = regress(known, seen, right)
        right = regress(known.T, seen.T, left)
    orthonormal, triangle = np.linalg.qr(left)
    rotation, _, loadings = np.linalg.svd(triangle @ right.T, full_matrices=False)
    signs = np.where(loadings.sum(axis=1) < 0, -1, 1)
    return orthonormal @ rotation * signs * np.sqrt(len(values))


def curves(days: np.ndarray, values: np.ndarray, rank: int) -> tuple[list[Curve], np.ndarray]:
    """The smooth functions, and their singular vectors, which are NaN at times with no reading."""
    counts = (~np.isnan(values)).sum(axis=1)
    has_reading = counts > 0
    vectors = singular_vectors(values, rank)
    vectors[~has_reading] = np.nan
    weights = counts[has_reading] / counts.max()
    smoothed = [smooth(days[has_reading], vector[has_reading], weights) for vector in vectors.T]
    return smoothed, vectors


def cross_validate(days: np.ndarray, values: np.ndarray, max_rank: int) -> pd.DataFrame:
    """Score 0 to `max_rank` functions, by regressing each site on functions made without it."""
    folds = np.arange(values.shape[1]) % N_FOLDS
    n_terms = np.arange(1, max_rank + 2)
    scores = []
    for fold in np.unique(folds):
        smoothed, _ = curves(days, values[:, folds != fold], max_rank)
        design = np.column_stack([np.ones(len(days)), *(curve(days)[0] for curve in smoothed)])
        for series in values[:, folds == fold].T:
            seen = ~np.isnan(series)
            y, n = series[seen], seen.sum()
            # With orthonormal columns, one regression gives the gain of each further function.
            gains = (np.linalg.qr(design[seen])[0].T @ (y - y.mean())) ** 2
            mse = (y.var() - gains.cumsum() / n).clip(min=1e-12 * y.var())
            deviance = n * np.log(mse)
            aic = deviance + 2 * n_terms
            bic = deviance + np.log(n) * n_terms
            scores.append([mse, 1 - mse / mse[0], aic, bic])
    return pd.DataFrame(np.mean(scores, axis=0).T, columns=["mse", "r2", "aic", "bic"])


def choose(scores: pd.DataFrame, criterion: str) -> int:
    """The number of functions that the criterion prefers, from `cross_validate`'s scores."""
    if criterion in ("aic", "bic"):
        return int(scores[criterion].argmin())
    explained = scores.r2 if criterion == "r2" else -scores.mse / scores.mse[0]
    return int((explained - MIN_GAIN * scores.index).argmax())


def as_dataset(smoothed: list[Curve], vectors: np.ndarray) -> xr.Dataset:
    """What `curves` gave, in the form that a fit saves and `Basis` reads."""
    variables = {}
    for key in Curve._fields[2:]:  # all curves share the first two, their days and frequencies
        values = np.array([getattr(curve, key) for curve in smoothed])
        variables[key] = ("basis", *CURVE_DIMS.get(key, ())), values
    variables["vectors"] = ("basis", "knot"), vectors[~np.isnan(vectors[:, 0])].T
    shared = {"days": ("knot", smoothed[0].days), "frequencies": ("cycle", smoothed[0].frequencies)}
    return xr.Dataset(variables | shared, {"basis": [f"V{n + 1}" for n in range(len(smoothed))]})


class Basis:
    """The temporal basis: the constant, and then the user's functions or the estimated ones.

    Parameters
    ----------
    prepared
        The model's `prepared`, with any estimated functions.
    trends
        The user's functions, by `time` and `basis`.
    """

    def __init__(self, prepared: xr.Dataset, trends: xr.DataArray | None) -> None:
        self.prepared = prepared
        self.trends = trends
        source = prepared if trends is None else trends
        self.names = [CONSTANT]
        if "basis" in source.coords:
            self.names += source["basis"].values.tolist()
        self.curves = [
            Curve._make(prepared.isel(basis=n)[key].to_numpy() for key in Curve._fields)
            for n in range(prepared.sizes.get("basis", 0))
        ]

    @property
    def n_functions(self) -> int:
        """The number of functions beside the constant."""
        return len(self.names) - 1

    def __call__(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(time, function) values, and their variances where they are carried past the data."""
        days = in_days(times)
        exact = np.zeros(len(days))
        moments = [(np.ones(len(days)), exact), *(curve(days) for curve in self.curves)]
        if self.trends is not None:
            known = in_days(self.trends["time"].to_numpy())
            beyond = times[(days < known[0]) | (days > known[-1])]
            if len(beyond):
                raise InputError(
                    f"trends: do not reach {listing(beyond.astype('M8[s]'), 3)}. Extend them."
                )
            moments += [(np.interp(days, known, trend), exact) for trend in self.trends.values.T]
        values, variances = np.transpose(moments, (1, 2, 0))
        return np.ascontiguousarray(values), variances
