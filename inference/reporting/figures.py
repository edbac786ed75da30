"""The look that all figures share."""

from io import BytesIO
from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

# Okabe and Ito's colours, which stay distinct with colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
GREY = "#8a8f98"
LEGEND: dict[str, Any] = {"frameon": False, "ncols": 6, "loc": "outside lower center"}


class Chart(Figure):
    """A figure that pyplot does not track, and that a notebook still shows."""

    def png(self) -> bytes:
        image = BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()

    _repr_png_ = png


def panels(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Chart, Any]:
    """A figure and a flat array of its axes."""
    figure = Chart(figsize=size, layout="constrained")
    axes = np.ravel(figure.subplots(rows, columns, **options))
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def panel_grid(n: int, most: int, height: float, **options: Any) -> tuple[Chart, Any]:
    """A figure with just `n` axes, at `most` so many to a row of this height."""
    rows = -(-n // most)
    figure, axes = panels(rows, min(n, most), (9, 0.5 + height * rows), **options)
    for ax in axes[n:]:
        ax.remove()
    return figure, axes[:n]


def log_axis(ax: Any) -> None:
    """Make the x axis logarithmic, with a few plain numbers."""
    ax.set_xscale("log")
    ax.xaxis.set_major_locator(LogLocator(numticks=4))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())


def date_axis(ax: Any) -> None:
    """Label the x axis with a few short dates."""
    ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def plain(label: str) -> str:
    """A user's text as a figure's label, which would otherwise read dollar signs as maths."""
    return label.replace("$", r"\$")
