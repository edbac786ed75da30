"""From posterior draws to predicted counts, and how wide those predictions should be."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from envbayes.data.bases.nmf import PSEUDO_COUNT, offset_nmf
from envbayes.inference.diagnostics.scores import Prediction
from envbayes.inference.distributions.dispersion import Dispersion
from envbayes.inference.forecast.split import Split
from envbayes.inference.jobs.progress import tracked
from envbayes.models.analog.published.process import draw_coefficients

SITES_AT_ONCE = 200


class Intensity(NamedTuple):
    """Draws of one year's intensity, offset + basis @ coefficients, in factored form."""

    basis: np.ndarray  # (site, component)
    offset: np.ndarray  # (site,)
    analog_mean: np.ndarray  # (draw, component)
    coefficients: np.ndarray  # the same, with any process noise

    @property
    def mean(self) -> np.ndarray:
        """The mean intensity at each site."""
        # The noise has mean zero, so leaving it out only removes Monte Carlo error.
        return self.offset + self.basis @ self.analog_mean.mean(axis=0)

    @property
    def variance(self) -> np.ndarray:
        """The variance of the intensity at each site."""
        covariance = np.atleast_2d(np.cov(self.coefficients, rowvar=False))
        return ((self.basis @ covariance) * self.basis).sum(axis=1)

    def narrowed(self, share: float) -> "Intensity":
        """The same mean, with this share of the variance."""
        middle = self.analog_mean.mean(axis=0)
        return self._replace(coefficients=middle + np.sqrt(share) * (self.coefficients - middle))

    def counts(self, draw: Callable[[np.ndarray, slice], np.ndarray]) -> Prediction:
        """Predict counts, which `draw` makes from intensities (site, draw) and their sites."""
        draws = np.empty((len(self.basis), len(self.coefficients)), dtype=np.int64)
        for first in range(0, len(draws), SITES_AT_ONCE):
            sites = slice(first, first + SITES_AT_ONCE)
            intensity = self.offset[sites, None] + self.basis[sites] @ self.coefficients.T
            draws[sites] = draw(intensity, sites)
        return Prediction(self.mean, draws)


def total_from_errors(
    summed: Prediction, mean: np.ndarray, observed: np.ndarray, rng: np.random.Generator
) -> Prediction:
    """Widen a total to the errors of the same sites' total in the (site, time) trials.

    Sites share much of their error, which their own calibration does not see.
    """
    tried = np.isfinite(mean).any(axis=0)
    totals = [np.nansum(part[:, tried], axis=0) + PSEUDO_COUNT for part in (observed, mean)]
    errors = np.log(totals[0] / totals[1])
    draws = summed.draws
    extra_variance = (errors**2).sum() / max(len(errors), 1) - np.log(draws + PSEUDO_COUNT).var()
    if not extra_variance > 0:
        return summed
    # Student's t, since only a few trials measure that variance.
    logs = np.sqrt(extra_variance) * rng.standard_t(len(errors), draws.shape) - extra_variance / 2
    return Prediction(summed.mean, np.round(draws * np.exp(logs.clip(max=10))))


def calibrate(
    split: Split,
    n_basis: int,
    weights: dict[int, np.ndarray],
    sd: np.ndarray,
    zero_share: float,
    rng: np.random.Generator,
    progressbar: bool,
) -> xr.Dataset:
    """Predict each year in `weights` from the others, and learn the dispersion from the errors.

    The basis is fitted again without the year. One that had seen it would fit it almost exactly,
    and hide the error of a real forecast.
    """
    counts = split.training
    observed = counts.sel(time=list(weights))
    mean, variance = np.full((2, *observed.shape), np.nan)
    trials = tracked(weights.items(), "Leaving out years", progressbar)
    for n, (year, year_weights) in enumerate(trials):
        others = counts.time.to_numpy() != year
        rest = counts.to_numpy()[:, others]
        known = np.isfinite(rest).any(axis=1)
        rank = min(n_basis, *rest[known].shape)
        exposure = split.exposure[known]
        basis, offset, coefficients = offset_nmf(rest[known], rank, exposure[:, others])
        analog_mean = year_weights[:, others] @ coefficients
        noisy = draw_coefficients(analog_mean, sd[:, None], rng)
        held_out_exposure = exposure[:, ~others]
        intensity = Intensity(
            held_out_exposure * basis, held_out_exposure[:, 0] * offset, analog_mean, noisy
        )
        mean[known, n] = intensity.mean
        variance[known, n] = intensity.variance
    scored = np.isfinite(mean + observed.to_numpy())
    held_out = observed.copy(data=mean).reset_coords(drop=True)
    truth = observed.to_numpy()[scored]
    mean = mean[scored]
    variance = variance[scored]
    # Spare basis vectors fit counting noise, which then passes for process noise. So keep no more
    # of that noise than the errors, less their Poisson part, have room for.
    room = (((truth - mean) ** 2 - mean) / (mean + variance)).sum()
    share = float(np.clip(room / (variance / (mean + variance)).sum(), 0, 1))
    dispersion = Dispersion.learn(truth, mean, share * variance, zero_share)
    return xr.Dataset({"held_out_mean": held_out, "noise_share": share, **dispersion._asdict()})
