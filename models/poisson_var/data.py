"""The checked counts and covariates, and the spatial basis that is learnt from them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.bases.manifolds import kernel_pca
from envbayes.data.bases.nmf import PSEUDO_COUNT
from envbayes.data.core.errors import InputError, Problems
from envbayes.data.readers.covariates import design_matrix
from envbayes.inference.core.declarations import Labelled
from envbayes.inference.forecast.data import ForecastData
from envbayes.inference.forecast.split import Split
from envbayes.models.poisson_var.options import VAROptions

DEFAULT_N_BASIS = 6
MAX_KERNEL_SITES = 2000  # the kernel is learnt from these, and the others are placed among them


@dataclass(frozen=True, eq=False, kw_only=True)
class VARData(ForecastData):
    """The data of a vector autoregression.

    Attributes
    ----------
    ticks
        Every period that has coefficients, with or without a survey.
    design
        The training sites' covariates, in standard units. It may have no columns.
    n_basis
        The number of spatial patterns to look for, the constant one included.
    """

    ticks: np.ndarray
    design: pd.DataFrame
    n_basis: int


def build_data(
    counts: xr.DataArray, covariates: xr.Dataset | None, options: VAROptions, has_forcing: bool
) -> VARData:
    """Split the counts at the target, and match the covariates to the training sites."""
    split = Split(counts, options)
    notes = list(split.notes)
    if has_forcing:
        notes.append("The poisson_var model does not use the forcing.")

    arrays: dict[str, Labelled] = {"counts": counts}
    sites = split.training.site.to_numpy()
    design = pd.DataFrame(index=sites)
    problems = Problems()
    with problems.gather():
        n_basis = _count_patterns(split, options.n_basis)
    if covariates is not None:
        arrays["covariates"] = covariates
        with problems.gather():
            design = design_matrix(covariates, sites)
    problems.raise_any()

    # A time with no survey, such as a hindcast's target, still has its coefficients.
    first = min(split.times[0], split.target)
    return VARData(
        arrays=arrays,
        notes=tuple(notes),
        counts=counts,
        split=split,
        ticks=np.arange(first, split.times[-1] + 1, split.timeline.step),
        design=design,
        n_basis=n_basis,
    )


def log_rates(split: Split) -> np.ndarray:
    """(site, time): the log of each training count for its effort, and NaN where there is none."""
    return np.log((split.training.to_numpy() + PSEUDO_COUNT) / split.exposure)


def learn_basis(data: VARData) -> xr.Dataset:
    """A constant, and the kernel principal components of the sites' series of log anomalies."""
    training = data.split.training
    logs = log_rates(data.split)
    anomalies = np.nan_to_num(logs - np.nanmean(logs, axis=1, keepdims=True))
    basis = np.ones((len(logs), 1))
    if data.n_basis > 1:
        stride = -(-len(logs) // MAX_KERNEL_SITES)
        scores = kernel_pca(anomalies[::stride], anomalies, data.n_basis - 1)
        scores = scores[:, scores.std(axis=0) > 1e-8]
        basis = np.hstack([basis, (scores - scores.mean(axis=0)) / scores.std(axis=0)])
    coords = {"site": training.site.to_numpy(), "component": np.arange(basis.shape[1]) + 1}
    return xr.Dataset({"basis": (("site", "component"), basis)}, coords)


def _count_patterns(split: Split, requested: int | None) -> int:
    n_sites, n_times = split.training.shape
    if requested is None:
        # Patterns that are fitted to the counts take in their noise, unless they are few.
        return max(min(DEFAULT_N_BASIS, n_times // 3, n_sites // 5), 1)
    limit = min(n_times - 1, n_sites)
    if requested > limit:
        raise InputError(
            f"options.n_basis: is {requested}, but {n_times} training times at "
            f"{n_sites:,} sites allow at most {limit}. Lower it, or leave it out."
        )
    return requested
