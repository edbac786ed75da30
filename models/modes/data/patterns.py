"""A field's climatology, rotated EOFs and their series, in two passes over its blocks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from envbayes.data.bases import eof
from envbayes.data.core.errors import InputError
from envbayes.data.grids.fields import blocks, require_months
from envbayes.data.time.months import describe_months, month_step, months_of, parse_period
from envbayes.models.modes.data.remainder import remainder_effects
from envbayes.models.modes.data.terms import Terms
from envbayes.models.modes.options import ModesOptions

MAX_EIGENVALUES = 21  # that are kept: one more than the highest `n_modes`
MIN_BASE_MONTHS = 24
# A cell's status: it is used, has no values, has too few, or never varies.
USED, MASKED, SPARSE, CONSTANT = range(4)


class Block(NamedTuple):
    """Some cells of a field, made ready for the EOFs.

    Attributes
    ----------
    scaled
        (time, cell): the centred and weighted values, with zeros in the gaps.
    observed
        (time, cell): true where a cell that is used has a value.
    monthly_mean
        (calendar month, cell), over the base period.
    centre, sd
        (cell,): the mean and the sd of the anomalies, or of the raw values.
    to_units
        (cell,): the factor that takes a loading to the field's units.
    status
        (cell,): `USED`, `MASKED`, `SPARSE` or `CONSTANT`.
    """

    scaled: np.ndarray
    observed: np.ndarray
    monthly_mean: np.ndarray
    centre: np.ndarray
    sd: np.ndarray
    to_units: np.ndarray
    status: np.ndarray


def base_months(months: np.ndarray, options: ModesOptions) -> np.ndarray:
    """(calendar month, time): true where a time is in that month, and in the base period."""
    first, last = parse_period(options.base_period) if options.base_period else months[[0, -1]]
    spare = month_step(months) - 1  # a year may be named for its one season
    is_short = options.base_period and last - first + 1 < MIN_BASE_MONTHS
    if first < months[0] - spare or last > months[-1] + spare or is_short:
        span = describe_months(range(months[0], months[-1] + 1))
        raise InputError(f"options.base_period: give two years or more within {span}.")
    return (months % 12 == np.arange(12)[:, None]) & (first <= months) & (months <= last)


def decompose_field(field: xr.DataArray, terms: Terms) -> xr.Dataset:
    """Find a field's leading modes, without ever holding the whole field in memory.

    Parameters
    ----------
    field
        (time, lat, lon) or (time, y, x).
    terms
        The terms of the regressions, with the resolved options.

    Returns
    -------
    xarray.Dataset
        Each mode's `series`, with an sd of one, and its `pattern`, in the field's units; `overlap`,
        the loadings' inner products over the total variance, whose diagonal is the modes' shares;
        the unrotated EOFs' shares in `spectrum`, with their `north_error`; each cell's
        `monthly_mean`, `centre`, `sd` and `status`, as in `Block`; the `gap_share` of each
        mode's squared loadings that has no value at each time; and each term's effect outside the
        modes, `remainder`, with its `remainder_sd`.
    """
    months, options = terms.months, terms.options
    space, grid_shape = field.dims[1:], field.shape[1:]
    n_cells = field[0].size
    monthly_mean = np.empty((12, n_cells), np.float32)
    centre, sd, to_units = np.empty((3, n_cells))
    status = np.empty(n_cells, np.int8)
    n_observed = np.zeros(len(months), int)

    def first_pass() -> Iterator[np.ndarray]:
        """Yield the scaled blocks, and fill in the cells' statistics on the way."""
        for cells, block in _scaled_blocks(field, options):
            monthly_mean[:, cells] = block.monthly_mean
            centre[cells] = block.centre
            sd[cells] = block.sd
            to_units[cells] = block.to_units
            status[cells] = block.status
            n_observed[:] += block.observed.sum(axis=1)
            yield block.scaled

    variances, series = eof.spectrum(first_pass())
    n_used = int((status == USED).sum())
    if not n_used:
        raise InputError(
            "field: no cell varies and has enough months. Check it, and `min_coverage`."
        )
    require_months(months[n_observed > 0], months, "field")

    north_errors = eof.north_errors(variances, series)
    rank = int((variances > 1e-10 * variances[0]).sum())
    n_modes = options.n_modes or min(eof.distinct_modes(variances, north_errors), rank)
    if n_modes > rank:
        raise InputError(f"options.n_modes: the field has only {rank}. Lower it.")
    series = series[:, :n_modes]
    loadings, in_gaps, remainder = _second_pass(field, series, terms)
    rotation = eof.varimax(loadings) if options.rotation == "varimax" else np.eye(n_modes)
    unrotated = series
    loadings, series = eof.oriented(loadings @ rotation, series @ rotation)
    rotation = unrotated.T @ series / (len(series) - 1)  # with the modes' order and signs
    gap_share = np.einsum("im,tij,jm->tm", rotation, in_gaps, rotation) / (loadings**2).sum(axis=0)

    total = variances.sum()
    n_kept = min(MAX_EIGENVALUES, rank)
    patterns = np.where(np.isin(status, [USED, CONSTANT]), loadings.T * to_units, np.nan)
    variables = {
        "series": (("mode", "time"), series.T),
        "pattern": (("mode", *space), patterns.reshape(-1, *grid_shape)),
        "monthly_mean": (("month", *space), monthly_mean.reshape(12, *grid_shape)),
        "overlap": (("mode", "other_mode"), loadings.T @ loadings / total),
        "spectrum": ("eof", variances[:n_kept] / total),
        "north_error": ("eof", north_errors[:n_kept] / total),
        "centre": (space, centre.reshape(grid_shape)),
        "sd": (space, sd.reshape(grid_shape)),
        "status": (space, status.reshape(grid_shape)),
        "gap_share": (("mode", "time"), gap_share.T),
    }
    coords = {
        **field.coords,
        "mode": np.arange(1, n_modes + 1),
        "eof": np.arange(1, n_kept + 1),
        "month": np.arange(1, 13),
    }
    n_gaps = int(n_used * len(months) - n_observed.sum())
    return xr.Dataset(variables, coords, {"n_gaps": n_gaps}).assign(remainder)


