"""Figures, axes and colours in the style that all plots share."""

from collections.abc import Sequence
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from envbayes.data.core.errors import InputError

# Okabe and Ito's colours, which stay distinct with colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
GREY = "#8a8f98"
DPI = 110
LEGEND: dict[str, Any] = {"frameon": False, "ncols": 6, "loc": "outside lower center"}


def to_png(figure: Figure) -> bytes:
    """Render a figure at the resolution of a report.

    Parameters
    ----------
    figure
        Any Matplotlib figure.

    Returns
    -------
    bytes
        The content of a PNG file.
    """
    image = BytesIO()
    # `savefig` would draw the whole figure once, unseen, just to lay it out.
    engine, dpi = figure.get_layout_engine(), figure.dpi
    if engine is not None:
        figure.set_dpi(DPI)
        engine.execute(figure)
    try:
        with rc_context({"figure.constrained_layout.use": False, "figure.autolayout": False}):
            figure.set_layout_engine(None)
            figure.savefig(image, format="png", dpi=DPI)
    finally:
        figure.set_layout_engine(engine)
        figure.set_dpi(dpi)
    return image.getvalue()


class Chart(Figure):
    """A Matplotlib figure that pyplot does not track, and that a notebook still shows."""

    def png(self) -> bytes:
        """Render the figure.

        Returns
        -------
        bytes
            The content of a PNG file.
        """
        return to_png(self)

    _repr_png_ = png


def panels(
    rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Chart, np.ndarray]:
    """Make a figure with a grid of axes.

    Parameters
    ----------
    rows, columns
        The shape of the grid.
    size
        The figure's width and height, in inches.
    **options
        Passed to `Figure.subplots`, such as `sharex`.

    Returns
    -------
    figure : Chart
    axes : numpy.ndarray
        A flat array of the axes, row by row.
    """
    figure = Chart(figsize=size, layout="constrained")
    axes = np.ravel(figure.subplots(rows, columns, **options))
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def panel_grid(n: int, max_columns: int, height: float, **options: Any) -> tuple[Chart, np.ndarray]:
    """Make a figure with any number of axes, in as many rows as they need.

    Parameters
    ----------
    n
        The number of axes.
    max_columns
        The largest number in a row.
    height
        Each row's height, in inches.
    **options
        Passed to `Figure.subplots`.

    Returns
    -------
    figure : Chart
    axes : numpy.ndarray
        A flat array of the `n` axes.
    """
    rows = -(-n // max_columns)
    figure, axes = panels(rows, min(n, max_columns), (9, 0.5 + height * rows), **options)
    for ax in axes[n:]:
        ax.remove()
    return figure, axes[:n]


def one_panel(ax: Axes | None, size: tuple[float, float] = (9, 4)) -> tuple[Figure, Axes]:
    """Find the axes for a plot of one panel: the caller's, or those of a new figure.

    Parameters
    ----------
    ax
        The axes to draw on, or None for a new `Chart`.
    size
        A new figure's width and height, in inches.

    Returns
    -------
    figure : matplotlib.figure.Figure
        The figure for the plot to return. For axes in a subfigure, it is the root figure.
    ax : matplotlib.axes.Axes

    Raises
    ------
    InputError
        If `ax` is not a single Matplotlib axes.

    Examples
    --------
    >>> def plot_counts(counts, ax=None):
    ...     figure, ax = one_panel(ax, (9, 3))
    ...     ax.plot(counts, label="Counts")
    ...     add_legend(ax)
    ...     return figure
    """
    if ax is None:
        figure, (new,) = panels(1, 1, size)
        return figure, new
    if not isinstance(ax, Axes):
        raise InputError(
            f"ax: should be one Matplotlib axes, not {type(ax).__name__}. From an array of them, "
            "pick one, as in `ax=axes[0]`."
        )
    return ax.figure.figure, ax


def add_legend(ax: Axes, handles: Sequence[Artist] | None = None) -> None:
    """Add a panel's legend: below a `Chart` that holds nothing else, and otherwise inside it.

    Parameters
    ----------
    ax
        The panel.
    handles
        Labelled artists to list. By default, those of the panel.
    """
    if handles is None:
        handles = ax.get_legend_handles_labels()[0]
    if isinstance(ax.figure, Chart) and len(ax.figure.axes) == 1:
        ax.figure.legend(handles=handles, **LEGEND)
    else:
        ax.legend(handles=handles, fontsize="small")


def log_axis(ax: Axes) -> None:
    """Make the x axis logarithmic, labelled with a few plain numbers.

    Parameters
    ----------
    ax
        The panel to change.
    """
    ax.set_xscale("log")
    ax.xaxis.set_major_locator(LogLocator(numticks=4))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())


def date_axis(ax: Axes) -> None:
    """Label the x axis with a few short dates.

    Parameters
    ----------
    ax
        The panel to change.
    """
    locator = AutoDateLocator(minticks=3, maxticks=8)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def plain(label: str) -> str:
    """Escape a user's text, whose dollar signs Matplotlib would read as mathematics.

    Parameters
    ----------
    label
        Text from the user's data, such as a column's name.

    Returns
    -------
    str
        Text that a figure shows as it was written.
    """
    return label.replace("$", r"\$")
