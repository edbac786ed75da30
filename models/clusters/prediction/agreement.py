"""Where the model's scan and Kulldorff's disagree."""

from collections.abc import Iterator, Sequence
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

    def is_significant(self, number: int | None) -> bool:
        """Whether there is such a row, and it is significant."""
        return number is not None and bool(self.table.significant[number])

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
    """

    ours: int | None
    kulldorffs: int | None


def disagreements(ours: Listed, kulldorffs: Listed) -> list[Disagreement]:
    """List them, with the model's significant clusters first."""
    found = [Disagreement(own, other) for own, other in _unmatched(ours, kulldorffs)]
    found += [Disagreement(other, own) for own, other in _unmatched(kulldorffs, ours)]
    return [*dict.fromkeys(found)]


def _unmatched(scan: Listed, other: Listed) -> Iterator[tuple[int, int | None]]:
    """Each significant cluster that is not one of the other scan's too, with its best overlap."""
    for number, row in scan.table[scan.table.significant].iterrows():
        cylinder = scan.cylinder(number)
        overlap = other.best_overlap(cylinder, row.observed > row.expected)
        is_same = overlap is not None and other.cylinder(overlap).key == cylinder.key
        if not (is_same and other.is_significant(overlap)):
            yield number, overlap


def _shared_cells(cylinder: Cylinder, other: Cylinder) -> int:
    n_periods = min(cylinder.end, other.end) - max(cylinder.first, other.first)
    return max(n_periods, 0) * len(np.intersect1d(cylinder.members, other.members))
