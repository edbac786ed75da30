"""The covariates of each count, as the terms of a formula."""

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.data.core.errors import InputError, listing, suggest
from envbayes.data.tables.formulas import Design, Formula, check_rank
from envbayes.inference.forecast.split import Split


class Covariates:
    """A table of covariates, matched to a survey's sites and periods.

    Terms are centred over the training counts. One with more than two values is in units of its sd.

    Attributes
    ----------
    names
        The terms, without the intercept, whose place the sites' levels take.
    """

    def __init__(self, covariates: xr.Dataset, formula: str | None, split: Split) -> None:
        self.split = split
        self.sites = split.training.site.to_numpy()
        columns = [str(name) for name in covariates.data_vars]
        parsed = Formula(formula or " + ".join(f"`{name}`" for name in columns), stateful=True)
        for name in set(parsed.columns) - set(columns):
            raise InputError(
                f"options.formula: the covariates have no '{name}'. {suggest(name, columns)}"
            )
        self.table = self._indexed(covariates)

        site, time = np.nonzero(split.training.notnull().to_numpy())
        rows = self._rows(self.sites[site], split.times[time])
        counts = split.training.to_numpy()[site, time]
        for name in parsed.columns:
            if np.array_equal(rows[name], counts):
                raise InputError(
                    f"covariates: '{name}' is the counts themselves, which would give away the "
                    "target. Name the covariates under `columns`, or in a `formula`."
                )
        self.design = Design(parsed, rows)
        terms, offset = self.design(rows, "covariates")
        self.kept = np.array(self.design.names) != "Intercept"
        self.names = [name for name in self.design.names if name != "Intercept"]
        terms = terms[:, self.kept]
        check_rank(
            np.column_stack([np.ones(len(terms)), terms]), ["the level", *self.names], "count"
        )
        is_indicator = np.array([len(np.unique(term)) <= 2 for term in terms.T], dtype=bool)
        self.centre, self.offset_centre = terms.mean(axis=0), offset.mean()
        self.scale = np.where(is_indicator, np.ptp(terms, axis=0), terms.std(axis=0))
        for target in split.targets:
            self.at(target)

    def at(self, tick: int, wanted: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """One time's terms (site, term) and offsets (site,), at the sites in a mask or at all."""
        if wanted is None:
            wanted = np.ones(len(self.sites), dtype=bool)
        terms, offset = self.of(np.flatnonzero(wanted), np.full(wanted.sum(), tick))
        all_terms, all_offsets = np.zeros((len(wanted), len(self.names))), np.zeros(len(wanted))
        all_terms[wanted], all_offsets[wanted] = terms, offset
        return all_terms, all_offsets

    def of(self, sites: np.ndarray, ticks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The terms (count, term) and offsets (count,) at some positions of sites, and ticks."""
        if not len(sites):
            return np.empty((0, len(self.names))), np.empty(0)
        terms, offset = self.design(self._rows(self.sites[sites], ticks), "covariates")
        return (terms[:, self.kept] - self.centre) / self.scale, offset - self.offset_centre

    def known_at(self, tick: int) -> np.ndarray:
        """A mask of the sites that have covariates at a time."""
        keys = self._keys(self.sites, np.full(len(self.sites), tick))
        return self.table.index.get_indexer(keys) >= 0

    def _indexed(self, covariates: xr.Dataset) -> pd.DataFrame:
        table = covariates.to_dataframe().reset_index()
        if "row" not in covariates.dims:
            return table.set_index("site")
        timeline, times = self.split.timeline, covariates.time.to_numpy()
        if timeline.unit == "year" and times.dtype.kind == "M":
            times = times.astype("datetime64[Y]").astype(np.int64) + 1970
        elif timeline.unit != "year" and times.dtype.kind != "M":
            raise InputError(
                f"covariates: are by year, but the counts by {timeline.noun}. Give their dates."
            )
        ticks = timeline.ticks(times)
        if timeline.unit != "year":  # any date names the period that it falls in
            ticks = ticks - (ticks - timeline.first) % timeline.step
        keys = [name for name in ("site", "time") if name in covariates.coords]
        table = table.drop(columns="row").assign(time=ticks).drop_duplicates().set_index(keys)
        if table.index.has_duplicates:
            twice = table.index[table.index.duplicated()].to_frame()
            raise InputError(
                f"covariates: have rows that disagree for {self._named(twice)}. Keep one for each."
            )
        return table

    def _keys(self, sites: np.ndarray, ticks: np.ndarray) -> pd.Index:
        keys = pd.DataFrame({"site": sites, "time": ticks})
        return keys.set_index(list(self.table.index.names)).index

    def _rows(self, sites: np.ndarray, ticks: np.ndarray) -> pd.DataFrame:
        keys = self._keys(sites, ticks)
        positions = self.table.index.get_indexer(keys)
        if (positions < 0).any():
            absent = self._named(keys[positions < 0].unique().to_frame())
            raise InputError(
                f"covariates: have no row for {absent}. Every count needs one, and so does every "
                "site at a target: add the values that you expect, or lag the covariate."
            )
        return self.table.iloc[positions].set_axis(positions + 1)

    def _named(self, keys: pd.DataFrame) -> str:
        if "time" in keys:
            keys = keys.assign(time=self.split.timeline.labels(keys["time"]))
        return listing([" in ".join(map(str, key)) for key in keys.itertuples(index=False)])
