"""Maps of the expected density, its uncertainty, the hull and the survey."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.figure import Figure

from envbayes.data.core.errors import InputError
from envbayes.inference.diagnostics.summary import DEFAULT_PROB, prob_label
from envbayes.inference.reporting.figures import COLOURS, one_panel, panel_grid, panels, plain
from envbayes.inference.reporting.maps import Map, colour_bar, exceeded_ends
from envbayes.inference.reporting.places import Places
from envbayes.models.abundance.data.build import AbundanceData
from envbayes.models.abundance.data.cells import Cells
from envbayes.models.abundance.plots.charts import IN_FULL
from envbayes.models.abundance.prediction.predictor import per_area
from envbayes.models.abundance.prediction.totals import Prediction

BLUE, ORANGE = COLOURS[:2]
HULL_COLOURS = LinearSegmentedColormap.from_list(
    "hull", [(0, "#dfeaf2"), (0.5, BLUE), (0.5, "#f6a96b"), (1, "#a32d00")]
)
MAX_DECADES = 3  # of a logarithmic colour scale
MIN_LOG_RATIO = 15  # between a map's high and low values, for its scale to be logarithmic
MAX_TIMES = 24  # panels


def maps(
    data: AbundanceData,
    prediction: Prediction,
    time: str | None = None,
    prob: float = DEFAULT_PROB,
    ax: Axes | None = None,
) -> Figure:
    """One time's estimate, uncertainty, hull and survey; on `ax`, the estimate alone.

    `prediction` is that time's, with intervals of probability `prob`.
    """
    cells, presence = data.cells, data.presence
    places, area = _places(cells, time)
    table = prediction.cells().loc[cells.ids[cells.at_time(time)]]
    title = "Presence" if presence else "Expected density"
    if time is not None:
        title += f" in {plain(time)}"
    values = table["mean" if presence else "density"].to_numpy()
    if ax is not None:
        figure, ax = one_panel(ax)
        _scaled_cells(Map(ax, places, title, ticks=False), values, presence, _label(data))
        return figure
    height = places.panel_height(3.5, (1.5, 4.5), pad=places.spacing)
    figure, axes = panels(2, 2, (9, 2 * height + 0.9))
    norm = _scaled_cells(Map(axes[0], places, title, ticks=False), values, presence, _label(data))
    width = (table.upper - table.lower).to_numpy()
    label = f"{prob_label(prob)} interval's width"
    if not presence:
        width = per_area(width, area)
    _scaled_cells(Map(axes[1], places, "Uncertainty", ticks=False), width, presence, label, "magma")
    _hull_map(axes[2], places, table)
    view = Map(axes[3], places, "The survey (grey dots found none)", ticks=False)
    view.cells(np.zeros(len(places)), cmap="Greys", norm=Normalize(-0.1, 0.9))
    if data.is_one_table:
        _surveyed_cells(view, data, norm)
    elif data.survey.positions.size:
        _surveyed_points(view, data, time, norm)
    else:
        axes[3].remove()
    return figure


def maps_by_time(data: AbundanceData, prediction: Prediction) -> Figure:
    """The estimate at each time on one scale, with the cells outside its hull in orange."""
    cells, times = data.cells, prediction.times[-MAX_TIMES:]
    column = "mean" if data.presence else "density"
    norm = Normalize(0, 1) if data.presence else _scale(prediction.data[column].to_numpy())
    places = _places(cells, times[0])[0]
    n_columns = min(len(times), 3 if len(times) <= 9 else 4)
    height = places.panel_height(7.5 / n_columns, (1, 4), pad=places.spacing)
    figure, axes = panel_grid(len(times), n_columns, height + 0.25)
    for ax, time in zip(axes, times, strict=True):
        if cells.times is not None:
            places = _places(cells, time)[0]
        table = prediction.at(time).cells().loc[cells.ids[cells.at_time(time)]]
        view = Map(ax, places, plain(time), ticks=False)
        layer = view.cells(table[column].clip(lower=norm.vmin), norm=norm, cmap="viridis")
        if not table.inside_hull.all():
            view.discs(~table.inside_hull.to_numpy(), scale=0.6, color=ORANGE)
    extend = exceeded_ends(prediction.data[column].to_numpy(), norm)
    colour_bar(layer, axes, _label(data), extend=extend, format=IN_FULL, shrink=0.6)
    return figure


def _places(cells: Cells, time: str | None) -> tuple[Places, np.ndarray]:
    """The positions and areas of one time's cells."""
    if not cells.positions:
        raise InputError("the cells have no positions to map. Name x and y, or lon and lat.")
    rows = cells.at_time(time)
    x, y = cells.coordinates[rows].T
    return Places(x, y, cells.geographic), cells.area[rows]


