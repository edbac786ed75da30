"""Figures of a calibration."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.interpolate import RBFInterpolator

from envbayes.inference.diagnostics.summary import normal_multiplier, prob_label
from envbayes.inference.reporting.figures import (
    COLOURS,
    GREY,
    LEGEND,
    Chart,
    date_axis,
    one_panel,
    panels,
    plain,
)
from envbayes.inference.reporting.maps import Map, colour_bar
from envbayes.inference.reporting.places import Places
from envbayes.models.calibration.data.bases import Basis
from envbayes.models.calibration.data.network import CalibrationData
from envbayes.models.calibration.prediction.predictor import RAW
from envbayes.models.calibration.prediction.scoring import IDW, LINEAR

BLUE, ORANGE = COLOURS[:2]
N_SHOWN = 150  # times of a series
MAX_POINTS = 5000  # of a scatter plot
LATTICE_SIDE = 60  # cells of a map with no grid
TITLES = {
    "mean": "Calibrated",
    RAW: "Raw model",
    f"{LINEAR}_mean": "Linear regression",
    IDW: "Inverse distance",
}
MAP_TITLES = {
    "mean": "Calibrated",
    "sd": "Its standard deviation",
    RAW: "Raw model",
    "spline": "Thin-plate spline of the readings",
}


def bases(data: CalibrationData, basis: Basis, prob: float) -> Chart:
    """A row for each temporal basis function; for a long record, also its end."""
    times = data.table["time"].to_numpy()
    names = basis.names[1:] or basis.names  # the constant only if it is alone
    values, variances = basis(times)
    spans = [slice(None)]
    if len(times) > 3 * N_SHOWN:
        spans.append(slice(-N_SHOWN - (times > data.times[-1]).sum(), None))
    figure, axes = panels(
        len(names), len(spans), (9, 0.6 + 1.4 * len(names)), sharex="col", sharey="row"
    )
    for ax, (row, column) in zip(axes, np.ndindex(len(names), len(spans)), strict=True):
        span = spans[column]
        function = basis.names.index(names[row])
        if "vectors" in basis.prepared:
            knots = (basis.prepared["days"].to_numpy() * 86_400).round().astype("datetime64[s]")
            shown = knots >= times[span][0]
            vector = basis.prepared["vectors"].to_numpy()[row]
            ax.plot(knots[shown], vector[shown], ".", color=GREY, ms=1.5, label="Singular vector")
        mean = values[span, function]
        width = normal_multiplier(prob) * np.sqrt(variances[span, function])
        ax.fill_between(times[span], mean - width, mean + width, color=BLUE, alpha=0.25, lw=0)
        ax.plot(times[span], mean, color=BLUE, lw=0.8, label="Basis function")
        if column == 0:
            ax.set_ylabel(plain(names[row]))
        date_axis(ax)
    figure.legend(*axes[0].get_legend_handles_labels(), **LEGEND)
    return figure


def maps(
    at_sites: xr.Dataset, data: CalibrationData, field: xr.Dataset | None, ax: Axes | None = None
) -> Figure:
    """The prediction, its sd, the raw output and a spline; on `ax`, the prediction alone.

    With no `field`, the predictions are shown at the sites.
    """
    sites = data.sites
    observed = at_sites["observed"].to_numpy()
    site_x, site_y = sites.positions(data.table)
    if field is None:
        x, y = _lattice_around(Places(site_x, site_y, sites.geographic))
    else:
        x, y = sites.positions(field)
    # The sites come first, and then the lattice's cells.
    places = Places(np.append(site_x, x), np.append(site_y, y), sites.geographic)
    n_sites = len(observed)
    read = np.flatnonzero(~np.isnan(observed))
    x = places.wrap(x)
    cells = xr.Dataset({sites.axes[0]: ("site", x.ravel()), sites.axes[1]: ("site", y.ravel())})
    far = sites.nearest(cells).reshape(x.shape) > sites.far

    source = at_sites if field is None else field
    title = f"{plain(data.quantity)}, {pd.Timestamp(at_sites['time'].values):%Y-%m-%d %H:%M}"
    layers = {"mean": source["mean"].to_numpy()}
    if ax is None:
        layers |= {name: source[name].to_numpy() for name in ("sd", RAW) if name in source}
        points = np.column_stack([places.x, places.y * places.aspect])
        spline = _thin_plate(points[read], observed[read], points[n_sites:])
        if spline is not None:
            layers["spline"] = spline.reshape(x.shape)
    styles = _map_styles(layers, observed)
    size = float(np.clip(4000 / n_sites, 5, 45))

    def draw(panel: Axes, name: str, heading: str) -> None:
        view, values, style = Map(panel, places, heading), layers[name], styles[name]
        if values.ndim == 1:
            colour_bar(view.points(values, slice(n_sites), 1.5 * size, lw=0, **style), panel)
        else:
            colour_bar(view.grid(x, y, values, **style), panel)
            edges: dict[str, Any] = {"edgecolors": "k", "lw": size / 60, "zorder": 3}
            if "vmin" in style:
                view.points(observed[read], read, size, **style, **edges)
            else:
                view.points("white", read, size, **edges)
            view.hatch(x, y, far)
        panel.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))

    if ax is not None:
        figure, ax = one_panel(ax)
        draw(ax, "mean", title)
        return figure
    height = Places(x.ravel(), y.ravel(), sites.geographic).panel_height(3.4, (1.8, 4))
    figure, axes = panels(2, 2, (9, 2 * height + 1))
    for panel, name in zip(axes, layers, strict=False):
        draw(panel, name, MAP_TITLES[name])
    for unused in axes[len(layers) :]:
        unused.remove()
    figure.suptitle(title)
    return figure


def _lattice_around(places: Places) -> tuple[np.ndarray, np.ndarray]:
    pad = 0.05 * max(np.ptp(places.x), np.ptp(places.y))
    x, y = (np.linspace(v.min() - pad, v.max() + pad, LATTICE_SIDE) for v in (places.x, places.y))
    columns, rows = np.meshgrid(x, y)
    return columns, rows


def _map_styles(layers: dict[str, np.ndarray], observed: np.ndarray) -> dict[str, dict[str, Any]]:
    """Layers in the readings' units share a colour scale. The raw output may be in other units."""
    low, high = np.nanquantile(np.append(layers["mean"], observed), [0.005, 0.995])
    shared = {"mean", "spline"}
    if RAW in layers:
        raw = np.nanquantile(layers[RAW], [0.02, 0.98])
        if abs(raw - (low + high) / 2).max() < 3 * (high - low):
            shared.add(RAW)
            low, high = min(low, raw[0]), max(high, raw[1])
    return {
        name: {"vmin": low, "vmax": high} if name in shared else {"cmap": "magma_r"}
        for name in layers
    }


