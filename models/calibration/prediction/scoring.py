"""Predictions at sites that were left out, scored beside the raw model and a linear correction."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components

from envbayes.data.core.errors import InputError
from envbayes.data.tables.transforms import BACK
from envbayes.models.calibration.data.sites import Sites
from envbayes.models.calibration.prediction.kriging import summary

if TYPE_CHECKING:
    from envbayes.models.calibration.model import Calibration

MODEL, RAW, LINEAR = "calibration", "raw_model", "linear"
SINGLY, FOLDS = 25, 10
LEVELS = (np.arange(200) + 0.5) / 200


def assign_folds(sites: Sites, count: int | None, seed: int | None) -> np.ndarray:
    """Sites that share a position or an id stay together, as one would give the other away."""
    stations = sites.table["station"].to_numpy()
    linked = sparse.csr_array((sites.distances == 0) | (stations[:, None] == stations))
    n, groups = connected_components(linked)
    if count and count > n:
        raise InputError(f"backtest.folds: is {count}, but there are {n} separate sites. Lower it.")
    count = count or (n if n <= SINGLY else FOLDS)
    return (np.arange(n) if count == n else np.random.default_rng(seed).permutation(n) % count)[
        groups
    ]


def held_out(model: Calibration, out: np.ndarray, moments: np.ndarray) -> pd.DataFrame:
    """A row for each reading at the sites `out`, from their (2, time, site) predictive moments."""
    seen, transform = ~np.isnan(model.y), model.options.transform
    design = np.concatenate([np.ones((1, *seen.shape)), model.outputs])
    weights = np.linalg.lstsq(design[:, seen & ~out].T, model.y[seen & ~out])[0]
    line = np.tensordot(weights, design, 1)
    spread = np.full(line.shape, np.var((model.y - line)[seen & ~out], ddof=len(weights)))
    fitted: xr.Dataset = model.fitted.isel(site=out)
    times, sites = np.nonzero(at := seen[:, out])
    rows = {
        "site": fitted["site"].to_numpy()[sites],
        "time": model.times[times],
        "observed": fitted["value"].to_numpy()[at],
    }
    if fitted.sizes["name"]:
        rows[RAW] = fitted["output"].to_numpy()[0][at]
    for prefix, pair in (
        ("", moments[:, at]),
        (f"{LINEAR}_", np.array([line, spread])[..., out][:, at]),
    ):
        found = summary(pair, transform)
        rows |= {prefix + key: found[key] for key in ("mean", "lower", "upper")}
        rows[f"{prefix}crps"] = _crps(pair, rows["observed"], BACK[transform])
    return pd.DataFrame(rows)


def scores(rows: pd.DataFrame) -> pd.DataFrame:
    """The paper's seven scores, CRPS and coverage. The raw model's CRPS is its absolute error."""
    observed, found = rows.observed, {}
    for name, prefix in ((MODEL, ""), (RAW, None), (LINEAR, f"{LINEAR}_")):
        if prefix is None and RAW not in rows:
            continue
        mean = rows[RAW if prefix is None else f"{prefix}mean"]
        error = mean - observed
        with np.errstate(all="ignore"):
            found[name] = {
                "mse": (error**2).mean(),
                "rmse": np.sqrt((error**2).mean()),
                "mae": error.abs().mean(),
                "mape": 100 * (error / observed)[observed != 0].abs().mean(),
                "bias": error.mean(),
                "rbias": error.mean() / observed.mean(),
                "rmsep": (error**2).mean() / ((mean.mean() - observed) ** 2).mean(),
                "crps": error.abs().mean(),
            }
        if prefix is not None:
            inside = observed.between(rows[f"{prefix}lower"], rows[f"{prefix}upper"])
            found[name] |= {"crps": rows[f"{prefix}crps"].mean(), "coverage_95": inside.mean()}
    return pd.DataFrame(found).T.rename_axis("prediction")


def as_results(table: pd.DataFrame) -> dict[str, Any]:
    rows = table.to_dict("index")
    return rows.pop(MODEL) | {"baselines": rows}


def _crps(moments: np.ndarray, observed: np.ndarray, back: Any) -> np.ndarray:
    """Twice the quantile loss, averaged over its levels."""
    total, sd = np.zeros(len(observed)), np.sqrt(moments[1])
    for level, z in zip(LEVELS, stats.norm.ppf(LEVELS), strict=True):
        gap = observed - back(moments[0] + z * sd)
        total += gap * (level - (gap < 0))
    return 2 * total / len(LEVELS)
