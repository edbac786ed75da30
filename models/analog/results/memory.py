"""A fit of the memory variant: its forecasts, and how much each term adds to them."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from envbayes.inference.diagnostics.scores import Prediction
from envbayes.inference.forecast.fit import FORECAST
from envbayes.inference.forecast.narrative import span
from envbayes.inference.forecast.split import TimeLike
from envbayes.inference.reporting.figures import Chart
from envbayes.inference.reporting.report import Report
from envbayes.models.analog import narrative, plots
from envbayes.models.analog.data.history import Basis, History
from envbayes.models.analog.prediction import (
    Analogs,
    Decomposition,
    Outlook,
    decompose,
    run_forward,
)
from envbayes.models.analog.results.base import AnalogFit
from envbayes.models.analog.sampler.density import Density


class MemoryFit(AnalogFit):
    """A fit of the memory variant, which also says how much each term adds to a forecast."""

    headline_keys = (
        *AnalogFit.headline_keys,
        "analog_weight",
        "forcing_share",
        "mspe_without_analogs",
    )

    def contributions(self, time: TimeLike | None = None) -> pd.DataFrame:
        """Split each site's mean forecast into its three terms.

        Parameters
        ----------
        time
            A year or a date. By default, the model's target.

        Returns
        -------
        pandas.DataFrame
            Each `site` and its `mean`: its `level`, plus what the `anomaly` and the `analogs` add.
        """
        fit, tick = self.fit_for(time)
        prediction, level, memory = fit._outlook(tick)
        terms = {"level": level, "anomaly": memory - level, "analogs": prediction.mean - memory}
        sites = pd.Index(fit.split.training.site.to_numpy(), name="site")
        return pd.DataFrame(terms | {"mean": prediction.mean}, sites).reset_index()

    def forcing_share(self) -> np.ndarray:
        """Draws of the analogs' share of the past surveys' squared departures from their level."""
        return self._past.forcing_share.copy()

    def plot_contributions(self, time: TimeLike | None = None) -> Chart:
        """Plot how far the anomaly and the analogs move each site from its level.

        Parameters
        ----------
        time
            A year or a date. By default, the model's target.

        Returns
        -------
        matplotlib.figure.Figure
        """
        fit, _ = self.fit_for(time)
        return plots.contributions(self.contributions(time), fit.split.training)

    def predict(self, tick: int, rng: np.random.Generator) -> Prediction:
        return self._outlook(tick).prediction

    def finish(self, progressbar: bool) -> None:
        time, site = np.nonzero(History.of(self.model.data).seen)
        self.label_observations(site, self.model.data.times[time])

    def model_results(self) -> dict[str, Any]:
        results = super().model_results() | {
            "analog_weight": float(self.draws("analog_weight").mean()),
            "forcing_share": float(self.forcing_share().mean()),
        }
        if self.scored:
            target = self.split.target
            errors = self._outlook(target).with_anomaly - self.split.observed(target)
            results["mspe_without_analogs"] = float(np.nanmean(errors**2))
        return results

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | {"contributions": self.contributions()}

    def build_report(self) -> Report:
        share = float(self.forcing_share().mean())
        weight = self.draws("analog_weight")
        findings = [narrative.describe_contributions(self.contributions(), share, weight)]
        if share >= narrative.SLIGHT:
            findings.append(narrative.describe_analogs(self.analogs(), self.split.timeline.noun))
        if "size" not in self.model.data.family.parameters:
            findings.append(
                "Poisson counts vary less than most surveys do, so each site's interval may be too "
                "narrow. The default family learns that variation."
            )
        n_basis = self.model.prepared.sizes["component"]
        method = (
            f"Counts from {span(self.split)} gave each site its level. Departures from it were "
            f"smoothed with {n_basis} spatial patterns, and split into an analog term and an "
            "anomaly that fades."
        )
        section = narrative.contributions_section(self.plot_contributions())
        return self._analog_report(findings, [section], method)

    @cached_property
    def _past(self) -> Decomposition:
        with threadpool_limits(1):
            density = Density.of(self.model.data, self.model.prepared, self._search.neighbours)
            return decompose(self.model.data, density, self.scalars, self.draws("coefficients"))

    @cached_property
    def _outlooks(self) -> dict[int, Outlook]:
        return {}

    def _outlook(self, tick: int) -> Outlook:
        if tick not in self._outlooks:
            ticks = [*self.split.between(self.split.times[-1], tick), tick]
            path = {int(step): self._analogs_of(step) for step in ticks}
            with threadpool_limits(1):
                self._outlooks[tick] = run_forward(
                    self.model.data,
                    Basis.of(self.model.prepared),
                    self.scalars,
                    self.draws("coefficients"),
                    self._past,
                    path,
                    self.rng(FORECAST, tick),
                )
        return self._outlooks[tick]

    def _analogs_of(self, tick: int) -> Analogs:
        weights, distances = self._analog_weights(tick)
        return Analogs(weights, (weights * distances).sum(axis=1))
