"""The simple forecasts of counts that a model has to beat."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from envbayes.data.nmf import site_means
from envbayes.inference.dispersion import Dispersion
from envbayes.inference.scores import Prediction

DRAWS = 1000


@dataclass(frozen=True)
class Baseline:
    """A site's own counts, averaged with weights `decay` ** age in years."""

    label: str
    decay: float
    later_years: bool = False

    def mean(self, counts: xr.DataArray, year: int) -> np.ndarray | None:
        """The forecast for each site, or None if `counts` has no year that it may use.

        A site with no count in those years (in a hindcast) gets its mean over the other years.
        """
        years, values = counts.time.to_numpy(), counts.to_numpy()
        usable = np.isfinite(values) & ((years != year) if self.later_years else (years < year))
        if not usable.any():
            return None
        age = np.abs(years - year)
        # Counting age from each site's newest count makes decay 0 pick that count.
        newest = np.where(usable, age, age.max()).min(axis=1, keepdims=True)
        weights = usable * self.decay ** (age - newest).clip(0)
        total = weights.sum(axis=1)
        average = np.nansum(weights * values, axis=1) / total.clip(1e-300)
        return np.where(total > 0, average, site_means(values[:, years != year]))

    def predict(
        self, counts: xr.DataArray, year: int, held_out: Sequence[int], rng: np.random.Generator
    ) -> Prediction | None:
        """The forecast, with a spread learnt from its own errors in the `held_out` years.

        Without a spread its CRPS would be its absolute error, which would flatter any model.
        """
        mean = self.mean(counts, year)
        if mean is None:
            return None
        # A forecast of exactly zero would call any later count impossible.
        floor = 0.5 / counts.sizes["time"]
        trials = [
            (counts.sel(time=other).to_numpy(), forecast.clip(floor))
            for other in held_out
            if (forecast := self.mean(counts, other)) is not None
        ]
        observed, expected = np.concatenate(trials, axis=1)
        seen = np.isfinite(observed)
        dispersion = Dispersion.learn(observed[seen], expected[seen])
        draws = [dispersion.draw(np.full(DRAWS, one), rng) for one in mean.clip(floor)]
        return Prediction(mean, np.array(draws))


BASELINES = {
    "site_mean": Baseline("site mean", 1.0),
    "last_count": Baseline("last count", 0.0),
    "weighted_mean": Baseline("recency-weighted mean", 0.75),
}
# A hindcast also learns from later years, so it needs a rival that does.
HINDCAST_BASELINES = BASELINES | {
    "other_years_mean": Baseline("mean of all other years", 1.0, later_years=True)
}
