"""A fit of the paper's model, with intervals as published or learnt from left-out surveys."""

from typing import Any

import numpy as np
import xarray as xr

from envbayes.data.bases.nmf import site_means
from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.diagnostics.scores import Prediction
from envbayes.inference.distributions.dispersion import Dispersion
from envbayes.inference.forecast.baselines import HINDCAST_BASELINES
from envbayes.inference.forecast.fit import CALIBRATION
from envbayes.inference.forecast.narrative import CLOSE, amount, relative, span
from envbayes.inference.forecast.split import Split
from envbayes.inference.reporting.report import Report
from envbayes.models.analog import narrative
from envbayes.models.analog.graph.noise import family_params
from envbayes.models.analog.published.prediction import Intensity, calibrate, total_from_errors
from envbayes.models.analog.published.process import draw_coefficients
from envbayes.models.analog.results.base import AnalogFit

COUNTS_PER_COEFFICIENT = 10  # with fewer, a year's coefficients are mostly the process stage's


def typical_total(split: Split) -> float:
    """The median over the training times of the count at all sites."""
    return float(split.training.sum("site").median())


class PaperFit(AnalogFit):
    @property
    def published(self) -> bool:
        return self.model.options.variant == "published"

    @property
    def dispersion(self) -> Dispersion:
        """What the calibrated variant's forecasts add to Poisson noise."""
        if self.published:
            return Dispersion()
        return Dispersion(*(float(self.idata["calibration"][key]) for key in Dispersion._fields))

    def held_out_errors(self) -> dict[str, float]:
        """The MSPE over training times left out in turn, and that of the other times' mean."""
        mean, observed = self._held_out()
        rival = HINDCAST_BASELINES["other_years_mean"]
        means = np.array([rival.mean(self.split, tick) for tick in mean.time.to_numpy()]).T
        return {
            "mspe": float(((observed - mean) ** 2).mean()),
            "other_years_mean_mspe": float(((observed - means) ** 2).mean()),
        }

    def predict(self, tick: int, rng: np.random.Generator) -> Prediction:
        prepared, split, exposure = self.model.prepared, self.split, self.split.exposure_at(tick)
        mean = np.einsum("dt,dtj->dj", self.analog_weights(tick)[0], self.draws("coefficients"))
        basis, offset = prepared.basis.to_numpy(), prepared.offset.to_numpy()
        intensity = Intensity(exposure[:, None] * basis, exposure * offset, mean, mean)
        if self.published:
            usual = (exposure * site_means(split.training.to_numpy() / split.exposure))[:, None]
            return intensity.counts(
                lambda rate, sites: self.model.family.draw(
                    rate, family_params(self.scalars, usual[sites]), rng
                )
            )
        sd = np.sqrt(self.draws("process_variance"))[:, None]
        intensity = intensity._replace(coefficients=draw_coefficients(mean, sd, rng))
        intensity = intensity.narrowed(float(self.idata["calibration"]["noise_share"]))
        zero = self.scalars.get("zero_inflation")
        return intensity.counts(lambda rate, _: self.dispersion.draw(rate, rng, zero))

    def total(self, tick: int, sites: np.ndarray) -> Prediction:
        summed = super().total(tick, sites)
        if self.published:
            return summed
        mean, observed = (part.to_numpy()[sites] for part in self._held_out())
        return total_from_errors(summed, mean, observed, self.rng(CALIBRATION, tick))

    def finish(self, progressbar: bool) -> None:
        model, times = self.model, self.split.times
        weights = {
            int(tick): model.neighbours.weights(
                int(np.searchsorted(times, tick)), len(times), self.scalars
            )
            for tick in self.split.held_out
        }
        sd = np.sqrt(self.draws("process_variance"))
        zero = float(np.mean(self.scalars.get("zero_inflation", 0)))
        given = model.prepared.sizes["component"], weights, sd, zero
        self.idata["calibration"] = calibrate(
            self.split, *given, self.rng(CALIBRATION), progressbar
        )
        site, time = np.nonzero(self.split.training.notnull().to_numpy())
        self.label_observations(site, times[time])

    def model_checks(self) -> list[Check]:
        each = typical_total(self.split) / self.model.prepared.sizes["component"]
        information = Check(
            "information",
            each >= COUNTS_PER_COEFFICIENT,
            f"A typical survey has a total count of {each:,.1f} for each basis vector; it should "
            f"be at least {COUNTS_PER_COEFFICIENT}.",
            "With so few, process_variance can collapse towards zero. Lower `n_basis`, or give "
            "it a prior that stays away from zero.",
        )
        return [*super().model_checks(), information]

    def model_results(self) -> dict[str, Any]:
        own = {"dispersion": self.dispersion._asdict(), "held_out": self.held_out_errors()}
        return super().model_results() | own

    def build_report(self) -> Report:
        own, rival = self.held_out_errors().values()
        verdict = (
            "So the climate adds real information here."
            if own < (1 - CLOSE) * rival
            else "So there is no sign that the climate improves on each site's own average here."
        )
        findings = [
            narrative.analogs(self),
            f"In trials, {self.idata['calibration'].sizes['time']} other surveys were each left "
            f"out and predicted from the rest. The model's squared error ({amount(own)}) was "
            f"{relative(own, rival, 'larger than', 'smaller than', 'about equal to')} that of "
            f"simply averaging each site's other counts ({amount(rival)}). {verdict}",
        ]
        n_basis = self.model.prepared.sizes["component"]
        method = f"Counts from {span(self)} were reduced to {n_basis} spatial patterns."
        if self.published:
            findings.append(
                "This is the published variant. Its intervals allow for little beyond counting "
                "noise and are usually far too narrow. Use the default variant for decisions."
            )
        else:
            method += " The intervals' width was learnt from the errors in the trials."
        return narrative.tell(self, findings, [], method)

    def _held_out(self) -> tuple[xr.DataArray, xr.DataArray]:
        """The left-out predictions and their counts, each missing where the other is."""
        mean = self.idata["calibration"]["held_out_mean"]
        observed = self.split.training.sel(time=mean.time).where(mean.notnull())
        return mean.where(observed.notnull()), observed
