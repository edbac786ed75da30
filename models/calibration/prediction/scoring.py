"""Predictions at sites that were left out, scored beside those of simple baselines."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components

from envbayes.data.core.errors import InputError
from envbayes.data.tables.transforms import BACK
from envbayes.inference.diagnostics.summary import DEFAULT_PROB
from envbayes.models.calibration.data.bases import Basis
from envbayes.models.calibration.data.clock import period_starts
from envbayes.models.calibration.data.network import CalibrationData
from envbayes.models.calibration.data.sites import Sites
from envbayes.models.calibration.graph.readings import Readings
from envbayes.models.calibration.options import Period
from envbayes.models.calibration.prediction.kriging import Kriging
from envbayes.models.calibration.prediction.means import period_means
from envbayes.models.calibration.prediction.predictor import RAW, Predictor, build_kriging, summary

MODEL, LINEAR, IDW = "calibration", "linear", "idw"
IDW_POWER = 2
MAX_SINGLE_SITES = 25  # up to which each site is a fold
N_BACKTEST_FOLDS = 10
N_QUICK_FOLDS = 5
CRPS_LEVELS = (np.arange(200) + 0.5) / 200


def assign_folds(sites: Sites, n_folds: int | None, seed: int | None) -> np.ndarray:
    """Each site's fold. Sites that share a position or an id would give each other away."""
    stations = sites.table["station"].to_numpy()
    linked = sparse.csr_array((sites.distances == 0) | (stations[:, None] == stations))
    n_groups, groups = connected_components(linked)
    if n_folds is None:
        n_folds = n_groups if n_groups <= MAX_SINGLE_SITES else N_BACKTEST_FOLDS
    if n_folds > n_groups:
        raise InputError(
            f"backtest.folds: is {n_folds}, but there are {n_groups} separate sites. Lower it."
        )
    if n_folds == n_groups:
        return groups
    return np.random.default_rng(seed).permutation(n_groups)[groups] % n_folds


def quick_folds(
    data: CalibrationData,
    basis: Basis,
    cov_params: np.ndarray,
    coefficients: np.ndarray,
    seed: int | None,
) -> Iterator[tuple[np.ndarray, Predictor]]:
    """Each fold's sites, and a predictor without them: at one covariance, with new coefficients."""
    n_folds = None if len(data.sites.ids) <= MAX_SINGLE_SITES else N_QUICK_FOLDS
    folds = assign_folds(data.sites, n_folds, seed)
    for fold in np.unique(folds):
        out = folds == fold
        readings = Readings(data, basis, ~out)
        # If only the absent sites inform some term, the fitted coefficients are kept.
        design = readings.flat_design
        norms = np.linalg.norm(design, axis=1)[:, None].clip(1e-300)
        estimable = np.linalg.matrix_rank(design / norms) == len(design)
        kept = None if estimable else coefficients
        yield out, Predictor(data, basis, partial(_one_kriging, readings, cov_params, kept))


def _one_kriging(
    readings: Readings, cov_params: np.ndarray, coefficients: np.ndarray | None
) -> list[Kriging]:
    return [build_kriging(readings, cov_params, coefficients)]


def held_out(
    data: CalibrationData, out: np.ndarray, predictor: Predictor, prob: float = DEFAULT_PROB
) -> pd.DataFrame:
    """A row for each reading at the sites `out`, from a predictor that has not seen them."""
    moments = predictor.moments(data.sites.table.isel(site=out), data.times, data.outputs[..., out])
    transform = data.options.transform
    fitted = data.fitted.isel(site=out)
    seen = ~np.isnan(data.y[:, out])
    time_index, site_index = np.nonzero(seen)
    rows = {
        "site": fitted["site"].to_numpy()[site_index],
        "time": data.times[time_index],
        "observed": fitted["value"].to_numpy()[seen],
    }
    if data.output_names:
        rows[RAW] = fitted["output"].to_numpy()[0][seen]
    for prefix, full in (("", moments), (f"{LINEAR}_", _linear_moments(data, out))):
        at_readings = full[:, seen]
        columns = summary(at_readings, transform, prob)
        rows |= {prefix + key: columns[key] for key in ("mean", "lower", "upper")}
        rows[f"{prefix}crps"] = _crps(at_readings, rows["observed"], BACK[transform])
    rows["z_score"] = (data.y[:, out] - moments[0])[seen] / np.sqrt(moments[1][seen])
    rows[IDW] = _inverse_distance(data, out)[seen]
    return pd.DataFrame(rows)


