"""The forcing as a forecast may see it: nothing is learnt from months after the cutoff."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from envbayes.data.anomalies import monthly_anomalies, to_monthly
from envbayes.data.eof import fit_eofs, project
from envbayes.data.errors import InputError
from envbayes.data.months import describe_months, month_label, months_of, parse_period

SMALLEST_SHARE = 0.5  # of its values, for a cell or a month to be used


class Forcing:
    """A monthly field, with the cells and months that are complete enough to use."""

    def __init__(
        self, field: xr.DataArray, cutoff: int, base_period: Sequence[str] | None = None
    ) -> None:
        self.field, self.cutoff = to_monthly(field), cutoff
        self.months = months_of(self.field.time)
        present = self.field.notnull().to_numpy()
        known = present[(self.months <= cutoff) & present.any(axis=(1, 2))]
        self.cells = known.sum(axis=0) >= max(SMALLEST_SHARE * len(known), 1)
        # With nothing before the cutoff, errors should still say what the field does cover.
        judged_by = self.cells if self.cells.any() else present.any(axis=0)
        self.usable = present[:, judged_by].mean(axis=1) >= SMALLEST_SHARE
        self.training = self.usable & (self.months <= cutoff)
        self.base_period = parse_period(base_period) if base_period else (self.months[0], cutoff)

        self.notes = []
        if len(np.unique(months_of(field.time))) < field.sizes["time"]:
            self.notes.append("The forcing is finer than monthly, so it was averaged by month.")
        if sparse := int((known.any(axis=0) & ~self.cells).sum()):
            self.notes.append(f"Forcing cells that are mostly missing, and left out: {sparse:,}.")
        if gaps := int((~present[self.training][:, self.cells]).sum()):
            self.notes.append(f"Scattered gaps in the forcing, taken as normal values: {gaps:,}.")
        if len(absent := self.months[~self.usable & (self.months <= cutoff)]):
            self.notes.append(
                f"The forcing lacks {describe_months(absent)}, which no trajectory needs."
            )

    def require(self, origins: np.ndarray, n_lags: int) -> None:
        """Refuse a field that lacks any month of the trajectories that end at these origins."""
        needed = np.unique(origins[:, None] - np.arange(n_lags))
        lacking = np.setdiff1d(needed, self.months[self.usable])
        if not len(lacking):
            return
        mends = ["Supply those months, or widen `period` if the file has them."]
        if lacking[0] < self.months[0]:
            mends.append("Or drop the earliest years of counts, or lower the prior on `n_lags`.")
        if lacking[-1] > self.months[-1]:
            mends.append("Or choose an earlier `target`, or a longer `lead`.")
        raise InputError(
            f"forcing: lacks {describe_months(lacking)}. Trajectories of up to {n_lags} months "
            f"need {describe_months(needed)}. {' '.join(mends)}"
        )

    def check_base_period(self) -> None:
        first, last = self.base_period
        if first < self.months[0] or last > self.cutoff:
            raise InputError(
                f"options.base_period: must lie between {month_label(self.months[0])}, when the "
                f"forcing starts, and {month_label(self.cutoff)}, the last month that this "
                "forecast may see. Shorten it."
            )
        base = self.months[self.training & (first <= self.months) & (self.months <= last)]
        if len(set(base % 12)) < 12:
            raise InputError(
                "options.base_period: does not have forcing for all twelve calendar months. "
                "Lengthen it, or supply monthly forcing."
            )

    def reduce(self, n_eofs: int, area_weights: bool) -> xr.Dataset:
        """The EOFs, and every month's scores on them (NaN in months that cannot be used)."""
        field = self.field.where(self.usable[:, None, None] & self.cells)
        anomalies = monthly_anomalies(field, self.base_period)
        training = anomalies.isel(time=self.training)
        if not float(abs(training).max()) > 1e-6 * float(abs(field[self.training]).max()):
            raise InputError("forcing: is the same in every year. Give a field that varies.")
        eofs = fit_eofs(training, n_eofs, area_weights=area_weights)
        scores = project(anomalies, eofs).where(self.usable[:, None])
        return eofs[["pattern", "explained_variance"]].assign(scores=scores.rename(time="month"))
