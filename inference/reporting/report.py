"""The content of a report, which the HTML page and the terminal both show."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import pandas as pd
from matplotlib.figure import Figure

from envbayes.data.core.aliases import Aliased


def roughly(value: float) -> str:
    """Format a number to two significant figures, as in 1,300 or 0.25."""
    return f"{float(f'{value:.2g}'):,.10g}"


@dataclass(frozen=True)
class Section:
    """A figure or table, with the words that a reader needs to use it.

    Parameters
    ----------
    title
        The heading. An empty one continues the section before.
    caption
        How to read the content.
    content
        The figure or table.
    """

    title: str
    caption: str
    content: Figure | pd.DataFrame


@dataclass(frozen=True)
class Report(Aliased):
    """A result in words, figures and tables.

    Parameters
    ----------
    title
        The report's heading.
    answer
        Paragraphs that state the result, the most important first.
    sections
        The figures and tables, in order.
    method
        Paragraphs that say how the result was reached.
    withheld
        Parameters that the page's table leaves out, for a reason that `method` gives.
    """

    title: str
    answer: Sequence[str]
    sections: Sequence[Section]
    method: Sequence[str] = field(default_factory=list)
    withheld: Sequence[str] = field(default_factory=list)
