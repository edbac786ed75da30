"""A field's climatology, rotated EOFs and their series, in two passes over its blocks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from envbayes.data.bases import eof
from envbayes.data.core.errors import InputError
from envbayes.data.grids.fields import blocks, require_months
from envbayes.data.time.months import describe_months, months_of, parse_period
from envbayes.models.modes.options import ModesOptions

SPECTRUM = 21  # eigenvalues that are kept
# What became of each cell.
USED, MASKED, SPARSE, CONSTANT = range(4)


class Block(NamedTuple):
    """`scaled` is (time, cell), with zeros in the gaps. `scale` takes it to the field's units."""

    scaled: np.ndarray
    seen: np.ndarray
    monthly: np.ndarray
    centre: np.ndarray
    sd: np.ndarray
    scale: np.ndarray
    status: np.ndarray


def base_months(months: np.ndarray, options: ModesOptions) -> np.ndarray:
    """(calendar month, time): true in the base period."""
    first, last = parse_period(options.base_period) if options.base_period else months[[0, -1]]
    if first < months[0] or last > months[-1] or last - first < 23:
        raise InputError(
            f"options.base_period: give two years or more within {describe_months(months)}."
        )
    return (months % 12 == np.arange(12)[:, None]) & (first <= months) & (months <= last)


def standardised(
    values: np.ndarray, months: np.ndarray, weight: np.ndarray, options: ModesOptions
) -> Block:
    seen, base = ~np.isnan(values), base_months(months, options) * 1.0
    with np.errstate(all="ignore"):
        monthly = base @ np.where(seen, values, 0) / (base @ seen)
        size = np.fmax.reduce(abs(monthly))
        values = values - monthly[months % 12] if options.anomalies else values.copy()
        counts = (known := ~np.isnan(values)).sum(axis=0)
        values[~known] = 0
        values -= (centre := values.sum(axis=0) / counts)
        values[~known] = 0
        sd = np.sqrt(np.einsum("tc,tc->c", values, values) / (counts - 1))
        faults = [
            ~seen.any(axis=0),
            counts < options.min_coverage * len(values),
            ~(sd > 1e-9 * size),
        ]
        status = np.select(faults, [MASKED, SPARSE, CONSTANT], USED).astype(np.int8)
        factor = np.where(status == USED, weight / (sd if options.correlations else 1), 0)
        values *= factor
        # A gap adds nothing to a cell's loading, which is therefore scaled up.
        scale = np.where(factor > 0, len(values) / counts / factor, 0)
    return Block(values, known & (status == USED), monthly, centre, sd, scale, status)


def decompose(field: xr.DataArray, options: ModesOptions) -> xr.Dataset:
    months, plane = months_of(field.time), field.shape[1:]
    weights = (eof.area_weight(field.lat) ** int(options.weighted)).to_numpy().repeat(plane[1])

    def passing() -> Iterator[tuple[slice, Block]]:
        at = slice(0, 0)
        for values in blocks(field):
            at = slice(at.stop, at.stop + values.shape[1])
            yield at, standardised(values, months, weights[at], options)

    monthly, each = np.empty((12, len(weights)), np.float32), np.empty((3, len(weights)))
    status, counts = np.empty(len(weights), np.int8), np.zeros(len(months), int)

    def noting() -> Iterator[np.ndarray]:
        for at, block in passing():
            monthly[:, at], each[:, at], status[at] = block.monthly, block[3:6], block.status
            counts[:] += block.seen.sum(axis=1)
            yield block.scaled

    variances, series = eof.spectrum(noting())
    if not (n_cells := int((status == USED).sum())):
        raise InputError(
            "field: no cell varies and has enough months. Check it, and `min_coverage`."
        )
    require_months(months[counts > 0], months, "field")
    errors, rank = (
        eof.north_errors(variances, series),
        int((variances > 1e-10 * variances[0]).sum()),
    )
    n_modes = options.n_modes or min(eof.distinct_modes(variances, errors), rank)
    if n_modes > rank:
        raise InputError(f"options.n_modes: the field has only {rank}. Lower it.")
    series = series[:, :n_modes]
    loadings = eof.loadings((block.scaled for _, block in passing()), series)
    turn = eof.varimax(loadings) if options.rotation == "varimax" else np.eye(n_modes)
    loadings, series = eof.oriented(loadings @ turn, series @ turn)

    shares, kept = variances / variances.sum(), slice(min(SPECTRUM, rank))
    patterns = np.where(np.isin(status, [USED, CONSTANT]), loadings.T * each[2], np.nan)
    maps = {"centre": each[0], "sd": each[1], "status": status}
    found = {
        "series": (("mode", "time"), series.T),
        "pattern": (("mode", "lat", "lon"), patterns.reshape(-1, *plane)),
        "monthly_mean": (("month", "lat", "lon"), monthly.reshape(12, *plane)),
        "overlap": (("mode", "other_mode"), loadings.T @ loadings / variances.sum()),
        "spectrum": ("eof", shares[kept]),
        "north_error": ("eof", (errors / variances.sum())[kept]),
        **{name: (("lat", "lon"), one.reshape(plane)) for name, one in maps.items()},
    }
    coords = {"mode": np.arange(1, n_modes + 1), "eof": np.arange(1, kept.stop + 1)}
    attrs = {"n_gaps": int(n_cells * len(months) - counts.sum())}
    return xr.Dataset(found, {**field.coords, **coords, "month": np.arange(1, 13)}, attrs)


def of_series(series: xr.DataArray, options: ModesOptions) -> xr.Dataset:
    """It keeps its own units, and is the only mode."""
    months, values = months_of(series.time), series.to_numpy()
    base = base_months(months, options)
    monthly = base @ values / base.sum(axis=1)
    values = values - options.anomalies * monthly[months % 12]
    if not values.std() > 1e-9 * abs(monthly).max():
        raise InputError("series: does not vary, beyond any yearly cycle. Check its column.")
    found = {"series": (("mode", "time"), values[None]), "monthly_mean": ("month", monthly)}
    return xr.Dataset(found, {"mode": [1], "time": series.time, "month": np.arange(1, 13)})


def notes(prepared: xr.Dataset) -> list[str]:
    if "status" not in prepared:
        return []
    counts = np.bincount(prepared["status"].to_numpy().ravel(), minlength=4)
    found = {
        "cells have too few months, and are left out": counts[SPARSE],
        "cells never vary, and have no part in the modes": counts[CONSTANT],
        "single values are missing, and count as no departure": prepared.attrs["n_gaps"],
    }
    return [f"{count:,} {text}." for text, count in found.items() if count]
