"""The simple forecasts of counts that a model has to beat."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

from envbayes.data.bases.nmf import site_means
from envbayes.inference.diagnostics.scores import Prediction
from envbayes.inference.distributions.dispersion import Dispersion
from envbayes.inference.forecast.split import MAX_HELD_OUT, Split

DRAWS = 1000
# A spread is learnt from the surveys nearest the target: a year of them, and enough counts.
MIN_TRIAL_COUNTS, MAX_TRIAL_TIMES, MAX_TRIAL_COUNTS = 200, 120, 10_000


@dataclass(frozen=True)
class Baseline:
    """A site's own counts, averaged with weights `decay` ** age.

    Age is in years, or in the periods of a more frequent survey. A baseline allows for effort, and
    for the season by the survey's factors.

    Parameters
    ----------
    label
        What a report calls it.
    decay
        From 0, which takes the last count, to 1, which takes the plain mean.
    later_years
        Whether it also uses times after the one that it predicts, as a hindcast does.
    same_month
        Whether it takes only the same calendar month of other years, with age in years. A site that
        was never counted in that month takes all its counts.
    """

    label: str
    decay: float
    later_years: bool = False
    same_month: bool = False

    def mean(self, split: Split, tick: int, extra_lead: int = 0) -> np.ndarray | None:
        """The forecast for each site, or None if there is no training time that it may use.

        Its origin is `extra_lead` ticks earlier than usual. A site with no count in those times (in
        a hindcast) gets its mean over the other times.
        """
        times, timeline = split.times, split.timeline
        values = split.training.to_numpy()
        exposure = split.exposure
        allowed = times != tick if self.later_years else split.known(times, tick - extra_lead)
        usable = np.isfinite(values) & allowed
        if not usable.any():
            return None
        age = np.abs(times - tick) / (1 if timeline.unit == "year" else timeline.step)
        if self.same_month:
            apart = np.abs(timeline.months(times) - timeline.months(tick))
            in_month = usable & (apart % 12 == 0) & (apart > 0)
            usable = np.where(in_month.any(axis=1, keepdims=True), in_month, usable)
            age = apart / 12
        # Counting age from each site's newest count makes decay 0 pick that count.
        newest = np.where(usable, age, age.max()).min(axis=1, keepdims=True)
        weights = usable * self.decay ** (age - newest).clip(0)
        total = (weights * exposure).sum(axis=1)
        rate = np.nansum(weights * values, axis=1) / total.clip(1e-300)
        fallback = site_means((values / exposure)[:, times != tick])
        return np.where(total > 0, rate, fallback) * split.exposure_at(tick)

    def predict(self, split: Split, tick: int, rng: np.random.Generator) -> Prediction | None:
        """The forecast, with a spread learnt from its own errors at the same lead.

        As a point forecast its CRPS would be its absolute error, which would flatter any model.
        """
        mean = self.mean(split, tick)
        if mean is None:
            return None
        observed, expected = self._trials(split, tick - split.target)
        if not len(observed):  # the record is shorter than the lead
            observed, expected = self._trials(split, 0)
        dispersion, floor = Dispersion(), 0.5 / len(split.times)
        if len(observed):
            dispersion, floor = _learn_spread(observed, expected)
        return Prediction(mean, dispersion.draw(np.repeat(mean[:, None] + floor, DRAWS, 1), rng))

    def _trials(self, split: Split, extra_lead: int) -> tuple[np.ndarray, np.ndarray]:
        """The counts of the training times nearest the target, and what it forecast for them."""
        values = split.training.to_numpy()
        min_times = max(MAX_HELD_OUT, round(1 / split.timeline.period_years))
        observed, expected = [np.empty(0)], [np.empty(0)]
        nearest = np.argsort(np.abs(split.times - split.target), kind="stable")
        for n_tried, position in enumerate(nearest[:MAX_TRIAL_TIMES]):
            if n_tried >= min_times and sum(map(len, observed)) >= MIN_TRIAL_COUNTS:
                break
            tick = split.times[position]
            forecast = self.mean(split, tick, extra_lead)
            if forecast is not None:
                seen = np.isfinite(values[:, position])
                observed.append(values[seen, position])
                expected.append(forecast[seen])
        stride = sum(map(len, observed)) // MAX_TRIAL_COUNTS + 1
        return np.concatenate(observed)[::stride], np.concatenate(expected)[::stride]


def _learn_spread(observed: np.ndarray, expected: np.ndarray) -> tuple[Dispersion, float]:
    """Fit a negative binomial whose mean is the forecast plus a floor.

    Without a floor on the counts' own scale, one large count after a forecast of zero would call
    for so much dispersion that every interval shrank to zero.
    """
    scale = observed.mean() + 1

    def terms(logs: np.ndarray) -> tuple[Dispersion, float]:
        linear, quadratic, floor = np.exp(logs)
        return Dispersion(scale * linear, quadratic), scale * floor

    def loss(logs: np.ndarray) -> float:
        (linear, quadratic), floor = terms(logs)
        mean = expected + floor
        excess = linear + quadratic * mean
        return -stats.nbinom.logpmf(observed, mean / excess, 1 / (1 + excess)).mean()

    bounds = [(-16, 3), (-12, 4), (-12, 0)]
    return terms(optimize.minimize(loss, [-3, -2, -4], method="L-BFGS-B", bounds=bounds).x)


BASELINES = {
    "site_mean": Baseline("site mean", 1.0),
    "last_count": Baseline("last count", 0.0),
    "weighted_mean": Baseline("recency-weighted mean", 0.75),
}
SEASONAL_BASELINES = {"same_month": Baseline("same month's weighted mean", 0.75, same_month=True)}
# A hindcast also learns from later years, so it needs a baseline that does.
HINDCAST_BASELINES = BASELINES | {
    "other_years_mean": Baseline("mean of all other years", 1.0, later_years=True)
}


def baselines_for(split: Split) -> dict[str, Baseline]:
    """The baselines that suit a survey and its target, by name."""
    baselines = HINDCAST_BASELINES if split.options.hindcast else BASELINES
    return baselines | SEASONAL_BASELINES if split.timeline.is_seasonal else baselines
