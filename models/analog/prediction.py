"""From posterior draws to predicted counts, and how wide those predictions should be."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from envbayes.data.nmf import offset_nmf
from envbayes.inference.dispersion import Dispersion
from envbayes.inference.sampling import tracked
from envbayes.inference.scores import Prediction
from envbayes.models.analog.process import draw_coefficients

MOST_HELD_OUT = 10
SITES_AT_ONCE = 200


class Intensity(NamedTuple):
    """Draws of one year's intensity, offset + basis @ coefficients, in factored form."""

    basis: np.ndarray
    offset: np.ndarray
    analog_mean: np.ndarray  # (draw, component)
    coefficients: np.ndarray  # the same, with any process noise

    @property
    def mean(self) -> np.ndarray:
        # The noise has mean zero, so leaving it out only removes Monte Carlo error.
        return self.offset + self.basis @ self.analog_mean.mean(axis=0)

    @property
    def variance(self) -> np.ndarray:
        covariance = np.atleast_2d(np.cov(self.coefficients, rowvar=False))
        return ((self.basis @ covariance) * self.basis).sum(axis=1)

    def narrowed(self, share: float) -> "Intensity":
        """The same mean, with this share of the variance."""
        middle = self.analog_mean.mean(axis=0)
        return self._replace(coefficients=middle + np.sqrt(share) * (self.coefficients - middle))

    def counts(self, dispersion: Dispersion, rng: np.random.Generator) -> Prediction:
        draws = np.empty((len(self.basis), len(self.coefficients)), dtype=np.int64)
        for first in range(0, len(draws), SITES_AT_ONCE):
            sites = slice(first, first + SITES_AT_ONCE)
            intensity = self.offset[sites, None] + self.basis[sites] @ self.coefficients.T
            draws[sites] = dispersion.draw(intensity, rng)
        return Prediction(self.mean, draws)


def held_out_years(years: np.ndarray, target: int) -> np.ndarray:
    """The training years nearest the target, whose errors are most like its own."""
    return np.sort(years[np.argsort(np.abs(years - target), kind="stable")[:MOST_HELD_OUT]])


def calibrate(
    counts: xr.DataArray,
    n_basis: int,
    weights: dict[int, np.ndarray],
    sd: np.ndarray,
    rng: np.random.Generator,
    progressbar: bool,
) -> xr.Dataset:
    """Predict each year in `weights` from the others, and learn the dispersion from the errors.

    The basis is fitted again without the year. One that had seen it would fit it almost exactly,
    and hide the error of a real forecast.
    """
    observed = counts.sel(time=list(weights))
    mean, variance = np.full((2, *observed.shape), np.nan)
    for n, (year, year_weights) in enumerate(
        tracked(weights.items(), "Leaving out years", progressbar)
    ):
        others = counts.time.to_numpy() != year
        rest = counts.to_numpy()[:, others]
        known = np.isfinite(rest).any(axis=1)
        basis, offset, coefficients = offset_nmf(rest[known], min(n_basis, *rest[known].shape))
        analog_mean = year_weights[:, others] @ coefficients
        noisy = draw_coefficients(analog_mean, sd[:, None], rng)
        intensity = Intensity(basis, offset, analog_mean, noisy)
        mean[known, n], variance[known, n] = intensity.mean, intensity.variance
    scored = np.isfinite(mean + observed.to_numpy())
    held_out = observed.copy(data=mean).reset_coords(drop=True)
    truth, mean, variance = observed.to_numpy()[scored], mean[scored], variance[scored]
    # Spare basis vectors fit counting noise, which then passes for process noise. So keep no more
    # of that noise than the errors, less their Poisson part, have room for.
    room = (((truth - mean) ** 2 - mean) / (mean + variance)).sum()
    share = float(np.clip(room / (variance / (mean + variance)).sum(), 0, 1))
    dispersion = Dispersion.learn(truth, mean, share * variance)
    return xr.Dataset({"held_out_mean": held_out, "noise_share": share, **dispersion._asdict()})
