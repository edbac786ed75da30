"""A fit whose forecast is a level, an anomaly and the analogs: how much each term adds."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from envbayes.inference.diagnostics.scores import Prediction
from envbayes.inference.forecast.split import TimeLike
from envbayes.inference.reporting.figures import Chart
from envbayes.models.analog import narrative, plots
from envbayes.models.analog.prediction import Terms
from envbayes.models.analog.results.base import AnalogFit


class TermsFit(AnalogFit):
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
        prediction, level, memory = fit._terms(tick)
        terms = {"level": level, "anomaly": memory - level, "analogs": prediction.mean - memory}
        sites = pd.Index(fit.split.training.site.to_numpy(), name="site")
        return pd.DataFrame(terms | {"mean": prediction.mean}, sites).reset_index()

    def forcing_share(self) -> np.ndarray:
        """Draws of the forcing's share of the past surveys' squared departures from their level."""
        return self._forcing_share().copy()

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
        return self._terms(tick).prediction

    def model_results(self) -> dict[str, Any]:
        results = super().model_results() | {
            "analog_weight": float(self.draws("analog_weight").mean()),
            "forcing_share": float(self.forcing_share().mean()),
        }
        if self.scored:
            errors = [
                np.nanmean((self._terms(target).with_anomaly - self.split.observed(target)) ** 2)
                for target in self.scored_targets
            ]
            results["mspe_without_analogs"] = float(np.mean(errors))
        return results

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | {"contributions": self.contributions()}

    def _findings(self) -> list[str]:
        """The report's paragraphs on the terms, the forcing and the family."""
        data, share = self.model.data, float(self.forcing_share().mean())
        weight = self.draws("analog_weight")
        findings = [narrative.describe_contributions(self.contributions(), weight)]
        if data.given_forcing:
            findings[0] += f" {narrative.describe_forcing_share(share)}"
            if share >= narrative.SLIGHT:
                findings.append(
                    narrative.describe_analogs(self.analogs(), self.split.timeline.noun)
                )
        if "size" not in data.family.parameters:
            findings.append(
                "Poisson counts vary less than most surveys do, so each site's interval may be too "
                "narrow. The default family learns that variation."
            )
        return findings

    @abstractmethod
    def _terms(self, tick: int) -> Terms:
        """A time's forecast, which is worked out once."""

    @abstractmethod
    def _forcing_share(self) -> np.ndarray:
        """What `forcing_share` returns."""
