"""A fit of the memory variant: its forecasts, and how much each term adds to them."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from envbayes.inference.diagnostics.scores import Prediction
from envbayes.inference.forecast.fit import FORECAST
from envbayes.inference.forecast.narrative import rounded, span
from envbayes.inference.reporting.figures import Chart
from envbayes.inference.reporting.report import Report, Section
from envbayes.models.analog import narrative, plots
from envbayes.models.analog.prediction import Analogs, Outlook, Past, decompose, run_forward
from envbayes.models.analog.results.base import AnalogFit

if TYPE_CHECKING:
    from envbayes.models.analog.memory import Memory


class MemoryFit(AnalogFit):
    headline_keys = (
        *AnalogFit.headline_keys,
        "analog_weight",
        "forcing_share",
        "mspe_without_analogs",
    )

    def contributions(self, time: Any = None) -> pd.DataFrame:
        """Each site's mean, as its `level` plus what the `anomaly` and the `analogs` add."""
        fit, tick = self.fit_for(time)
        prediction, level, memory = fit._outlook(tick)
        terms = {"level": level, "anomaly": memory - level, "analogs": prediction.mean - memory}
        sites = pd.Index(fit.split.training.site.to_numpy(), name="site")
        return pd.DataFrame(terms | {"mean": prediction.mean}, sites).reset_index()

    def forcing_share(self) -> np.ndarray:
        """Draws of the analogs' share of the past surveys' squared departures from their level."""
        return self._past.forcing_share.copy()

    def plot_contributions(self, time: Any = None) -> Chart:
        """How far the anomaly and the analogs move each site from its level."""
        fit, _ = self.fit_for(time)
        return plots.contributions(self.contributions(time), fit.split.training)

    def predict(self, tick: int, rng: np.random.Generator) -> Prediction:
        return self._outlook(tick).prediction

    def finish(self, progressbar: bool) -> None:
        time, site = np.nonzero(self._memory.history.seen)
        self.label_observations(site, self._memory.times[time])

    def model_results(self) -> dict[str, Any]:
        results = super().model_results() | {
            "analog_weight": float(self.draws("analog_weight").mean()),
            "forcing_share": float(self.forcing_share().mean()),
        }
        if self.scored:
            errors = self._outlook(self.split.target).with_anomaly - self.split.observed(
                self.split.target
            )
            results["mspe_without_analogs"] = float(np.nanmean(errors**2))
        return results

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | {"contributions": self.contributions()}

    def build_report(self) -> Report:
        share, weight, terms = (
            self.forcing_share(),
            self.draws("analog_weight"),
            self.contributions(),
        )
        totals = terms.sum(numeric_only=True)
        shift = terms.analogs.abs().sum() / totals.level
        low, high = np.quantile(weight, [0.025, 0.975])
        anomaly, analogs = (
            f"{'adds' if totals[term] >= 0 else 'takes away'} {rounded(abs(totals[term]))}"
            for term in ("anomaly", "analogs")
        )
        findings = [
            f"The sites' own levels give a total of {rounded(totals.level)}. The lasting part of "
            f"the latest anomaly {anomaly}, and the forcing {analogs}. Site by site, the forcing "
            f"moves the forecast by {shift:.0%} on average. Over the past surveys, "
            f"the forcing accounts for {share.mean():.0%} of how the counts departed from their "
            f"levels, and the analogs have a weight of {weight.mean():.2f} out of 1 (95% interval "
            f"{low:.2f} to {high:.2f}). {narrative.verdict_on_forcing(share.mean())}"
        ]
        if share.mean() >= narrative.SLIGHT:
            findings.append(narrative.analogs(self))
        elif weight.mean() > 0.3:
            findings[0] += " The analogs keep their weight only as a long-run average."
        if "size" not in self.model.family.parameters:
            findings.append(
                "Poisson counts vary less than most surveys do, so each site's interval may be too "
                "narrow. The default family learns that variation."
            )
        section = Section(
            "What moved the forecast",
            "Each site starts from its level, a mean of its own counts that favours recent ones. "
            "The anomaly is what lasts of the latest regional highs and lows. The analogs are the "
            "forcing's contribution. contributions.csv has every site.",
            self.plot_contributions(),
        )
        method = (
            f"Counts from {span(self)} gave each site its level. Departures from it were smoothed "
            f"with {self.model.prepared.sizes['component']} spatial patterns, and split into an "
            "analog term and an anomaly that fades."
        )
        return narrative.tell(self, findings, [section], method)

    @property
    def _memory(self) -> Memory:
        return cast("Memory", self.model.variant)

    @cached_property
    def _past(self) -> Past:
        with threadpool_limits(1):
            return decompose(self._memory, self.scalars, self.draws("coefficients"))

    @cached_property
    def _outlooks(self) -> dict[int, Outlook]:
        return {}

    def _outlook(self, tick: int) -> Outlook:
        if tick not in self._outlooks:
            ticks = [*self.split.between(self.split.times[-1], tick), tick]
            path = {int(one): self._analogs_of(one) for one in ticks}
            given = self.scalars, self.draws("coefficients"), self._past, path
            with threadpool_limits(1):
                rng = self.rng(FORECAST, tick)
                self._outlooks[tick] = run_forward(self._memory, *given, rng)
        return self._outlooks[tick]

    def _analogs_of(self, tick: int) -> Analogs:
        weights, distances = self.analog_weights(tick)
        return Analogs(weights, (weights * distances).sum(axis=1))
