"""The paper's results, which both variants give."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from envbayes.data.core.errors import InputError, listing, suggest
from envbayes.inference.core.fit import Fit, PointFit
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.reporting.figures import Chart
from envbayes.inference.reporting.report import Report
from envbayes.models.colocation import narrative, plots
from envbayes.models.colocation.data import rmse
from envbayes.models.colocation.data.pairs import WHOLE, label
from envbayes.models.colocation.options import ColocationColumns

if TYPE_CHECKING:
    from envbayes.models.colocation.model import Colocation  # noqa: F401

MIN_PROFILES = 8
CELL = ["station", "zone"]


class ColocationResult(Fit["Colocation"]):
    """Each table has a row for a station, zone and length. The zone "all" is the whole column."""

    def rmse(self) -> pd.DataFrame:
        """With its 95% interval, and the share of resamples in which it is the least."""
        return self._columns("n_profiles", "n_pairs", "rmse", "lower", "upper", "share_least")

    def uncertainty(self) -> pd.DataFrame:
        """Each instrument's mean stated uncertainty, and that over the mean size of its values."""
        kinds = "uncertainty", "relative"
        return self._columns(
            *(f"{one}_{kind}" for one in ("satellite", "ground") for kind in kinds)
        )

    def budget(self) -> pd.DataFrame:
        """The mean squared difference, the stated variances, and the mismatch that they leave.

        That takes the covariances of the errors with the mismatch as zero, since differences
        cannot identify them.
        """
        names = "total", "satellite", "ground", "mismatch"
        table = self._columns("mean_difference", *(f"{name}_variance" for name in names))
        return table.assign(negative=table.mismatch_variance < 0)

    def best(self) -> pd.DataFrame:
        """For each station and zone, the length with the least RMSE."""
        table = self.rmse()
        rows = table.loc[table.groupby(CELL, sort=False).rmse.idxmin()]
        return rows.drop(columns="n_pairs").reset_index(drop=True)

    def plot_rmse(self) -> Chart:
        """The paper's Figure 1: the whole column's RMSE against length."""
        return plots.by_length(self._whole(self.rmse()), "rmse", self._axis("RMSE"))

    def plot_stations(self) -> Chart:
        """Its Figure 2: the same by station."""
        return plots.by_station(self._whole(self.rmse()), self._axis("RMSE"))

    def plot_uncertainty(self) -> Chart:
        """Its Figure 3: the stated uncertainties."""
        return plots.uncertainty(self._whole(self.uncertainty()), self._axis("Mean uncertainty"))

    def plot_zones(self) -> Chart:
        """Its Figure 4: the RMSE in each zone."""
        return plots.by_length(self.rmse().query(f"zone != {WHOLE!r}"), "rmse", self._axis("RMSE"))

    def plot_profiles(self, station: str | None = None, profile: str | None = None) -> Chart:
        """Paired profiles at their station's best length. By default, a typical one of each."""
        rows = self.model.pairs.rows
        for key, wanted in (("station", station), ("profile", profile)):
            if wanted is not None:
                if wanted not in (known := [*rows[key].unique()]):
                    raise InputError(f"{key}: there is no '{wanted}'. {suggest(wanted, known)}")
                rows = rows[rows[key] == wanted]
        best = self._whole(self.best()).set_index("station").smoothing
        away = abs(rows.smoothing - best.reindex(self.model.pairs.stations).to_numpy()[rows.s])
        rows = rows[away == away.groupby(rows.p).transform("min")]
        if station is None and profile is None:
            errors = rows.assign(error=rows.difference**2).groupby(["s", "p"]).error.mean()
            middles = [one.sort_values().index[len(one) // 2][1] for _, one in errors.groupby("s")]
            rows = rows[rows.p.isin(middles)]
        return plots.profiles(rows, self._axis(self._quantity))

    def model_checks(self) -> list[Check]:
        budget, sizes = self.budget(), self.model.pairs.overpasses.station.value_counts(sort=False)
        stations, few = budget.station[budget.negative].unique(), sizes[sizes < MIN_PROFILES]
        where = f" at {listing(stations)}" * bool(len(stations))
        return [
            Check(
                "budget",
                not len(stations),
                f"The plain budget's mismatch variance is negative in {budget.negative.sum():,} "
                f"of {len(budget):,} cases{where}.",
                "There the stated uncertainties are too large, or the errors covary with the "
                "mismatch; differences cannot tell which. The default variant's mismatch variance "
                "is never negative.",
            ),
            Check(
                "profiles",
                few.empty,
                f"The fewest profiles at a station are {sizes.min():,} ({sizes.idxmin()}).",
                f"With under {MIN_PROFILES}, as at {listing(few.index)}, resampling gives "
                "intervals that are too narrow. Add overpasses.",
            ),
        ]

    def headline(self) -> dict[str, Any]:
        best = self._whole(self.best())[: plots.MAX_STATIONS]
        return {f"best_smoothing[{one.station}]": one.smoothing for one in best.itertuples()}

    def model_results(self) -> dict[str, Any]:
        table, best, rows = self.rmse(), self.best(), self.model.pairs.rows
        whole, zones = self._whole(table), table[table.zone != WHOLE]
        pooled = (rows.difference**2).groupby(rows.smoothing).mean() ** 0.5
        return {
            "units": self.model.units,
            "n_profiles": len(self.model.pairs.overpasses),
            "n_pairs": len(rows),
            "rmse": nested(whole, ["station", "smoothing"], "rmse"),
            "rmse_lower": nested(whole, ["station", "smoothing"], "lower"),
            "rmse_upper": nested(whole, ["station", "smoothing"], "upper"),
            "rmse_by_zone": nested(zones, [*CELL, "smoothing"], "rmse"),
            "rmse_all_stations": {label(length): one for length, one in pooled.items()},
            "best_smoothing": nested(self._whole(best), ["station"], "smoothing"),
            "best_smoothing_by_zone": nested(best[best.zone != WHOLE], CELL, "smoothing"),
            "n_negative_budgets": int(self.budget().negative.sum()),
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        found = {"rmse": self.rmse(), "best": self.best(), "uncertainty": self.uncertainty()}
        found["budget"] = self.budget()
        if "quantity" in self.model.data["pairs"].attrs:  # they were matched here, not given
            found["pairs"] = self.model.pairs.rows[[*ColocationColumns.model_fields]]
        return found

    def build_report(self) -> Report:
        return narrative.published(self)

    @cached_property
    def _table(self) -> pd.DataFrame:
        pairs = self.model.pairs
        columns = rmse.budget(pairs) | dict(self.idata["estimate"].data_vars)
        return pairs.table(columns).query("n_pairs > 0")

    @property
    def _quantity(self) -> str:
        return self.model.data["pairs"].attrs.get("quantity", "value").capitalize()

    def _columns(self, *names: str) -> pd.DataFrame:
        return self._table[[*names]].reset_index()

    def _axis(self, name: str) -> str:
        return f"{name}, {self.model.units}" if self.model.units else name

    @staticmethod
    def _whole(table: pd.DataFrame) -> pd.DataFrame:
        return table[table.zone == WHOLE]


class ColocationEstimate(PointFit, ColocationResult):
    """The paper's statistics alone."""

    @cached_property
    def _summary(self) -> pd.DataFrame:
        table = self._whole(self.rmse()).rename(columns={"rmse": "estimate"})
        names = [f"rmse[{one.station}, {label(one.smoothing)}]" for one in table.itertuples()]
        return table[["estimate", "lower", "upper"]].set_axis(pd.Index(names, name="parameter"))


def nested(table: pd.DataFrame, keys: list[str], column: str) -> dict[str, Any]:
    """A column as nested dictionaries, for results.json."""
    found: dict[str, Any] = {}
    for *path, value in table[[*keys, column]].itertuples(index=False):
        *parents, last = (label(one) if isinstance(one, float) else one for one in path)
        inner = found
        for parent in parents:
            inner = inner.setdefault(parent, {})
        inner[last] = value
    return found