def single_mode(series: xr.DataArray, options: ModesOptions) -> xr.Dataset:
    """Treat a (time,) series as the only mode. It keeps its units, and has no pattern."""
    months = months_of(series.time)
    values = series.to_numpy().astype(float)
    base = base_months(months, options)
    monthly_mean = base @ values / base.sum(axis=1)
    if options.anomalies:
        values = values - monthly_mean[months % 12]
    if not values.std() > 1e-9 * abs(monthly_mean).max():
        raise InputError("series: does not vary, beyond any yearly cycle. Check its column.")
    variables = {
        "series": (("mode", "time"), values[None]),
        "monthly_mean": ("month", monthly_mean),
    }
    return xr.Dataset(variables, {"mode": [1], "time": series.time, "month": np.arange(1, 13)})


def field_notes(prepared: xr.Dataset) -> list[str]:
    """Notes on the cells and values that were left out or filled in, and on any projection."""
    if "status" not in prepared:
        return []
    n_by_status = np.bincount(prepared["status"].to_numpy().ravel(), minlength=4)
    counts = {
        "cells have too few months, and are left out": n_by_status[SPARSE],
        "cells never vary, and have no part in the modes": n_by_status[CONSTANT],
        "single values are missing, and count as no departure": prepared.attrs["n_gaps"],
    }
    notes = [f"{count:,} {text}." for text, count in counts.items() if count]
    if note := prepared.attrs.get("projection_note"):
        notes.append(note)
    return notes


def cell_weights(grid: xr.DataArray, options: ModesOptions) -> np.ndarray:
    """The factor by which each of a map's flattened cells counts for its area, if it does."""
    if not options.area_weights:
        return np.ones(grid.size)
    return eof.area_weight(grid).variable.set_dims(grid.sizes).to_numpy().ravel()


