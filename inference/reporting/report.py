"""What a result has to say in a report."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import pandas as pd

from envbayes.data.core.aliases import Aliased
from envbayes.inference.reporting.figures import Chart


@dataclass(frozen=True)
class Section:
    """A figure or table, with the words that a reader needs to use it."""

    title: str
    caption: str
    content: Chart | pd.DataFrame


@dataclass(frozen=True)
class Report(Aliased):
    title: str
    answer: Sequence[str]  # paragraphs, the most important first
    sections: Sequence[Section]
    method: Sequence[str] = field(default_factory=list)