def held_out_means(
    data: CalibrationData,
    out: np.ndarray,
    predictor: Predictor,
    period: Period,
    rng: np.random.Generator,
    prob: float = DEFAULT_PROB,
) -> pd.DataFrame:
    """The `period_means` at the sites `out`, over the times of their readings, with `idw`."""
    table = data.fitted.isel(site=out)
    seen = ~np.isnan(data.y[:, out])
    rows = period_means(predictor, table, seen, period, prob, rng).drop(columns="n_readings")
    weighted = pd.DataFrame(np.where(seen, _inverse_distance(data, out), np.nan))
    by_period = weighted.groupby(period_starts(table, period)).mean()
    return rows.assign(**{IDW: by_period.to_numpy().T[by_period.notna().to_numpy().T]})


def scores(rows: pd.DataFrame) -> pd.DataFrame:
    """The paper's seven scores, CRPS and coverage. A point's CRPS is its absolute error."""
    table = {MODEL: _distribution_scores(rows, "")}
    if RAW in rows:
        table[RAW] = _baseline_scores(rows, RAW)
    table[LINEAR] = _distribution_scores(rows, f"{LINEAR}_")
    table[IDW] = _baseline_scores(rows, IDW)
    return pd.DataFrame(table).T.rename_axis("prediction")


def mean_scores(rows: pd.DataFrame) -> pd.DataFrame:
    """The same for `held_out_means`, without the CRPS."""
    inside = rows.observed.between(rows.lower, rows.upper)
    table = {MODEL: _point_scores(rows["mean"], rows.observed) | {"coverage_95": inside.mean()}}
    table |= {name: _point_scores(rows[name], rows.observed) for name in (RAW, IDW) if name in rows}
    return pd.DataFrame(table).T.rename_axis("prediction")


def as_results(table: pd.DataFrame) -> dict[str, Any]:
    """A table of `scores` as results.json has it: the model's, with the others as `baselines`."""
    rows = table.to_dict("index")
    return rows.pop(MODEL) | {"baselines": rows}


def mean_results(rows: pd.DataFrame, period: Period | None) -> dict[str, Any]:
    """The scores of `held_out_means` as results.json has them."""
    return {"period": period, "n_means": len(rows), **as_results(mean_scores(rows))}


def _linear_moments(data: CalibrationData, out: np.ndarray) -> np.ndarray:
    """(2, time, site) at the sites `out`, from the other sites' regression on `outputs`."""
    training = ~np.isnan(data.y) & ~out
    design = np.concatenate([np.ones((1, *data.y.shape)), data.outputs])
    coefficients = np.linalg.lstsq(design[:, training].T, data.y[training])[0]
    mean = np.tensordot(coefficients, design, 1)
    variance = np.var((data.y - mean)[training], ddof=len(coefficients))
    return np.array([mean, np.full(mean.shape, variance)])[..., out]


def _inverse_distance(data: CalibrationData, out: np.ndarray) -> np.ndarray:
    """(time, site) at the sites `out`: the others' readings then, weighted by 1 / distance**2.

    At a time when none of them reports, their means stand in.
    """
    readings = data.fitted["value"].to_numpy()[:, ~out]
    is_silent = np.isnan(readings).all(axis=1, keepdims=True)
    readings = np.where(is_silent, np.nanmean(readings, axis=0), readings)
    weights = data.sites.distances[np.ix_(~out, out)] ** -IDW_POWER
    return np.nan_to_num(readings) @ weights / (~np.isnan(readings) @ weights)


def _baseline_scores(rows: pd.DataFrame, name: str) -> dict[str, float]:
    """Those of a column of point predictions."""
    point = _point_scores(rows[name], rows.observed)
    return point | {"crps": point["mae"]}


def _point_scores(predicted: pd.Series, observed: pd.Series) -> dict[str, float]:
    error = predicted - observed
    mse = (error**2).mean()
    with np.errstate(all="ignore"):
        return {
            "mse": mse,
            "rmse": np.sqrt(mse),
            "mae": error.abs().mean(),
            "mape": 100 * (error / observed)[observed != 0].abs().mean(),
            "bias": error.mean(),
            "rbias": error.mean() / observed.mean(),
            "rmsep": mse / ((predicted.mean() - observed) ** 2).mean(),
        }


def _distribution_scores(rows: pd.DataFrame, prefix: str) -> dict[str, float]:
    inside = rows.observed.between(rows[f"{prefix}lower"], rows[f"{prefix}upper"])
    return _point_scores(rows[f"{prefix}mean"], rows.observed) | {
        "crps": rows[f"{prefix}crps"].mean(),
        "coverage_95": inside.mean(),
    }


def _crps(
    moments: np.ndarray, observed: np.ndarray, back: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Twice the quantile loss, averaged over its levels."""
    sd = np.sqrt(moments[1])
    total = np.zeros(len(observed))
    for level, z in zip(CRPS_LEVELS, stats.norm.ppf(CRPS_LEVELS), strict=True):
        error = observed - back(moments[0] + z * sd)
        total += error * (level - (error < 0))
    return 2 * total / len(CRPS_LEVELS)
