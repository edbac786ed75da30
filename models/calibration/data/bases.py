"""Smooth temporal basis functions, from an SVD that allows gaps (Fuentes and others 2006)."""

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.bases.smoothing import Curve, smooth
from envbayes.data.core.errors import InputError, listing
from envbayes.models.calibration.options import CONSTANT

MIN_READINGS = 10  # of a site that helps to shape the functions
FOLDS, ROUNDS = 10, 30
MIN_GAIN = 0.01  # of the variance, under the criteria that no further function can worsen
STORED = {"weights": ("harmonic",), "states": ("knot", "state"), "end": ("state", "state_2")}


def in_days(times: np.ndarray) -> np.ndarray:
    return times.astype("datetime64[s]").astype(float) / 86_400


def usable(values: np.ndarray) -> np.ndarray:
    """The (time, site) columns that have enough readings, and vary."""
    frame = pd.DataFrame(values)
    return values[:, (frame.count() >= MIN_READINGS) & (frame.std() > 0)]


def unexplained(values: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """Less the model outputs' part, which functions made from it would otherwise take over.

    Its coefficients come from what is left once each time's and each site's mean is taken out.
    """
    seen = ~np.isnan(values)
    left = np.where(seen, np.concatenate([values[None], outputs]), np.nan)
    for axis in (1, 2) * ROUNDS:
        left -= np.nanmean(left, axis=axis, keepdims=True)
    varies = left[1:, seen].std(axis=1) > 1e-3 * outputs[:, seen].std(axis=1)
    weights = np.linalg.lstsq(left[1:, seen][varies].T, left[0, seen])[0]
    return values - np.tensordot(weights, outputs[varies], 1)


def singular_vectors(values: np.ndarray, rank: int) -> np.ndarray:
    """Of the standardised columns, by alternating least squares over the cells that are known."""
    seen = ~np.isnan(values)
    known = np.nan_to_num((values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0))
    right = np.linalg.eigh(known.T @ known)[1][:, -rank:] * np.sqrt(known.shape[1])

    # A share of pure noise's largest singular value, which keeps spare vectors from fitting gaps.
    ridge = 0.25 * np.sqrt(seen.mean()) * np.sqrt(seen.shape).sum()

    def regress(target: np.ndarray, mask: np.ndarray, other: np.ndarray) -> np.ndarray:
        gram = mask @ (other[:, :, None] * other[:, None]).reshape(len(other), -1)
        gram = gram.reshape(-1, rank, rank) + ridge * np.eye(rank)
        return np.linalg.solve(gram, (target @ other)[..., None])[..., 0]

    for _ in range(ROUNDS):
        left = regress(known, seen, right)
        right = regress(known.T, seen.T, left)
    axes, shape = np.linalg.qr(left)
    turn, _, loadings = np.linalg.svd(shape @ right.T, full_matrices=False)
    return axes @ turn * np.where(loadings.sum(axis=1) < 0, -1, 1) * np.sqrt(len(values))


def curves(days: np.ndarray, values: np.ndarray, rank: int) -> tuple[list[Curve], np.ndarray]:
    """And the singular vectors that they smooth, with NaN at times that have no reading."""
    counts, vectors = (~np.isnan(values)).sum(axis=1), singular_vectors(values, rank)
    at = counts > 0
    vectors[~at] = np.nan
    return [smooth(days[at], one[at], counts[at] / counts.max()) for one in vectors.T], vectors


def cross_validate(days: np.ndarray, values: np.ndarray, most: int) -> pd.DataFrame:
    """Each site is regressed on functions made without it. Scores are means over sites."""
    rows, folds = [], np.arange(values.shape[1]) % FOLDS
    for fold in np.unique(folds):
        functions = [one(days)[0] for one in curves(days, values[:, folds != fold], most)[0]]
        design = np.column_stack([np.ones(len(days)), *functions])
        for series in values[:, folds == fold].T:
            n = (at := ~np.isnan(series)).sum()
            gains = (np.linalg.qr(design[at])[0].T @ (series[at] - series[at].mean())) ** 2
            errors = (series[at].var() - gains.cumsum() / n).clip(min=1e-12 * series[at].var())
            fit, size = n * np.log(errors), np.arange(1, most + 2)
            rows.append([errors, 1 - errors / errors[0], fit + 2 * size, fit + np.log(n) * size])
    return pd.DataFrame(np.mean(rows, axis=0).T, columns=["mse", "r2", "aic", "bic"])


def choose(scores: pd.DataFrame, criterion: str) -> int:
    if criterion in ("aic", "bic"):
        return int(scores[criterion].argmin())
    explained = scores.r2 if criterion == "r2" else -scores.mse / scores.mse[0]
    return int((explained - MIN_GAIN * scores.index).argmax())


def stored(found: list[Curve], vectors: np.ndarray) -> xr.Dataset:
    def each(key: str) -> np.ndarray:
        return np.array([getattr(one, key) for one in found])

    parts = {key: (("basis", *STORED.get(key, ())), each(key)) for key in Curve._fields[2:]}
    parts["vectors"] = ("basis", "knot"), vectors[~np.isnan(vectors[:, 0])].T
    shared = {"days": ("knot", found[0].days), "frequencies": ("cycle", found[0].frequencies)}
    return xr.Dataset(parts | shared, {"basis": [f"V{n + 1}" for n in range(len(found))]})


class Basis:
    """The constant, and then the user's functions or the estimated ones."""

    def __init__(self, prepared: xr.Dataset, given: xr.DataArray | None) -> None:
        self.given, source = given, prepared if given is None else given
        self.names = [
            CONSTANT,
            *(source["basis"].values.tolist() if "basis" in source.coords else ()),
        ]
        self.curves = [
            Curve._make(prepared.isel(basis=n)[key].to_numpy() for key in Curve._fields)
            for n in range(prepared.sizes.get("basis", 0))
        ]

    def __call__(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(time, function) values, and their variances where they are carried past the data."""
        days = in_days(times)
        pairs = [(np.ones(len(days)), np.zeros(len(days))), *(one(days) for one in self.curves)]
        if self.given is not None:
            known = in_days(self.given["time"].to_numpy())
            if len(beyond := times[(days < known[0]) | (days > known[-1])]):
                raise InputError(
                    f"trends: do not reach {listing(beyond.astype('M8[s]'), 3)}. Extend them."
                )
            pairs += [(np.interp(days, known, one), 0 * days) for one in self.given.to_numpy().T]
        values, variances = np.transpose(pairs, (1, 2, 0))
        return np.ascontiguousarray(values), variances
