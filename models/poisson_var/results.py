"""A fitted vector autoregression: its forecasts, dynamics and covariate effects."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from envbayes.inference.diagnostics.scores import Prediction
from envbayes.inference.distributions.families import PoissonLognormal
from envbayes.inference.forecast import narrative
from envbayes.inference.forecast.fit import ForecastFit
from envbayes.inference.reporting.figures import Chart
from envbayes.inference.reporting.report import Report, Section
from envbayes.models.poisson_var import graph, plots

if TYPE_CHECKING:
    from envbayes.models.poisson_var.model import PoissonVAR  # noqa: F401

SITES_AT_ONCE = 200


class PoissonVARFit(ForecastFit["PoissonVAR"]):
    def transition(self) -> xr.DataArray:
        """Draws of the matrix that takes one period's coefficients to the next's mean."""
        deviation = self.draws("transition_deviation")
        persistence, sd = (
            self.draws(name)[:, None, None] for name in ("persistence", "transition_sd")
        )
        matrices = persistence * np.eye(deviation.shape[1]) + sd * deviation
        labels = self.model.prepared.component.to_numpy()
        return xr.DataArray(
            matrices, {"component": labels, "source": labels}, ("sample", "component", "source")
        )

    def effects(self) -> pd.DataFrame:
        """The factor by which one sd of a covariate, or a category, multiplies a site's mean."""
        design = self.model.design
        draws = np.exp(self.draws("effects")) if design.shape[1] else np.empty((1, 0))
        lower, factor, upper = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
        return pd.DataFrame(
            {"covariate": design.columns, "factor": factor, "low": lower, "high": upper}
        )

    def plot_dynamics(self) -> Chart:
        """Each pattern's coefficient over time."""
        return plots.dynamics(self.idata["posterior"].to_dataset().coefficients)

    def predict(self, tick: int, rng: np.random.Generator) -> Prediction:
        model, basis = self.model, self.model.prepared.basis.to_numpy()
        average = self.draws("coefficients")[:, np.isin(model.ticks, self.split.times)].mean(axis=1)
        departure = self._coefficients_at(tick, rng) - average
        family, params = PoissonLognormal(), {"sd": self.draws("noise_sd")}
        exposure = self.split.exposure_at(tick)
        mean, counts = np.empty(len(basis)), np.empty((len(basis), len(departure)), dtype=np.int64)
        for first in range(0, len(basis), SITES_AT_ONCE):
            sites = slice(first, first + SITES_AT_ONCE)
            mu = self.draws("site_level")[:, sites].T + basis[sites] @ departure.T
            mu = np.minimum(mu + np.log(exposure[sites, None]), 40)
            mean[sites] = family.mean(mu, params).mean(axis=1)
            counts[sites] = family.draw(mu, params, rng)
        return Prediction(mean, counts)

    def finish(self, progressbar: bool) -> None:
        site, time = graph.observations(self.split)
        self.label_observations(site, self.split.times[time])

    def model_results(self) -> dict[str, Any]:
        radius = np.abs(np.linalg.eigvals(self.transition().to_numpy())).max(axis=1)
        own = {
            "n_basis": self.model.prepared.sizes["component"],
            "probability_stable": float(np.mean(radius < 1)),
        }
        return super().model_results() | own

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | (
            {"effects": self.effects()} if self.model.design.shape[1] else {}
        )

    def loo_conditions(self) -> dict[str, np.ndarray]:
        # The basis is fitted to the counts, so LOO would always favour the larger one.
        return super().loo_conditions() | {"basis": self.model.prepared.basis.to_numpy()}

    def build_report(self) -> Report:
        results, persistence = self.model_results(), self.draws("persistence")
        low, high = np.quantile(persistence, [0.025, 0.975])
        finding = (
            f"On average a pattern of highs and lows keeps {persistence.mean():.0%} of its size "
            f"from one {self.split.timeline.noun} to the next "
            f"(95% interval {low:.0%} to {high:.0%})."
        )
        if results["probability_stable"] < 0.9:
            finding += (
                f" There is a {1 - results['probability_stable']:.0%} chance that some pattern "
                "grows without limit, so forecast only a short way ahead."
            )
        caption = "The first pattern is the same at every site. Bands are 95% intervals."
        sections = [Section("How the patterns moved", caption, self.plot_dynamics())]
        if len(effects := self.effects()):
            caption = (
                "What one standard deviation of a covariate, or a category against the first, "
                "multiplies a site's mean by. Low and high are the ends of the 95% interval."
            )
            sections.append(Section("Covariates", caption, effects.rename(columns=str.capitalize)))
        method = [
            f"Counts from {narrative.span(self)} gave each site a mean. Their departures from it "
            f"were reduced to {results['n_basis']} spatial patterns by kernel PCA, and each "
            "pattern's next value was regressed on all the last ones. No climate data were used.",
            "This is the comparison model of McDermott, Wikle and Millspaugh, A hierarchical "
            "spatio-temporal analog forecasting model for count data.",
        ]
        return narrative.tell(self, [finding], sections, method)

    def _coefficients_at(self, tick: int, rng: np.random.Generator) -> np.ndarray:
        ticks, coefficients = self.model.ticks, self.draws("coefficients")
        if tick <= ticks[-1]:
            return coefficients[:, np.searchsorted(ticks, tick)]
        current, transition = coefficients[:, -1], self.transition().to_numpy()
        links = np.zeros_like(transition)
        if current.shape[1] > 1:
            links[:, *np.tril_indices(current.shape[1], -1)] = self.draws("innovation_link")
        sd = self.draws("innovation_sd")[:, None] * self.draws("innovation_scale")
        root = sd[:, :, None] * np.linalg.inv(np.eye(current.shape[1]) - links)
        for _ in range(ticks[-1], tick, self.split.timeline.step):
            current = np.einsum("djk,dk->dj", transition, current)
            current += np.einsum("djk,dk->dj", root, rng.standard_normal(current.shape))
        return current
