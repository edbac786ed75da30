"""What the fits of every variant share: the analogs behind a forecast."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from envbayes.inference.diagnostics.checks import Check
from envbayes.inference.forecast.fit import ForecastFit
from envbayes.inference.reporting.figures import Chart
from envbayes.models.analog import plots

if TYPE_CHECKING:
    from envbayes.models.analog.model import AnalogForecast  # noqa: F401


class AnalogFit(ForecastFit["AnalogForecast"]):
    """A later time than the target is forecast with the forcing up to its own origin."""

    def analogs(self, time: Any = None) -> pd.DataFrame:
        """Each candidate's weight, chance of being an analog, and distance; heaviest first."""
        fit, tick = self.fit_for(time)
        weights, distances = fit.analog_weights(tick)
        allowed = fit.model.allowed([tick], outside=True)[0]
        weights, distances = weights[:, allowed], distances[:, allowed]
        ranks = distances.argsort(kind="stable").argsort()
        lower, upper = np.quantile(weights, [0.025, 0.975], axis=0)
        table = pd.DataFrame(
            {
                "time": fit.split.timeline.labels(fit.model.variant.times[allowed]),
                "weight": weights.mean(axis=0),
                "lower": lower,
                "upper": upper,
                "probability": (ranks < fit.draws("n_analogs")[:, None]).mean(axis=0),
                "distance": np.sqrt(distances).mean(axis=0),
            }
        )
        return table.sort_values(["weight", "distance"], ascending=[False, True], ignore_index=True)

    def basis_weights(self) -> pd.DataFrame:
        """The posterior probability of each forcing basis and distance, by `basis_index`."""
        table = pd.DataFrame(self.model.views).rename_axis("basis_index")
        chosen = self.scalars.get("basis_index", np.zeros(1, dtype=int))
        table["weight"] = np.bincount(chosen, minlength=len(table)) / len(chosen)
        return table.reset_index()

    def plot_analogs(self, time: Any = None) -> Chart:
        """The weight of each candidate, over its mean count."""
        fit, _ = self.fit_for(time)
        return plots.analogs(fit.analogs(time), fit.forecast(time), fit.split)

    def plot_trajectories(self, time: Any = None) -> Chart:
        """The forcing's path up to the origin, beside those of the three heaviest analogs."""
        fit, tick = self.fit_for(time)
        model, timeline, heaviest = fit.model, fit.split.timeline, fit.analogs(time).head(3)
        row = int(np.bincount(model.neighbours.row(fit.scalars)).argmax())
        embedding, distance, n_lags = model.search.space_of(row)
        paths = model.trajectories([tick, *map(timeline.parse, heaviest.time)], n_lags, embedding)
        modes = model.forcing.mode_names(embedding, paths.shape[2])
        return plots.trajectories(paths, timeline.label(tick), heaviest, distance, modes)

    @cached_property
    def scalars(self) -> dict[str, np.ndarray]:
        """The draws of every parameter that has a prior."""
        kinds = {name: int if name in self.model.grids else float for name in self.model.priors}
        return {name: self.draws(name).astype(kind) for name, kind in kinds.items()}

    def analog_weights(self, tick: int) -> tuple[np.ndarray, np.ndarray]:
        """The weights and squared distances (draw, candidate) of a time outside the training."""
        model = self.model
        distances = model.distances(tick)
        nearest = model.nearest(distances, model.allowed([tick], outside=True))
        weights = nearest.weights(0, len(model.variant.times), self.scalars)
        return weights, distances[nearest.row(self.scalars), 0]

    def model_checks(self) -> list[Check]:
        rate = float(self.idata["sample_stats"]["acceptance"].mean("draw").min())
        detail = f"The coefficients accepted {rate:.0%} of moves; it should be at least 25%."
        return [Check("acceptance", rate >= 0.25, detail, "Raise `tune`, or lower `n_basis`.")]

    def model_results(self) -> dict[str, Any]:
        model, weights = self.model, self.basis_weights()
        results = super().model_results() | {
            "variant": model.options.variant,
            "family": model.family.name,
            "data_model": model.family.name,
            "method": model.options.method,
            "n_basis": model.prepared.sizes["component"],
            "n_eofs": model.prepared.sizes["mode"],
            "basis_weights": weights.groupby("basis", sort=False).weight.sum().to_dict(),
            "distance_weights": weights.groupby("distance", sort=False).weight.sum().to_dict(),
        }
        if "neighbour_index" in model.priors:
            counts = np.array(model.options.n_neighbours)[self.scalars["neighbour_index"]]
            results["n_neighbours"] = float(counts.mean())
        return results

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | {"analogs": self.analogs(), "bases": self.basis_weights()}

    def loo_conditions(self) -> dict[str, np.ndarray]:
        # The basis is fitted to the counts, so LOO would always favour the larger one.
        return super().loo_conditions() | {"basis": self.model.prepared.basis.to_numpy()}
