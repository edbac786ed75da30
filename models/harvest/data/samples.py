"""The counts that the model sees: classes in order, gaps settled, and empty years left out."""

import json
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError, Problems, listing, suggest
from envbayes.inference.core.declarations import ModelData
from envbayes.models.harvest.data.classes import AgeClasses, arrange
from envbayes.models.harvest.options import HarvestOptions, HarvestVariant

RARE_COUNT = 3  # a class with about this few animals a year will often have none


@dataclass(frozen=True, eq=False, kw_only=True)
class HarvestData(ModelData):
    """The aged animals of one or more populations, with what the options say of them.

    Attributes
    ----------
    counts
        (group, year, age), with NaN where a count is not known.
    classes
        The age classes.
    grouped
        Whether the table names its populations. If not, it has one, whose label is empty.
    populations
        A row for each population, with its values in the `group` columns.
    growth
        (group,): each population's known growth rate.
    variance_by_age
        Whether each class has its own variance of the year effects.
    odds
        As in `HarvestVariant`.
    """

    counts: xr.DataArray
    classes: AgeClasses
    grouped: bool
    populations: pd.DataFrame
    growth: np.ndarray
    variance_by_age: bool
    odds: bool

    @property
    def labels(self) -> list[str]:
        """The populations' names."""
        return self.counts["group"].to_numpy().tolist()

    @property
    def graph_counts(self) -> xr.DataArray:
        """`counts`, without the group dimension if the table names no populations."""
        return self.counts if self.grouped else self.counts.isel(group=0, drop=True)

    def only(self, group: int) -> Self:
        """The data of one population, as if the table held no other."""
        return replace(
            self,
            counts=self.counts.isel(group=[group]),
            grouped=False,
            populations=self.populations.iloc[[group]],
            growth=self.growth[[group]],
        )


def build_data(table: xr.Dataset, options: HarvestOptions, variant: HarvestVariant) -> HarvestData:
    """Settle the classes and the gaps of what `as_harvest` returns."""
    notes: list[str] = json.loads(table.attrs["notes"])
    classes = arrange(table["age"].to_numpy().tolist(), table.attrs["ordered"], options, notes)
    ordered = table.reindex(age=classes.labels, fill_value={"listed": 0})
    counts = _fill_absent(ordered["count"], ordered["listed"] > 0, options.absent, notes)
    if options.design_effect > 1:
        counts = _effective_counts(counts, options.design_effect, notes)
    counts = _informative_years(counts.drop_attrs(), notes)
    if options.plus_group is None and not classes.pooled:
        _note_heap(counts, classes, notes)

    columns = json.loads(table.attrs["populations"])
    all_labels, labels = table["group"].values.tolist(), counts["group"].values.tolist()
    problems = Problems()
    with problems.gather("options.growth_rate: "):
        if isinstance(options.growth_rate, dict) and not columns:
            raise InputError("the table has one population. Give one number.")
        growth = _growth_rates(options.growth_rate, labels, all_labels)
    problems.raise_any()
    return HarvestData(
        arrays={"harvest": table},
        notes=tuple(notes),
        counts=counts,
        classes=classes,
        grouped=bool(columns),
        populations=pd.DataFrame(columns, all_labels).loc[labels],
        growth=growth,
        variance_by_age=options.variance == "by_age",
        odds=variant.odds,
    )


def _fill_absent(
    counts: xr.DataArray, listed: xr.DataArray, meaning: str | None, notes: list[str]
) -> xr.DataArray:
    """Settle the classes that a listed year does not list."""
    absent = listed.any("age") & ~listed
    if meaning == "zero":
        return counts.where(~absent, 0)
    if meaning is None and absent.any():
        n_absent, examples = int(absent.sum()), listing(_cell_names(absent), 3)
        rare = ~(counts.mean("year") > RARE_COUNT)
        if not (counts == 0).any() and (absent & rare).sum() > max(n_absent / 2, 2):
            raise InputError(
                f"the table has no zero, and omits {n_absent:,} counts, mostly of rare classes "
                f'({examples}). Set `absent` to "zero" if no such animal was aged, or to '
                '"missing" if the counts are not known.'
            )
        notes.append(
            f"The table does not list {examples}. Each is taken as not known. If it means that "
            'none was aged, set absent = "zero".'
        )
    return counts


def _effective_counts(counts: xr.DataArray, design_effect: float, notes: list[str]) -> xr.DataArray:
    """Divide the counts. Each remainder goes to the next year, so that no rare class is lost."""
    notes.append(
        f"The counts are divided by the design effect of {design_effect:g}, and rounded. The "
        "numbers aged that are reported are these effective ones."
    )
    running = (counts.cumsum("year") / design_effect).round()
    return (running - running.shift(year=1, fill_value=0)).where(counts.notnull())


def _informative_years(counts: xr.DataArray, notes: list[str]) -> xr.DataArray:
    """A year tells of the ages only if it has an animal, and a count for two classes."""
    useful = (counts.sum("age") > 0) & (counts.count("age") > 1)
    if not useful.any():
        raise InputError("no year has an aged animal and counts of two classes. Check them.")
    has_years = useful.any("year")
    if not has_years.all():
        empty = counts["group"][~has_years].values
        notes.append(f"Populations with no usable year are left out: {'; '.join(empty)}.")
    counts, useful = counts.sel(group=has_years), useful.sel(group=has_years)
    lost = ~useful & counts.notnull().any("age")
    if lost.any():
        notes.append(
            "These years have no aged animal, or a count of only one class, and add nothing: "
            f"{listing(_cell_names(lost))}."
        )
    gaps = useful & counts.isnull()
    if gaps.any():
        notes.append(
            f"Where a count is not known ({listing(_cell_names(gaps), 3)}), the year's other "
            "classes are compared among themselves."
        )
    counts = counts.where(useful).sel(year=useful.any("group"))
    years = counts["year"].to_numpy()
    skipped = np.setdiff1d(np.arange(years[0], years[-1]), years)
    if len(skipped):
        notes.append(f"There are no counts, and no results, for {listing(skipped)}.")
    return counts


def _note_heap(counts: xr.DataArray, classes: AgeClasses, notes: list[str]) -> None:
    """An oldest class that outnumbers the one before it is likely to pool older animals."""
    *_, previous, oldest = counts.sum(["group", "year"]).to_numpy()
    widths = np.bincount(classes.class_index)
    if widths[-1] <= widths[-2] and oldest - previous > 3 * np.sqrt(oldest + previous):
        notes.append(
            f"Class '{classes.labels[-1]}' has more animals than the one before, yet is "
            "taken to span one year. If it pools older ones, set `plus_group` and `max_age`."
        )


def _cell_names(mask: xr.DataArray) -> list[str]:
    """Such as "'2.5' in 2009 of north", or "2009" for a mask with no ages and no groups."""
    cells, names = mask.transpose("group", "year", ...).to_series(), []
    for group, year, *age in cells.index[cells.to_numpy()]:
        name = f"'{age[0]}' in {year}" if age else str(year)
        names.append(f"{name} of {group}" if group else name)
    return names


def _growth_rates(
    rates: float | dict[str, float], labels: list[str], all_labels: list[str]
) -> np.ndarray:
    if not isinstance(rates, dict):
        return np.full(len(labels), rates)
    if unknown := [label for label in rates if label not in all_labels]:
        hint = suggest(unknown[0], all_labels)
        raise InputError(f"there is no population '{unknown[0]}'. {hint}")
    if lacking := [repr(label) for label in labels if label not in rates]:
        raise InputError(f"has none for {listing(lacking)}. Add them; 1 is no growth.")
    return np.array([rates[label] for label in labels])
