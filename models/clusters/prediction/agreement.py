"""Where the model's scan and Kulldorff's disagree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from envbayes.models.clusters.data.windows import Cylinder


class Listed(NamedTuple):
    """One scan's table of clusters, and where they lie."""

    table: pd.DataFrame
    cylinders: Sequence[Cylinder]

    def cylinder(self, number: int) -> Cylinder:
        """The cylinder of a row of the table."""
        return self.cylinders[number - 1]

    def best_overlap(self, other: Cylinder, is_high: bool) -> int | None:
        """The number of any cluster of that sign that shares most cells with a cylinder.

        A significant one comes before any other.
        """
        table = self.table.assign(shared=[_shared_cells(own, other) for own in self.cylinders])
        table = table[(table.shared > 0) & ((table.observed > table.expected) == is_high)]
        if table.empty:
            return None
        return int(table.sort_values(["significant", "shared"], kind="stable").index[-1])


class Disagreement(NamedTuple):
    """A cluster that is significant in one scan, and is not so, or has another edge, in the other.

    Attributes
    ----------
    ours, kulldorffs
        Its number in each table, or None where that lists nothing there.
    is_ours, is_kulldorffs
        Whether it is significant in each.
    """

    ours: int | None
    kulldorffs: int | None
    is_ours: bool
    is_kulldorffs: bool


def disagreements(ours: Listed, kulldorffs: Listed) -> list[Disagreement]:
    """List them, with the model's significant clusters first."""
    found = []
    for number, row in ours.table[ours.table.significant].iterrows():
        other = kulldorffs.best_overlap(ours.cylinder(number), row.observed > row.expected)
        if other is None or not kulldorffs.table.significant[other]:
            found.append(Disagreement(number, other, True, False))
        elif kulldorffs.cylinder(other).key != ours.cylinder(number).key:
            found.append(Disagreement(number, other, True, True))
    for number, row in kulldorffs.table[kulldorffs.table.significant].iterrows():
        other = ours.best_overlap(kulldorffs.cylinder(number), row.observed > row.expected)
        if other is None or not ours.table.significant[other]:
            found.append(Disagreement(other, number, False, True))
        elif ours.cylinder(other).key != kulldorffs.cylinder(number).key:
            found.append(Disagreement(other, number, True, True))
    return [*dict.fromkeys(found)]


def _shared_cells(cylinder: Cylinder, other: Cylinder) -> int:
    n_periods = min(cylinder.end, other.end) - max(cylinder.first, other.first)
    return max(n_periods, 0) * len(np.intersect1d(cylinder.members, other.members))
