"""A fit of the paper's model, with intervals as published or learnt from left-out surveys."""

from typing import Any, cast

import numpy as np
import xarray as xr

from envbayes.data.bases.nmf import site_means
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.scores import Prediction
from envbayes.inference.distributions.dispersion import Dispersion
from envbayes.inference.forecast.baselines import HINDCAST_BASELINES
from envbayes.inference.forecast.narrative import CLOSE, amount, relative, span
from envbayes.inference.forecast.predicting import CALIBRATION
from envbayes.inference.reporting.report import Report
from envbayes.models.analog import narrative
from envbayes.models.analog.data.search import Search
from envbayes.models.analog.graph.noise import family_params
from envbayes.models.analog.published.data import COUNTS_PER_COEFFICIENT, typical_total
from envbayes.models.analog.published.prediction import Intensity, calibrate, total_from_errors
from envbayes.models.analog.published.process import draw_coefficients
from envbayes.models.analog.results.base import AnalogFit


class PublishedFit(AnalogFit):
    """A fit of the paper's model, which adds only the family's noise to the analogs' mean."""

    @property
    def dispersion(self) -> Dispersion:
        """What the forecasts add to Poisson noise from the left-out errors: here, nothing."""
        return Dispersion()

    def held_out_errors(self) -> dict[str, float]:
        """The MSPE over training times left out in turn, and that of the other times' mean."""
        mean, observed = self._held_out()
        baseline = HINDCAST_BASELINES["other_years_mean"]
        means = np.array([baseline.mean(self.split, tick) for tick in mean.time.to_numpy()]).T
        return {
            "mspe": float(((observed - mean) ** 2).mean()),
            "other_years_mean_mspe": float(((observed - means) ** 2).mean()),
        }

    def predict(self, tick: int, rng: np.random.Generator) -> Prediction:
        split = self.split
        family = self.model.data.family
        rates = site_means(split.training.to_numpy() / split.exposure)
        typical = (split.exposure_at(tick) * rates)[:, None]

        def draw(mean: np.ndarray, sites: slice) -> np.ndarray:
            return family.draw(mean, family_params(self.scalars, typical[sites]), rng)

        return self._intensity(tick).counts(draw)

    def finish(self, progressbar: bool) -> None:
        model, times = self.model, self.split.times
        weights = {
            int(tick): self._pairs.neighbours.weights(
                int(np.searchsorted(times, tick)), len(times), self.scalars
            )
            for tick in self.split.held_out
        }
        sd = np.sqrt(self.draws("process_variance"))
        zero_share = float(np.mean(self.scalars.get("zero_inflation", 0)))
        n_basis = model.prepared.sizes["component"]
        self.idata["calibration"] = calibrate(
            self.split, n_basis, weights, sd, zero_share, self.rng(CALIBRATION), progressbar
        )
        site, time = np.nonzero(self.split.training.notnull().to_numpy())
        self.label_observations(site, times[time])

    def model_checks(self) -> list[Check]:
        per_vector = typical_total(self.split) / self.model.prepared.sizes["component"]
        information = Check(
            "information",
            per_vector >= COUNTS_PER_COEFFICIENT,
            f"A typical survey has a total count of {per_vector:,.1f} for each basis vector; it "
            f"should be at least {COUNTS_PER_COEFFICIENT}.",
            "With so few, process_variance can collapse towards zero. Lower `n_basis`, or give "
            "it a prior that stays away from zero.",
        )
        return [*super().model_checks(), information]

    def model_results(self) -> dict[str, Any]:
        return super().model_results() | {
            "dispersion": self.dispersion._asdict(),
            "held_out": self.held_out_errors(),
        }

    def build_report(self) -> Report:
        warning = (
            "This is the published variant. Its intervals allow for little beyond counting "
            "noise and are usually far too narrow. Use the default variant for decisions."
        )
        return self._analog_report([*self._findings(), warning], [], self._method())

    @property
    def _pairs(self) -> Search:
        return cast("Search", self._search)

    def _findings(self) -> list[str]:
        error, baseline = self.held_out_errors().values()
        verdict = "So there is no sign that the climate improves on each site's own average here."
        if error < (1 - CLOSE) * baseline:
            verdict = "So the climate adds real information here."
        versus = relative(error, baseline, "larger than", "smaller than", "about equal to")
        return [
            narrative.describe_analogs(self.analogs(), self.split.timeline.noun),
            f"In trials, {self.idata['calibration'].sizes['time']} other surveys were each left "
            f"out and predicted from the rest. The model's squared error ({amount(error)}) was "
            f"{versus} that of simply averaging each site's other counts ({amount(baseline)}). "
            f"{verdict}",
        ]

    def _method(self) -> str:
        n_basis = self.model.prepared.sizes["component"]
        return f"Counts from {span(self.split)} were reduced to {n_basis} spatial patterns."

    def _intensity(self, tick: int) -> Intensity:
        """The analogs' weighted mean at a time, with no process noise."""
        weights, _ = self._pairs.weights(tick, self.scalars)
        mean = np.einsum("dt,dtj->dj", weights, self.draws("coefficients"))
        exposure = self.split.exposure_at(tick)
        basis = exposure[:, None] * self.model.prepared.basis.to_numpy()
        offset = exposure * self.model.prepared.offset.to_numpy()
        return Intensity(basis, offset, mean, mean)

    def _held_out(self) -> tuple[xr.DataArray, xr.DataArray]:
        """The left-out predictions and their counts, each missing where the other is."""
        mean = self.idata["calibration"]["held_out_mean"]
        observed = self.split.training.sel(time=mean.time).where(mean.notnull())
        return mean.where(observed.notnull()), observed


class CalibratedFit(PublishedFit):
    """A fit of the paper's model whose intervals are learnt from left-out surveys."""

    @property
    def dispersion(self) -> Dispersion:
        """What the forecasts add to Poisson noise, as learnt from the left-out errors."""
        return Dispersion(*(float(self.idata["calibration"][key]) for key in Dispersion._fields))

    def predict(self, tick: int, rng: np.random.Generator) -> Prediction:
        intensity = self._intensity(tick)
        sd = np.sqrt(self.draws("process_variance"))[:, None]
        noisy = draw_coefficients(intensity.analog_mean, sd, rng)
        intensity = intensity._replace(coefficients=noisy)
        intensity = intensity.narrowed(float(self.idata["calibration"]["noise_share"]))
        zero_share = self.scalars.get("zero_inflation")
        return intensity.counts(lambda mean, _: self.dispersion.draw(mean, rng, zero_share))

    def total(self, tick: int, sites: np.ndarray) -> Prediction:
        summed = super().total(tick, sites)
        mean, observed = (part.to_numpy()[sites] for part in self._held_out())
        return total_from_errors(summed, mean, observed, self.rng(CALIBRATION, tick))

    def build_report(self) -> Report:
        method = f"{self._method()} The intervals' width was learnt from the errors in the trials."
        return self._analog_report(self._findings(), [], method)
