"""The simple forecasts of counts that a model has to beat."""

from dataclasses import dataclass

import numpy as np

from envbayes.data.bases.nmf import site_means
from envbayes.inference.diagnostics.scores import Prediction
from envbayes.inference.distributions.dispersion import Dispersion
from envbayes.inference.forecast.split import Split

DRAWS = 1000


@dataclass(frozen=True)
class Baseline:
    """A site's own counts, averaged with weights `decay` ** age.

    Age is in years, or in the periods of a more frequent survey. A baseline allows for effort and
    season just as a model does.

    Parameters
    ----------
    label
        What a report calls it.
    decay
        From 0, which takes the last count, to 1, which takes the plain mean.
    later_years
        Whether it also uses times after the one that it predicts, as a hindcast does.
    """

    label: str
    decay: float
    later_years: bool = False

    def mean(self, split: Split, tick: int) -> np.ndarray | None:
        """The forecast for each site, or None if there is no training time that it may use.

        A site with no count in those times (in a hindcast) gets its mean over the other times.
        """
        times = split.times
        values = split.training.to_numpy()
        exposure = split.exposure
        allowed = times != tick if self.later_years else split.known(times, tick)
        usable = np.isfinite(values) & allowed
        if not usable.any():
            return None
        age = np.abs(times - tick) / (1 if split.timeline.unit == "year" else split.timeline.step)
        # Counting age from each site's newest count makes decay 0 pick that count.
        newest = np.where(usable, age, age.max()).min(axis=1, keepdims=True)
        weights = usable * self.decay ** (age - newest).clip(0)
        total = (weights * exposure).sum(axis=1)
        rate = np.nansum(weights * values, axis=1) / total.clip(1e-300)
        fallback = site_means((values / exposure)[:, times != tick])
        return np.where(total > 0, rate, fallback) * split.exposure_at(tick)

    def predict(self, split: Split, tick: int, rng: np.random.Generator) -> Prediction | None:
        """The forecast, with a dispersion learnt from its own errors in the held-out times.

        As a point forecast its CRPS would be its absolute error, which would flatter any model.
        """
        mean = self.mean(split, tick)
        if mean is None:
            return None
        # A forecast of exactly zero would call any later count impossible.
        floor = 0.5 / len(split.times)
        forecasts = {other: self.mean(split, other) for other in split.held_out}
        trials = [
            (split.observed(other), forecast.clip(floor))
            for other, forecast in forecasts.items()
            if forecast is not None
        ]
        dispersion = Dispersion()
        if trials:
            observed, expected = np.concatenate(trials, axis=1)
            seen = np.isfinite(observed)
            dispersion = Dispersion.learn(observed[seen], expected[seen])
        draws = [dispersion.draw(np.full(DRAWS, rate), rng) for rate in mean.clip(floor)]
        return Prediction(mean, np.array(draws))


BASELINES = {
    "site_mean": Baseline("site mean", 1.0),
    "last_count": Baseline("last count", 0.0),
    "weighted_mean": Baseline("recency-weighted mean", 0.75),
}
# A hindcast also learns from later years, so it needs a baseline that does.
HINDCAST_BASELINES = BASELINES | {
    "other_years_mean": Baseline("mean of all other years", 1.0, later_years=True)
}