def series(held_out: pd.DataFrame, future: xr.Dataset, sites: list[str], prob: float) -> Chart:
    """A panel for each site: its last held-out predictions, and then the forecast."""
    figure, axes = panels(len(sites), 1, (9, 0.6 + 1.9 * len(sites)))
    label = f"{prob_label(prob)} interval"
    for ax, site in zip(axes, sites, strict=True):
        past = held_out[held_out.site == site][-N_SHOWN:]
        ahead = future.sel(site=site).to_dataframe().reset_index().dropna(subset="mean")
        rows = pd.concat([past, ahead]) if len(ahead) else past
        ax.fill_between(rows.time, rows.lower, rows.upper, color=BLUE, alpha=0.2, lw=0, label=label)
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
    """Readings against each of their predictions."""
    columns = [name for name in TITLES if name in rows]
    rows = rows[:: math.ceil(len(rows) / MAX_POINTS)]
    figure, axes = panels(1, len(columns), (9, 3.2), sharey=True)
    for ax, name in zip(axes, columns, strict=True):
        ax.plot(rows[name], rows.observed, ".", color=BLUE, ms=2, alpha=0.25)
        ax.axline((rows.observed.mean(),) * 2, slope=1, color="k", lw=0.8)
        ax.set_xlabel(TITLES[name])
    axes[0].set_ylabel("Reading")
    return figure


def site_errors(rows: pd.DataFrame) -> Chart:
    """Each site's RMSE against that of each baseline."""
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
    spline = RBFInterpolator((distinct - centre) / scale, means, smoothing=1e-4)
    return spline((cells - centre) / scale)
