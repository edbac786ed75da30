"""Figures of a calibration."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import RBFInterpolator

from envbayes.data.space.neighbours import flattened
from envbayes.inference.diagnostics.summary import Z
from envbayes.inference.reporting.figures import (
    COLOURS,
    GREY,
    LEGEND,
    Chart,
    date_axis,
    panels,
    plain,
)
from envbayes.models.calibration.scoring import LINEAR, RAW

if TYPE_CHECKING:
    from envbayes.models.calibration.model import Calibration

BLUE, ORANGE = COLOURS[:2]
SHOWN = 150  # times of a series
MAX_POINTS, SIDE = 5000, 60
TITLES = {"mean": "Calibrated", RAW: "Raw model", f"{LINEAR}_mean": "Linear correction"}


def bases(model: Calibration) -> Chart:
    times, names = model.table["time"].to_numpy(), model.basis.names[1:] or model.basis.names
    (values, variances), last = model.basis(times), model.times[-1]
    spans = [slice(None), slice(-SHOWN - (times > last).sum(), None)][
        : 1 + (len(times) > 3 * SHOWN)
    ]
    figure, axes = panels(
        len(names), len(spans), (9, 0.6 + 1.4 * len(names)), sharex="col", sharey="row"
    )
    for ax, (row, column) in zip(axes, np.ndindex(len(names), len(spans)), strict=True):
        at, n = spans[column], row - len(names)
        if "vectors" in model.prepared:
            knots = (model.prepared["days"].to_numpy() * 86_400).round().astype("datetime64[s]")
            shown = knots >= times[at][0]
            vector = model.prepared["vectors"].to_numpy()[row]
            ax.plot(knots[shown], vector[shown], ".", color=GREY, ms=1.5, label="Singular vector")
        mean, width = values[at, n], Z * np.sqrt(variances[at, n])
        ax.fill_between(times[at], mean - width, mean + width, color=BLUE, alpha=0.25, lw=0)
        ax.plot(times[at], mean, color=BLUE, lw=0.8, label="Basis function")
        ax.set_ylabel(plain(names[row]) * (column == 0))
        date_axis(ax)
    figure.legend(*axes[0].get_legend_handles_labels(), **LEGEND)
    return figure


def maps(at_sites: xr.Dataset, model: Calibration, field: xr.Dataset | None) -> Chart:
    """With no `field`, the predictions are shown at the sites."""
    sites, observed = model.sites, at_sites["observed"].to_numpy()
    own = np.array(sites.positions(model.table))
    if field is None:
        flat = np.array(flattened(own[0], own[1], sites.geographic)[:2])
        pad = 0.05 * np.ptp(flat, axis=1).max()
        ends = [np.linspace(one.min() - pad, one.max() + pad, SIDE) for one in flat]
        lattice = np.array(np.meshgrid(*ends))
    else:
        lattice = np.array(sites.positions(field))
    joined = np.hstack([own, lattice.reshape(2, -1)])
    *both, stretch = flattened(joined[0], joined[1], sites.geographic)
    points, cells = np.split(np.array(both), [len(observed)], axis=1)
    x, y, seen = *cells.reshape(lattice.shape), ~np.isnan(observed)
    places = xr.Dataset({axis: ("site", one) for axis, one in zip(sites.axes, cells, strict=True)})
    far = sites.nearest(places).reshape(x.shape) > sites.far

    source = at_sites if field is None else field
    layers = {"Calibrated": source["mean"], "Its standard deviation": source["sd"]}
    layers |= {"Raw model": source[RAW]} if RAW in source else {}
    spline = _thin_plate(points[:, seen].T * [1, stretch], observed[seen], cells.T * [1, stretch])
    found = {title: one.to_numpy() for title, one in layers.items()}
    found |= (
        {} if spline is None else {"Thin-plate spline of the readings": spline.reshape(x.shape)}
    )
    low, high = np.nanquantile(np.append(found["Calibrated"], observed), [0.005, 0.995])
    # The raw output shares the colours, unless it is in other units.
    raw = np.nanquantile(found.get("Raw model", np.array(low)), [0.02, 0.98])
    if shared := abs(raw - (low + high) / 2).max() < 3 * (high - low):
        low, high = min(low, raw[0]), max(high, raw[1])

    height = float(np.clip(3.4 * stretch * np.ptp(y) / np.ptp(x), 1.8, 4))
    figure, axes = panels(2, 2, (9, 2 * height + 1))
    size = float(np.clip(4000 / len(observed), 5, 45))
    for ax, (title, values) in zip(axes, found.items(), strict=False):
        alone = "deviation" in title or (title == "Raw model" and not shared)
        style: dict[str, Any] = {"cmap": "magma_r"} if alone else {"vmin": low, "vmax": high}
        if values.ndim == 2:
            image = ax.pcolormesh(x, y, values, **style)
            dots = {"c": "white"} if alone else {"c": observed[seen], **style}
            ax.scatter(*points[:, seen], size, edgecolors="k", lw=size / 60, zorder=3, **dots)
            if far.any():
                hatch = ax.contourf(x, y, far * 1.0, [0.5, 1.5], colors="none", hatches=["//"])
                hatch.set_edgecolor(GREY)
        else:
            image = ax.scatter(*points, 1.5 * size, values, lw=0, **style)
        ax.set(title=title, aspect=stretch, xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
        ax.tick_params(labelsize=8)
        ax.locator_params(nbins=4)
        figure.colorbar(image, ax=ax, shrink=0.8)
    for ax in axes[len(found) :]:
        ax.remove()
    figure.suptitle(
        f"{plain(model.quantity)}, {pd.Timestamp(at_sites['time'].values):%Y-%m-%d %H:%M}"
    )
    return figure


def series(held_out: pd.DataFrame, future: xr.Dataset, sites: list[str]) -> Chart:
    figure, axes = panels(len(sites), 1, (9, 0.6 + 1.9 * len(sites)))
    for ax, site in zip(axes, sites, strict=True):
        past = held_out[held_out.site == site][-SHOWN:]
        ahead = future.sel(site=site).to_dataframe().reset_index().dropna(subset="mean")
        rows = pd.concat([past, ahead]) if len(ahead) else past
        ax.fill_between(
            rows.time, rows.lower, rows.upper, color=BLUE, alpha=0.2, lw=0, label="95% interval"
        )
        ax.plot(rows.time, rows["mean"], color=BLUE, lw=1.2, label="Calibrated")
        if RAW in rows:
            ax.plot(rows.time, rows[RAW], color=ORANGE, lw=0.8, label="Raw model")
        ax.plot(past.time, past.observed, "k.", ms=3, label="Read")
        if len(ahead):
            ax.axvline(ahead.time.iloc[0], color=GREY, ls="--", label="Forecast begins")
        ax.set_title(plain(site), fontsize=10)
        date_axis(ax)
    figure.legend(*axes[0].get_legend_handles_labels(), **LEGEND)
    return figure


def observed(rows: pd.DataFrame) -> Chart:
    columns, rows = [name for name in TITLES if name in rows], rows[:: -(-len(rows) // MAX_POINTS)]
    figure, axes = panels(1, len(columns), (9, 3.2), sharey=True)
    for ax, name in zip(axes, columns, strict=True):
        ax.plot(rows[name], rows.observed, ".", color=BLUE, ms=2, alpha=0.25)
        ax.axline((rows.observed.mean(),) * 2, slope=1, color="k", lw=0.8)
        ax.set_xlabel(TITLES[name])
    axes[0].set_ylabel("Reading")
    return figure


def site_errors(rows: pd.DataFrame) -> Chart:
    columns = [name for name in TITLES if name in rows]
    errors = (rows[columns].sub(rows.observed, axis=0) ** 2).groupby(rows.site).mean() ** 0.5
    figure, axes = panels(1, len(columns) - 1, (9, 3.6), sharey=True)
    for ax, name in zip(axes, columns[1:], strict=True):
        ax.plot(errors[name], errors["mean"], "o", color=BLUE, ms=4, alpha=0.6)
        ax.axline((0, 0), slope=1, color="k", lw=0.8)
        ax.set_xlabel(f"{TITLES[name]}: RMSE")
    axes[0].set_ylabel("Calibrated: RMSE")
    return figure


def _thin_plate(points: np.ndarray, values: np.ndarray, cells: np.ndarray) -> np.ndarray | None:
    """Sites that stand together are averaged. None if the rest do not span a plane."""
    distinct, which = np.unique(points, axis=0, return_inverse=True)
    if len(distinct) < 3 or np.linalg.matrix_rank(distinct - distinct[0]) < 2:
        return None
    centre, scale = distinct.mean(axis=0), np.ptp(distinct, axis=0).max()
    means = np.bincount(which, values) / np.bincount(which)
    return RBFInterpolator((distinct - centre) / scale, means, smoothing=1e-4)(
        (cells - centre) / scale
    )