def inner_products(loadings: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """(time, mode, mode): those of (cell, mode) loadings, over the (time, cell) chosen cells."""
    return np.tensordot(chosen, loadings[:, :, None] * loadings[:, None], 1)


def _second_pass(
    field: xr.DataArray, series: np.ndarray, terms: Terms
) -> tuple[np.ndarray, np.ndarray, xr.Dataset]:
    """What follows from the field once the (time, mode) series are known.

    Returns
    -------
    loadings : numpy.ndarray
        (cell, mode).
    in_gaps : numpy.ndarray
        (time, mode, mode): the loadings' inner products over the cells that have no value.
    remainder : xarray.Dataset
        `remainder` and `remainder_sd`, by term and on the grid.
    """
    (n_times, n_modes), grid = series.shape, field[0]
    design = terms.design(terms.months, terms.max_harmonics)
    names = terms.effect_terms(design)
    n_means = len(np.unique(terms.months % 12)) - 1 if terms.options.anomalies else 0
    loadings, in_gaps = np.empty((grid.size, n_modes)), np.zeros((n_times, n_modes, n_modes))
    remainder = np.zeros((2, len(names), grid.size), np.float32)
    for cells, block in _scaled_blocks(field, terms.options):
        loadings[cells] = eof.loadings([block.scaled], series)
        gappy = (block.status == USED) & ~block.observed.all(axis=0)
        in_gaps += inner_products(loadings[cells][gappy], ~block.observed[:, gappy])
        if names:
            values = block.scaled * (block.to_units * block.observed.mean(axis=0))
            patterns = loadings[cells].T * block.to_units
            effects = remainder_effects(
                values, block.observed, series, patterns, design.to_numpy(), n_means
            )
            remainder[..., cells] = np.array(effects)[:, design.columns.isin(names)]
    mean, sd = remainder.reshape(2, len(names), *grid.shape)
    dims = ("term", *grid.dims)
    variables = {"remainder": (dims, mean), "remainder_sd": (dims, sd)}
    return loadings, in_gaps, xr.Dataset(variables, {"term": np.array(names, str)})


def _scaled_blocks(field: xr.DataArray, options: ModesOptions) -> Iterator[tuple[slice, Block]]:
    """Read the field once. Each block comes with its place among the flattened cells."""
    months = months_of(field.time)
    weights = cell_weights(field[0], options)
    start = 0
    for values in blocks(field):
        cells = slice(start, start + values.shape[1])
        yield cells, _scale_block(values, months, weights[cells], options)
        start = cells.stop


def _scale_block(
    values: np.ndarray, months: np.ndarray, weights: np.ndarray, options: ModesOptions
) -> Block:
    present = ~np.isnan(values)
    base = base_months(months, options).astype(float)
    with np.errstate(all="ignore"):  # a masked cell divides by zero, and its status says so
        monthly_mean = base @ np.where(present, values, 0) / (base @ present)
        magnitude = np.fmax.reduce(abs(monthly_mean))
        values = values - monthly_mean[months % 12] if options.anomalies else values.copy()

        known = ~np.isnan(values)  # an anomaly also needs its month's mean
        counts = known.sum(axis=0)
        values[~known] = 0
        centre = values.sum(axis=0) / counts
        values -= centre
        values[~known] = 0
        sd = np.sqrt(np.einsum("tc,tc->c", values, values) / (counts - 1))

        masked = ~present.any(axis=0)
        sparse = counts < options.min_coverage * len(values)
        constant = ~(sd > 1e-9 * magnitude)
        status = np.select([masked, sparse, constant], [MASKED, SPARSE, CONSTANT], USED)
        used = status == USED
        factor = np.where(used, weights / sd if options.standardize else weights, 0)
        values *= factor
        # A gap adds nothing to a cell's loading, which is therefore scaled up.
        to_units = np.where(factor > 0, len(values) / counts / factor, 0)
    return Block(values, known & used, monthly_mean, centre, sd, to_units, status.astype(np.int8))
