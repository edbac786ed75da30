"""The counts that the model sees: classes in order, gaps settled, and empty years left out."""

import json

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError, listing
from envbayes.models.harvest.data.classes import AgeClasses, arrange
from envbayes.models.harvest.options import HarvestOptions

RARE = 3  # a class with about this few animals a year will often have none


class Samples:
    """`counts` is (group, year, age), with NaN where a count is not known."""

    def __init__(self, table: xr.Dataset, options: HarvestOptions) -> None:
        self.notes: list[str] = json.loads(table.attrs["notes"])
        labels = table["age"].to_numpy().tolist()
        self.classes: AgeClasses = arrange(labels, table.attrs["ordered"], options, self.notes)
        self.grouped = bool(populations := json.loads(table.attrs["populations"]))
        table = table.reindex(age=self.classes.labels, fill_value={"listed": 0})
        counts = self._fill_absent(table["count"], table["listed"] > 0, options.absent)
        self.counts = self._informative(counts.drop_attrs())
        self.populations = pd.DataFrame(populations, table["group"].values).loc[self.labels]
        if options.plus_group is None and not self.classes.pooled:
            self._note_heap()

    @property
    def labels(self) -> list[str]:
        return self.counts["group"].to_numpy().tolist()

    def _fill_absent(
        self, counts: xr.DataArray, listed: xr.DataArray, meaning: str | None
    ) -> xr.DataArray:
        """Cells that a listed year does not list."""
        absent = listed.any("age") & ~listed
        if meaning == "zero":
            return counts.where(~absent, 0)
        if meaning is None and absent.any():
            rare = ~(counts.mean("year") > RARE)
            if not (counts == 0).any() and (absent & rare).sum() > max(int(absent.sum()) / 2, 2):
                raise InputError(
                    f"the table has no zero, and omits {int(absent.sum()):,} counts, mostly of "
                    f'rare classes ({listing(self._names(absent), 3)}). Set `absent` to "zero" if '
                    'no such animal was aged, or to "missing" if the counts are not known.'
                )
            self.notes.append(
                f"The table does not list {listing(self._names(absent), 3)}. Each is taken as not "
                'known. If it means that none was aged, set absent = "zero".'
            )
        return counts

    def _informative(self, counts: xr.DataArray) -> xr.DataArray:
        """A year tells of the ages only if it has an animal, and a count for two classes."""
        useful = (counts.sum("age") > 0) & (counts.count("age") > 1)
        if not useful.any():
            raise InputError("no year has an aged animal and counts of two classes. Check them.")
        if len(empty := counts["group"][~useful.any("year")]):
            self.notes.append(
                f"Populations with no usable year are left out: {'; '.join(empty.values)}."
            )
        counts, useful = (one.sel(group=useful.any("year")) for one in (counts, useful))
        if (lost := ~useful & counts.notnull().any("age")).any():
            self.notes.append(
                "These years have no aged animal, or a count of only one class, and add nothing: "
                f"{listing(self._names(lost))}."
            )
        if (gaps := useful & counts.isnull()).any():
            self.notes.append(
                f"Where a count is not known ({listing(self._names(gaps), 3)}), the year's other "
                "classes are compared among themselves."
            )
        counts = counts.where(useful).sel(year=useful.any("group"))
        years = counts["year"].to_numpy()
        if len(skipped := np.setdiff1d(np.arange(years[0], years[-1]), years)):
            self.notes.append(f"There are no counts, and no results, for {listing(skipped)}.")
        return counts

    def _note_heap(self) -> None:
        *_, before, oldest = self.counts.sum(["group", "year"]).to_numpy()
        widths = np.bincount(self.classes.owner)
        if widths[-1] <= widths[-2] and oldest - before > 3 * np.sqrt(oldest + before):
            self.notes.append(
                f"Class '{self.classes.labels[-1]}' has more animals than the one before, yet is "
                "taken to span one year. If it pools older ones, set `plus_group` and `max_age`."
            )

    def _names(self, where: xr.DataArray) -> list[str]:
        cells = where.transpose("group", "year", ...).to_series()
        return [
            " ".join([*(f"'{age}' in" for age in ages), str(year), *[f"of {group}"] * bool(group)])
            for group, year, *ages in cells.index[cells.to_numpy()]
        ]