def _label(data: AbundanceData) -> str:
    if data.presence:
        return "Probability of presence"
    area = data.cells.roles.get("area")
    return f"Per unit of '{plain(area)}'" if area else "In a cell"


def _scaled_cells(
    view: Map, values: np.ndarray, presence: bool, label: str, cmap: str = "viridis"
) -> Normalize:
    """Draw cells with their colour bar, and return its scale."""
    norm = Normalize(0, 1) if presence else _scale(values)
    # A logarithmic scale would leave zeros blank.
    layer = view.cells(np.clip(values, norm.vmin, None), norm=norm, cmap=cmap)
    colour_bar(layer, view.ax, label, extend=exceeded_ends(values, norm), format=IN_FULL)
    return norm


def _hull_map(ax: Axes, places: Places, table: pd.DataFrame) -> None:
    ratio = np.log10(table.hull_ratio.to_numpy().clip(1e-2, 1e2))
    ratio = np.where(table.inside_hull, ratio.clip(max=-0.02), ratio.clip(min=0.02))
    view = Map(ax, places, f"Cells outside the hull: {(~table.inside_hull).sum():,}", ticks=False)
    layer = view.cells(ratio, norm=Normalize(-2, 2), cmap=HULL_COLOURS)
    bar = colour_bar(layer, ax, "Hull ratio", extend="both")
    bar.set_ticks(range(-2, 3), labels=["0.01", "0.1", "1", "10", "100"])


def _surveyed_cells(view: Map, data: AbundanceData, norm: Normalize) -> None:
    found = np.full(len(data.cells), np.nan)
    found[data.cells.surveyed] = _found(data)
    positive = np.where(found > 0, np.clip(found, norm.vmin, None), np.nan)
    view.cells(positive, norm=norm, cmap="viridis")
    view.discs(found == 0, scale=0.45, color="0.35")


def _surveyed_points(view: Map, data: AbundanceData, time: str | None, norm: Normalize) -> None:
    survey = data.survey
    at = survey.time_index == (0 if time is None else survey.times.index(time))
    found, (x, y) = _found(data)[at], survey.positions[at].T
    x, size = view.places.wrap(x), np.clip(6000 / len(found), 3, 30)
    view.ax.scatter(x[found == 0], y[found == 0], size / 4, "0.35", linewidths=0)
    order = np.argsort(found)[(found == 0).sum() :]  # the largest on top
    colours = np.clip(found[order], norm.vmin, None)
    view.ax.scatter(x[order], y[order], size, colours, norm=norm, cmap="viridis", linewidths=0)


def _found(data: AbundanceData) -> np.ndarray:
    """Each response, on the scale of the estimate's map."""
    survey = data.survey
    return survey.response if data.presence else survey.response / survey.exposure / data.detection


def _scale(values: np.ndarray) -> Normalize:
    """Logarithmic if the values span much. The few largest may lie beyond it."""
    low, top = np.nanquantile(values, [0.05, 0.998])
    top = top or np.nanmax(values) or 1
    if top < MIN_LOG_RATIO * low:
        return Normalize(0, top)
    return LogNorm(max(low, top / 10**MAX_DECADES), top)
