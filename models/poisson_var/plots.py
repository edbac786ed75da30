"""Figures of a vector autoregression."""

import xarray as xr

from envbayes.inference.diagnostics.summary import interval_levels
from envbayes.inference.forecast.plots import along_time
from envbayes.inference.reporting.figures import COLOURS, GREY, Chart, panels

MAX_PANELS = 9


def dynamics(coefficients: xr.DataArray, prob: float) -> Chart:
    """A panel for each leading pattern, with its coefficient's median and interval over time."""
    low, high = interval_levels(prob)
    ends = coefficients.quantile([low, 0.5, high], ["chain", "draw"])
    shown = ends.component.to_numpy()[:MAX_PANELS]
    columns = min(len(shown), 3)
    rows = -(-len(shown) // columns)
    figure, axes = panels(rows, columns, (9, 0.6 + 2.1 * rows), sharey=True)
    for ax, component in zip(axes, shown, strict=False):
        times = along_time(ax, ends.time.values, 4)
        lower, median, upper = ends.sel(component=component)
        ax.axhline(0, color=GREY, lw=1)
        ax.fill_between(times, lower, upper, color=COLOURS[0], alpha=0.2, lw=0)
        ax.plot(times, median, color=COLOURS[0])
        ax.set(title=f"Pattern {component}")
    for ax in axes[len(shown) :]:
        ax.remove()
    figure.supylabel("Effect on the log count", size="medium")
    return figure
